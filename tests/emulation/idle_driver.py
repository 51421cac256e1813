"""The real CuPy over a driver that runs nothing, to count what CuPy itself asks of a GPU.

CuPy's compiled modules call the CUDA runtime through a table of function pointers, which they copy
on import. So `install` must come before `import cupy`, in a process of its own.
"""

import ctypes
import itertools
import math
import re
from collections import Counter
from unittest import mock

_C_TYPES = {
    "int": ctypes.c_int,
    "unsigned int": ctypes.c_uint,
    "size_t": ctypes.c_size_t,
    "intptr_t": ctypes.c_ssize_t,
}
_CAPABILITY_MAJOR = 75  # the number of that attribute


def _c_type(declaration):
    declaration = declaration.replace("__pyx_skip_dispatch", "").strip()
    if declaration.startswith("PyObject"):
        return ctypes.py_object
    return ctypes.c_void_p if "*" in declaration else _C_TYPES[declaration]


class IdleDriver:
    def __init__(self):
        self.counts = Counter()
        self.graphs = {}  # the nodes of each
        self.held = self.peak = 0  # bytes of device memory
        self._numbers = itertools.count(1)
        self._sizes, self._alive, self._capture = {}, [], None

    def _enqueue(self, *_):
        if self._capture is None:
            self.counts["launch"] += 1
        else:
            self._capture += 1

    def _wait(self, *_):
        assert self._capture is None
        self.counts["synchronisation"] += 1

    def _allocate(self, size, *_):
        address = next(self._numbers) << 40
        self._sizes[address] = size
        self.held += size
        self.peak = max(self.peak, self.held)
        return address

    def _free(self, address, *_):
        self.held -= self._sizes.pop(address)

    def _allocate_pinned(self, size, *_):
        self._alive.append(ctypes.create_string_buffer(size))
        return ctypes.addressof(self._alive[-1])

    def _begin(self, *_, **options):
        self._capture = 0

    def _end(self, *_):
        number = next(self._numbers)
        self.graphs[number], self._capture = self._capture, None
        return number

    def _replay(self, graph, *_):
        self._enqueue()
        self.counts["node"] += self.graphs[graph]
        self.counts["largest graph"] = max(self.counts["largest graph"], self.graphs[graph])

    def _replace(self, module, name, function):
        setattr(module, name, function)
        if (capsule := module.__pyx_capi__.get(name)) is None:
            return
        as_python = lambda result, *given: ctypes.PYFUNCTYPE(result, *given)  # noqa: E731
        name_of = as_python(ctypes.c_char_p, ctypes.py_object)
        wrap = as_python(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)
        signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
        result, given = re.fullmatch(r"([^(]*)\((.*)\)", signature.decode()).groups()
        kinds = [_c_type(each) for each in given.split(",") if each != "void"]
        pointer = as_python(_c_type(result), *kinds)(function)
        self._alive += [pointer, signature]
        new = wrap(("PyCapsule_New", ctypes.pythonapi))
        module.__pyx_capi__[name] = new(ctypes.cast(pointer, ctypes.c_void_p), signature, None)

    def install(self):
        from cupy_backends.cuda.api import driver, runtime

        def giving(value):
            return lambda *_, **options: value

        def fresh(*_):
            return next(self._numbers)

        quiet = "setDevice streamDestroy eventDestroy eventRecord freeHost _ensure_context"
        calls = {
            **dict.fromkeys([*quiet.split(), "graphDestroy", "graphExecDestroy"], giving(None)),
            **dict.fromkeys(["memcpy", "memcpyAsync", "memset", "memsetAsync"], self._enqueue),
            **dict.fromkeys(["streamSynchronize", "deviceSynchronize"], self._wait),
            **dict.fromkeys(["streamCreateWithFlags", "streamCreateWithPriority"], fresh),
            **dict.fromkeys(["getDevice", "eventQuery", "pointerGetMemoryType"], giving(0)),
            "eventCreateWithFlags": fresh,
            "getDeviceCount": giving(1),
            "runtimeGetVersion": giving(12090),
            "driverGetVersion": giving(12090),
            "deviceGetAttribute": lambda which, *_: 8 * (which == _CAPABILITY_MAJOR),
            "deviceGetPCIBusId": giving("0000:01:00.0"),
            "getDeviceProperties": giving({"name": b"idle GPU"}),
            "memGetInfo": giving((2**36, 2**36)),
            "malloc": self._allocate,
            "free": self._free,
            "hostAlloc": self._allocate_pinned,
            "streamBeginCapture": self._begin,
            "streamEndCapture": self._end,
            "streamIsCapturing": lambda *_: int(self._capture is not None),
            "graphInstantiate": lambda graph, *_: graph,
            "graphLaunch": self._replay,
        }
        for name, function in calls.items():
            self._replace(runtime, name, function)
        calls = {"moduleLoadData": fresh, "moduleGetFunction": fresh, "ctxGetCurrent": giving(1)}
        for name, function in (
            calls | {"moduleUnload": giving(None), "launchKernel": self._enqueue}
        ).items():
            self._replace(driver, name, function)
        self._replace_libraries()

    def _replace_libraries(self):
        """Nothing is compiled. A cuFFT plan asks for a work area as large as its spectrum."""
        import cupy
        from cupy.cuda import compiler, cufft, function

        def module(*_, **options):
            loaded = function.Module()
            loaded.load(b"")
            return loaded

        def plan(lengths, kind, batch):
            word = 8 if kind in (cufft.CUFFT_R2C, cufft.CUFFT_C2R) else 16
            size = batch * math.prod(lengths[:-1]) * (lengths[-1] // 2 + 1) * word
            return mock.Mock(work_area=cupy.cuda.alloc(size), fft=self._enqueue)

        class Allocations(cupy.cuda.MemoryHook):
            name = "allocations"

            def malloc_preprocess(hook, **request):
                self.counts["allocation"] += 1

        compiler._compile_module_with_cache = module
        cufft.Plan1d = lambda length, kind, batch, **_: plan([length], kind, batch)
        cufft.PlanNd = lambda lengths, *more, **_: plan(lengths, *more[6:8])
        Allocations().__enter__()
