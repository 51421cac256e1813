"""An array file of any format, cropped, with the grid's axes."""

from gpu_pnp.case.readers.npy import open_numpy
from gpu_pnp.case.readers.pictures import PICTURES, TIFFS, open_picture, open_slices
from gpu_pnp.case.readers.raw import open_raw
from gpu_pnp.case.readers.stored import StoredArray
from gpu_pnp.case.readers.tiff import open_tiff
from gpu_pnp.case.values import File

NUMPY = (".npy", ".npz")
RAW = (".raw", ".bin", ".vol")
FOLDER = "folder of slices"


def _open_stored(
    spec: File, suffix: str, axes: str, counts: dict[str, int | None], notes: list[str]
) -> StoredArray:
    if suffix in NUMPY:
        return open_numpy(spec.file, spec.key, axes)
    if suffix in TIFFS:
        return open_tiff(spec.file, axes, len(counts) or len(axes))
    if suffix in PICTURES:
        return open_picture(spec.file, axes)
    if suffix == FOLDER:
        return open_slices(spec.file, axes, notes)
    shape = spec.shape or tuple(0 if spec.crop else counts.get(axis) or 0 for axis in axes)
    if not all(shape) or len(shape) != len(axes):
        raise ValueError(f"needs its `shape`: the counts along {', '.join(axes)}, in that order.")
    return open_raw(spec.file, axes, spec.dtype, shape)


def _with_an_axis_a_letter(stored: StoredArray) -> StoredArray:
    """A stack of one page and a picture stand for each other."""
    while len(stored.shape) > len(stored.axes) and 1 in stored.shape:
        single = stored.shape.index(1)
        stored = stored.part([0 if n == single else slice(None) for n in range(len(stored.shape))])
    return stored.as_one_plane() if (len(stored.shape), len(stored.axes)) == (2, 3) else stored


def _cropped(stored: StoredArray, crop: dict[str, tuple[int, int]]) -> StoredArray:
    counts = dict(zip(stored.axes, stored.shape, strict=True))
    for axis, (first, stop) in crop.items():
        if axis not in counts:
            raise ValueError(f"has no axis {axis!r} to crop; it has {', '.join(sorted(counts))}.")
        if not 0 <= first < stop <= counts[axis]:
            raise ValueError(
                f"has {counts[axis]} voxels along {axis}, so `crop` cannot take [{first}, {stop}]. "
                "It counts from 0, and leaves out the second number."
            )
    return stored.part([slice(*crop.get(axis, (None,))) for axis in stored.axes])


def open_voxels(
    spec: File, suffix: str, grid_axes: str, counts: dict[str, int | None], notes: list[str]
) -> StoredArray:
    """`counts` is empty if the grid is yet to be taken from the file."""
    if spec.axes is None and suffix not in NUMPY:
        order = (grid_axes[:2] if suffix in PICTURES and not counts else grid_axes)[::-1]
        raise ValueError(
            f'needs its axis order: axes = "{order}" if x runs along each row of pixels.'
        )
    axes = spec.axes or grid_axes
    wanted = grid_axes if counts else "x"
    if len(set(axes)) < len(axes) or not set(wanted) <= set(axes) <= {*grid_axes, "z"}:
        raise ValueError(f"needs `axes` to be the letters {grid_axes!r} in some order.")
    stored = _open_stored(spec, suffix, axes, counts, notes)
    if not counts and spec.axes is None:
        stored = _open_stored(spec, suffix, grid_axes[: len(stored.shape)], counts, notes)
    if not all(stored.shape):
        raise ValueError(f"has shape {stored.shape}, and so holds nothing.")
    stored = _with_an_axis_a_letter(stored)
    if len(stored.shape) != len(stored.axes):
        raise ValueError(
            f"has shape {stored.shape}, but {len(stored.axes)} axes are wanted of it "
            f"({', '.join(sorted(stored.axes))}). To take one page of a stack, give it "
            'axes = "zyx" and crop = { z = [0, 1] }.'
        )
    stored = _cropped(stored, spec.crop) if spec.crop else stored
    if "z" in stored.axes and "z" not in grid_axes:
        if (pages := stored.shape[stored.axes.index("z")]) > 1:
            raise ValueError(
                f"has {pages} voxels along z, which the grid lacks. Choose one with "
                "crop = { z = [0, 1] }."
            )
        stored = stored.part([0 if axis == "z" else slice(None) for axis in stored.axes])
    return stored


def grid_shape(stored: StoredArray) -> tuple[int, ...]:
    return tuple(stored.shape[stored.axes.index(axis)] for axis in "xyzr" if axis in stored.axes)
