"""Stands in for the part of CuPy that gpu-pnp uses, and for nothing more.

test_cupy_contract.py holds every name and signature here against the installed CuPy.
"""

import math
import sys
from contextlib import contextmanager
from time import perf_counter
from types import ModuleType, SimpleNamespace
from unittest import mock

import numpy as np
import scipy.fft

from emulation.arrays import allocate, compute, ndarray, unwrap
from emulation.device import Device, EmulationError, build


class OutOfMemoryError(MemoryError):
    pass


class CuFFTError(RuntimeError):
    def __init__(self, result):
        self.result = result


def empty(shape, dtype):
    if math.prod(shape) * np.dtype(dtype).itemsize > ndarray.device.memory:
        raise OutOfMemoryError
    junk = {"f": np.nan, "c": np.nan, "u": 255}.get(np.dtype(dtype).kind, -(2**40))
    return allocate(np.full(shape, junk, dtype))


def asarray(a):
    if isinstance(a, ndarray):
        return a
    ndarray.device.transfers.append(np.size(a))
    return allocate(np.array(a))


def ascontiguousarray(a):
    return a if unwrap(a).flags.c_contiguous else compute(np.ascontiguousarray, a)


def stack(tup):
    return compute(lambda *parts: np.stack(parts), *tup)


def concatenate(tup, axis):
    return compute(lambda *parts: np.concatenate(parts, axis), *tup)


def empty_pinned(shape, dtype):
    ndarray.device.note("pinned allocation")
    return np.full(shape, 255, dtype)


class RawKernel:
    def __init__(self, function):
        self._function = function

    def __call__(self, grid, block, args):
        ndarray.device.run(self._function, grid, block, [self._bytes(each) for each in args])

    @staticmethod
    def _bytes(value):
        if value is None or isinstance(value, ndarray):
            return np.uint64(0 if value is None else unwrap(value).ctypes.data).tobytes()
        if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.size == 1):
            return value.tobytes()
        raise EmulationError(f"a {type(value).__name__} has no definite C type")


class RawModule:
    def __init__(self, *, code, options):
        device = ndarray.device
        self._library = build(device.edit_source(code), options, device.sanitize)

    def get_function(self, name):
        ndarray.device.note("function look-up")
        return RawKernel(self._library[f"emulate_{name}"])


class Graph:
    def __init__(self, work):
        self._work = work

    def launch(self):
        ndarray.device.note("launch")
        for execute in self._work:
            execute()


class Stream:
    def __init__(self, non_blocking=False):
        self._current = False

    def __enter__(self):
        self._current = True
        return self

    def __exit__(self, *args):
        self._current = False

    def begin_capture(self):
        if not self._current:
            raise EmulationError("capture on a stream that launches do not go to")
        ndarray.device.note("capture")
        ndarray.device.capture = []

    def end_capture(self):
        work, ndarray.device.capture = ndarray.device.capture, None
        return Graph(work)

    def synchronize(self):
        ndarray.device.note("synchronisation")


class Event:
    def record(self):
        self._moment, self._waited = perf_counter(), False

    def synchronize(self):
        ndarray.device.note("synchronisation")
        self._waited = True


def get_elapsed_time(start_event, end_event):
    if not end_event._waited:
        raise EmulationError("the event has not completed")
    return 1000 * (end_event._moment - start_event._moment)


class CudaDevice:
    pci_bus_id = property(lambda self: f"0000:0{self._number + 1}:00.0")
    compute_capability = property(lambda self: ndarray.device.capability)
    id = property(lambda self: self._number)

    def __init__(self, device=None):
        self._number = ndarray.device.selected if device is None else device

    def use(self):
        ndarray.device.selected = self._number

    def __enter__(self):
        self._before = ndarray.device.selected
        self.use()

    def __exit__(self, *args):
        ndarray.device.selected = self._before


@contextmanager
def using_allocator(allocator=None):
    before, ndarray.device.allocator = ndarray.device.allocator, allocator
    try:
        yield
    finally:
        ndarray.device.allocator = before


class MemoryPool:
    def free_bytes(self):
        return 0


class PlanNd:
    """Unnormalised, aligned, and free to destroy a complex input, as cuFFT is."""

    def __init__(self, lengths, axes, like):
        self._lengths, self._axes, self._like = lengths, axes, (like.shape, like.dtype)

    def fft(self, a, out, direction):
        given, result = unwrap(a), unwrap(out)
        if (a.shape, a.dtype) != self._like or not (
            a.flags.c_contiguous and out.flags.c_contiguous
        ):
            raise EmulationError("the arrays do not fit the plan")
        if (a.data.ptr | out.data.ptr) % (2 * given.real.itemsize):
            raise EmulationError("cuFFT needs pointers aligned for complex numbers")
        ndarray.device.enqueue(lambda: self._transform(given, result))

    def _transform(self, given, result):
        ndarray.device.counts["FFT"] += 1
        if given.dtype.kind == "f":
            transformed = scipy.fft.rfftn(given, self._lengths, self._axes)
        else:
            transformed = scipy.fft.irfftn(given, self._lengths, self._axes, norm="forward")
            given[...] = np.nan
        if (transformed.shape, transformed.dtype) != (result.shape, result.dtype):
            raise EmulationError("the output does not fit the plan")
        result[...] = transformed


def get_fft_plan(a, shape=None, axes=None, value_type="C2C"):
    ndarray.device.note("plan")
    if value_type != {"f": "R2C", "c": "C2R"}[a.dtype.kind]:
        raise EmulationError(f"{value_type} plan for {a.dtype}")
    ndarray.device.plan_sizes.append(a.size)
    ndarray.device.allocator(a.nbytes)  # the work area
    return PlanNd(shape, axes, a)


def _elementwise(function):
    return lambda *operands: compute(function, *operands)


def where(condition, x, y):
    if not isinstance(condition, ndarray):
        raise EmulationError("CuPy's `where` takes no plain number as its condition")
    return compute(np.where, condition, x, y)


NAMES = {
    "cupy": {
        "__version__": "0+emulated",
        "get_default_memory_pool": lambda: MemoryPool(),
        **{each.__name__: each for each in (ndarray, RawModule, empty, asarray, stack)},
        **{each.__name__: each for each in (ascontiguousarray, concatenate, where)},
        **{name: _elementwise(getattr(np, name)) for name in ("exp", "log1p", "maximum")},
    },
    "cupy.cuda": {
        "Device": CudaDevice,
        "Stream": Stream,
        "Event": Event,
        "get_elapsed_time": get_elapsed_time,
        "get_allocator": lambda: ndarray.device.allocator,
        "using_allocator": using_allocator,
        "get_current_stream": lambda: Stream(),
    },
    "cupy.cuda.memory": {"OutOfMemoryError": OutOfMemoryError},
    "cupy.cuda.runtime": {
        "getDeviceCount": lambda: 2,
        "getDeviceProperties": lambda device: {"name": b"emulated GPU"},
        "memGetInfo": lambda: (ndarray.device.memory, ndarray.device.memory),
        "runtimeGetVersion": lambda: 0,
    },
    "cupy.cuda.cufft": {
        "CuFFTError": CuFFTError,
        "CUFFT_FORWARD": -1,
        "CUFFT_INVERSE": 1,
        "getVersion": lambda: 0,
    },
    "cupyx": {"empty_pinned": empty_pinned},
    "cupyx.scipy": {},
    "cupyx.scipy.fft": {"get_fft_plan": get_fft_plan},
}
# Classes that gpu-pnp gets from CuPy without naming them.
RETURNED = {
    "cupy": {"RawKernel": RawKernel},
    "cupy.cuda": {"Graph": Graph, "MemoryPool": MemoryPool},
    "cupy.cuda.cufft": {"PlanNd": PlanNd, "Plan1d": PlanNd},
}


@contextmanager
def emulated_gpu(**options):
    modules = {}
    for path, names in NAMES.items():
        modules[path] = ModuleType(path)
        vars(modules[path]).update(names)
        parent, _, name = path.rpartition(".")
        if parent:
            setattr(modules[parent], name, modules[path])
    modules["cupy_backends.cuda.libs"] = SimpleNamespace()  # NVRTC has no part in this
    before = {path: sys.modules.get(path) for path in modules}
    sys.modules.update(modules)
    try:
        with mock.patch.object(ndarray, "device", Device(**options)) as device:
            yield device
    finally:
        for path, module in before.items():
            del sys.modules[path]
            if module is not None:
                sys.modules[path] = module
