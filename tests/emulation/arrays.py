"""A device array that, like CuPy's or more strictly, never mixes with host arrays."""

import operator
from functools import partial
from types import SimpleNamespace

import numpy as np

from emulation.device import EmulationError


class ndarray:
    __array_ufunc__ = None
    device = None  # the emulated one, set on installing the stand-in

    def __init__(self, values, home=None):
        self._values = values
        self._home = self.device.selected if home is None else home

    def _view(self, values):
        return ndarray(values, self._home)

    shape = property(lambda self: self._values.shape)
    dtype = property(lambda self: self._values.dtype)
    size = property(lambda self: self._values.size)
    ndim = property(lambda self: self._values.ndim)
    nbytes = property(lambda self: self._values.nbytes)
    flags = property(lambda self: self._values.flags)
    data = property(lambda self: SimpleNamespace(ptr=self._values.ctypes.data))

    @property
    def __cuda_array_interface__(self):
        if self.device.pending:
            raise EmulationError("device memory was handed out while kernels may still write it")
        self.device.counts["shared with MPI"] += 1
        return {**self._values.__array_interface__, "version": 3}

    def __array__(self, dtype=None, copy=None):
        raise EmulationError("implicit conversion of a device array to NumPy")

    def __len__(self):
        return len(self._values)

    def __bool__(self):
        return bool(self.get())

    def __float__(self):
        return float(self.get().item())

    def get(self, stream=None, order="C", out=None):
        self.device.note("synchronisation")
        self.device.transfers.append(self.size)
        if out is None:
            return self._values.copy(order)
        if (out.dtype, out.shape) != (self.dtype, self.shape):
            raise EmulationError("get: `out` differs in dtype or shape")
        out[...] = self._values
        return out

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or (arr.dtype, arr.shape) != (self.dtype, self.shape):
            raise EmulationError("set: needs a NumPy array of the same dtype and shape")
        if not self.flags.c_contiguous:
            raise EmulationError("set: the array is not contiguous")
        self.device.note("launch")
        self.device.transfers.append(self.size)
        self._values[...] = arr

    def __getitem__(self, index):
        if isinstance(index, ndarray):
            return compute(operator.getitem, self, index)
        parts = index if isinstance(index, tuple) else (index,)
        if not all(isinstance(part, int | slice) or part is ... for part in parts):
            raise EmulationError(f"unsupported index {index!r}")
        return self._view(self._values[parts if ... in parts else (*parts, ...)])

    def __setitem__(self, index, value):
        where = index._values if isinstance(index, ndarray) else index
        self.device.enqueue(partial(unwrap(self).__setitem__, where, unwrap(value)))

    def fill(self, value):
        self[...] = value

    def reshape(self, *shape):
        result = self._values.reshape(*shape)
        if self.size and not np.may_share_memory(result, self._values):
            raise EmulationError("reshape made a copy, so writes to it would be lost")
        return self._view(result)

    def transpose(self, *axes):
        return self._view(self._values.transpose(*axes))

    def view(self, dtype):
        return self._view(self._values.view(dtype))

    def astype(self, dtype):
        return compute(lambda values: values.astype(dtype), self)

    def copy(self):
        return compute(np.copy, self)


def unwrap(value):
    if isinstance(value, ndarray):
        if value._home != ndarray.device.selected:
            raise EmulationError(f"an array of device {value._home} was used on another")
        return value._values
    if isinstance(value, bool | int | float | np.generic):
        return value
    raise EmulationError(f"a {type(value).__name__} was mixed with device arrays")


def allocate(values):
    ndarray.device.note("allocation")
    return ndarray(np.asarray(values, order="C"))


def compute(function, *operands):
    ndarray.device.note("launch")
    with np.errstate(all="ignore"):
        return allocate(function(*map(unwrap, operands)))


def _in_place(function):
    def method(self, other):
        self.device.note("launch")
        with np.errstate(all="ignore"):
            function(self._values, unwrap(other))
        return self

    return method


for _name in ("add", "sub", "mul", "truediv"):
    _plain = getattr(operator, _name)
    setattr(ndarray, f"__{_name}__", lambda a, b, f=_plain: compute(f, a, b))
    setattr(ndarray, f"__r{_name}__", lambda a, b, f=_plain: compute(f, b, a))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"i{_name}")))
for _name in ("eq", "ne", "gt"):
    _plain = getattr(operator, _name)
    setattr(ndarray, f"__{_name}__", lambda a, b, f=_plain: compute(f, a, b))
ndarray.__neg__ = lambda self: compute(operator.neg, self)
ndarray.__abs__ = lambda self: compute(operator.abs, self)
