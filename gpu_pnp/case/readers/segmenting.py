"""From a scan's values to a mask or a property: `labels`, `values` and `threshold`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_pnp.case.readers.context import Context
from gpu_pnp.case.readers.stored import StoredArray, decoding
from gpu_pnp.case.values import File

_MOST_LABELS = 12  # that a message lists


def _described(held: NDArray[Any]) -> str:
    if len(held) > _MOST_LABELS:
        return f"many values from {float(held[0]):g} to {float(held[-1]):g}"
    return f"the label{'s' * (len(held) > 1)} {', '.join(f'{float(each):g}' for each in held)}"


def _within(values: NDArray[Any], threshold: tuple[float, ...]) -> NDArray[np.bool_]:
    low, high = (*threshold, np.inf)[:2]
    if np.isnan(values).any():
        raise ValueError("holds NaN, which no threshold can place.")
    return np.asarray((values >= np.float64(low)) & (values <= np.float64(high)))


def has_several_labels(values: Any) -> bool:
    """Besides 0."""
    if values.dtype.kind == "b" or not (others := values[values != 0]).size:
        return False
    return bool(others.min() < others.max())


def segment(values: NDArray[np.float64], spec: File, is_mask: bool) -> NDArray[np.float64]:
    if spec.labels is not None:
        return np.isin(values, spec.labels).astype(np.float64)
    if spec.threshold is not None:
        return _within(values, spec.threshold).astype(np.float64)
    if spec.values is not None:
        mapped = np.full_like(values, np.nan)
        for label, value in spec.values.items():
            mapped[values == label] = value
        if np.isnan(mapped).any():
            lacking = _described(np.unique(values[np.isnan(mapped)]))
            raise ValueError(f"holds {lacking}, which `values` lacks.")
        values = mapped
    if is_mask and has_several_labels(values):
        raise ValueError(
            f"holds several labels ({_described(np.unique(values)).removeprefix('the labels ')}). "
            "Choose among them with `labels = [...]`, or for grey values with `threshold`."
        )
    return values


def check_selection(stored: StoredArray, spec: File, context: Context) -> None:
    """That each label is there, or that a threshold parts the values. It reads only until then."""
    if spec.labels is None and spec.threshold is None:
        return
    held, missing, sides = np.zeros(0), np.array(spec.labels or ()), set()
    with decoding():
        for plane in map(np.ravel, stored.planes(range(stored.shape[0]))):
            if spec.threshold is not None:
                sides |= set(np.unique(_within(plane, spec.threshold)).tolist())
            held = np.union1d(held, np.unique(plane))
            missing = np.setdiff1d(missing, held)
            if len(sides) == 2 or (spec.labels is not None and not missing.size):
                return
            held = np.append(held[:-1][:_MOST_LABELS], held[-1])
    found = f"holds {_described(held)}" + " within the crop" * bool(spec.crop)
    if spec.threshold is not None:
        problem = f"{found}, so `threshold` takes {'all' if True in sides else 'none'} of it."
    else:
        problem = f"{found}, and not {_described(missing)}."
    takes_none = len(missing) == len(set(spec.labels or ()))
    if context.kind == "mask" and takes_none and len(held) > 1:
        raise ValueError(
            f"{problem} Choose {'labels' if spec.labels else 'a threshold'} among those."
        )
    context.notes.append(problem)
