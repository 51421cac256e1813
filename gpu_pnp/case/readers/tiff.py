"""TIFF stacks."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.readers.stored import StoredArray, decoding, require_numbers


def grey_of(pixels: NDArray[Any]) -> NDArray[Any]:
    """Of a picture whose channels are along the last axis, with any alpha last."""
    channels = pixels.shape[-1]
    colours = pixels[..., : 3 if channels > 2 else 1]
    if channels > 4 or (colours != colours[..., :1]).any():
        raise ValueError("is in colour. Convert it to grey values or to labels.")
    if channels in (2, 4) and np.ptp(pixels[..., -1]):
        raise ValueError("is partly transparent. Flatten it onto a background.")
    return colours[..., 0]


def open_tiff(path: Path, axes: str, dimensions: int = 3) -> StoredArray:
    """A writer may store three or four planes as colours, which `dimensions` tells apart."""
    import tifffile

    with decoding(), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        count, contiguous = len(tiff.pages), tiff.series[0].dataoffset is not None
        # A stack saved page by page is one series per page.
        whole = tuple(tiff.series[0].shape) if len(tiff.series) == 1 else (count, *page.shape)
        contiguous = contiguous and len(tiff.series) == 1
        require_numbers(np.dtype(page.dtype))
        colour = page.axes.find("S") if len(whole) != dimensions else -1
    if colour >= 0 or len(whole) > 3:
        pages = math.prod(whole) // math.prod(page.shape)
        if pages not in (1, *whole):
            raise ValueError(f"has shape {whole}. Save one channel at one time, as a plain stack.")
        whole = (pages, *page.shape)

    def stored(wanted: range) -> Iterator[NDArray[Any]]:
        if contiguous or count == 1:
            array = tifffile.memmap(path, mode="r") if contiguous else tifffile.imread(path)
            yield from array.reshape(whole)[wanted.start : wanted.stop]
            return
        with tifffile.TiffFile(path) as tiff:
            for n in wanted:
                if (plane := tiff.pages[n].asarray()).shape != whole[1:]:
                    raise ValueError(f"page {n} has shape {plane.shape}, not {whole[1:]}.")
                yield plane

    def greys(wanted: range) -> Iterator[NDArray[Any]]:
        return (grey_of(np.moveaxis(plane, colour, -1)) for plane in stored(wanted))

    if colour < 0:
        return StoredArray(whole, axes, stored)
    return StoredArray(tuple(np.delete(whole, 1 + colour).tolist()), axes, greys)
