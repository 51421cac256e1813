"""One picture, or a folder with a picture for each slice."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.faults import excerpt
from gpu_pnp.case.readers.stored import StoredArray, decoding
from gpu_pnp.case.readers.tiff import grey_of, open_tiff

PICTURES = (".png", ".bmp", ".jpg", ".jpeg")
TIFFS = (".tif", ".tiff")
_LITTER = ("thumbs.db", "desktop.ini")


def _read_picture(path: Path) -> NDArray[Any]:
    if path.suffix.lower() in TIFFS:
        stack = open_tiff(path, "", 2)
        pixels = np.array(list(stack.planes(range(stack.shape[0]))))
        if pixels.ndim == 3 and len(pixels) > 1:
            raise ValueError(f"has {len(pixels)} pages, but a slice is one picture.")
        return pixels.reshape(pixels.shape[-2:])
    from PIL import Image

    with decoding(), Image.open(path, formats=("PNG", "BMP", "JPEG")) as image:
        if getattr(image, "n_frames", 1) > 1:
            raise ValueError("is an animation. Save it as a TIFF stack.")
        pixels = np.asarray(image)
        if image.mode == "P":  # a grey palette stands for its greys, and any other for labels
            colours = np.asarray(image.convert("RGB"))
            return colours[..., 0] if (colours == colours[..., :1]).all() else pixels
        return grey_of(pixels) if pixels.ndim == 3 else pixels


def open_picture(path: Path, axes: str) -> StoredArray:
    pixels = _read_picture(path)
    return StoredArray(pixels.shape, axes, lambda rows: iter(pixels[rows.start : rows.stop]))


def _pattern(path: Path) -> str:
    return re.sub(r"\d+", "#", path.name.lower()).replace(".tiff", ".tif")


def slice_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """The slices, in the order of their numbers, and the other files."""
    with decoding():
        files = [each for each in sorted(folder.iterdir()) if not each.name.startswith(".")]
    files = [each for each in files if each.name.lower() not in _LITTER]
    pictures = [each for each in files if each.suffix.lower() in (*PICTURES, *TIFFS)]
    if not pictures:
        raise ValueError("is a folder with neither a gpu-pnp result nor TIFF or PNG slices.")
    (usual, count), *others = Counter(map(_pattern, pictures)).most_common()
    if others and 2 * others[0][1] >= count:
        raise ValueError(
            f"holds pictures named {excerpt(usual)} and {excerpt(others[0][0])}. Keep one numbered "
            "series in a folder."
        )
    slices = sorted((each for each in pictures if _pattern(each) == usual), key=_numbers)
    return slices, sorted(set(files) - set(slices))


def _numbers(path: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", path.name)]


def _check_series(files: list[Path], notes: list[str]) -> None:
    numbers = list(map(_numbers, files))
    if sum(len(set(column)) > 1 for column in zip(*numbers, strict=True)) > 1:
        notes.append(
            f"has names in which several numbers change. They are taken in order from "
            f"{files[0].name} to {files[-1].name}; check that they are one series."
        )
        return
    steps = [sum(after) - sum(before) for before, after in pairwise(numbers)]
    for step, (before, after) in zip(steps, pairwise(files), strict=True):
        if step == 0 or step > min(steps):
            problem = "have the same number" if step == 0 else "have a gap between them"
            raise ValueError(
                f"has {before.name} and {after.name}, which {problem}. Mend or renumber the series."
            )


def open_slices(folder: Path, axes: str, notes: list[str]) -> StoredArray:
    files, others = slice_files(folder)
    _check_series(files, notes)
    if others:
        names = ", ".join(each.name for each in others[:3]) + ", ..." * (len(others) > 3)
        notes.append(f"has {len(files)} slices. Its other files are passed over: {names}.")

    def read(path: Path) -> NDArray[Any]:
        try:
            return _read_picture(path)
        except ValueError as error:
            raise ValueError(f"has {path.name}, which {error}") from None

    first = read(files[0])

    def planes(wanted: range) -> Iterator[NDArray[Any]]:
        for path in files[wanted.start : wanted.stop]:
            if (pixels := read(path)).shape != first.shape or pixels.dtype != first.dtype:
                raise ValueError(
                    f"has {path.name}, which is {pixels.shape} of {pixels.dtype}, but "
                    f"{files[0].name} is {first.shape} of {first.dtype}."
                )
            yield pixels

    return StoredArray((len(files), *first.shape), axes, planes)
