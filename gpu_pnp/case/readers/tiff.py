"""TIFF stacks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.readers.stored import StoredArray, decoding, require_numbers


def open_tiff(path: Path, axes: str) -> StoredArray:
    import tifffile

    with decoding(), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        count, contiguous = len(tiff.pages), tiff.series[0].dataoffset is not None
        # A stack saved page by page is one series per page.
        shape = tuple(tiff.series[0].shape) if len(tiff.series) == 1 else (count, *page.shape)
        contiguous = contiguous and len(tiff.series) == 1
        require_numbers(np.dtype(page.dtype))

    def planes(wanted: range) -> Iterator[NDArray[Any]]:
        if contiguous or count == 1:
            whole = tifffile.memmap(path, mode="r") if contiguous else tifffile.imread(path)
            yield from (whole[n] for n in wanted)
            return
        with tifffile.TiffFile(path) as tiff:
            for n in wanted:
                if (plane := tiff.pages[n].asarray()).shape != shape[1:]:
                    raise ValueError(f"page {n} has shape {plane.shape}, not {shape[1:]}.")
                yield plane

    return StoredArray(shape, axes, planes)
