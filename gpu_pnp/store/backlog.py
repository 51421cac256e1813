"""Writes that go on while a GPU takes further steps."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from gpu_pnp.backends.base import Array, Backend, HostArray
from gpu_pnp.backends.host import free_host_memory
from gpu_pnp.parallel.world import world

_MOST_BYTES = 12 * 2**30  # a frame and a checkpoint of two species on 512^3 cells
_HOST_SHARE = 0.25


class Backlog:
    """One thread carries out tasks in order. They hold at most `most_bytes` of host memory.

    With no memory to spare there is no thread, and each task is done at once.
    """

    def __init__(self, most_bytes: int = 0) -> None:
        self._most_bytes, self._held = most_bytes, 0
        self._thread = ThreadPoolExecutor(1, "gpu-pnp-writer")
        self._waiting: deque[tuple[Future[None], int]] = deque()
        self.added = self._finished = 0  # numbers of tasks

    @staticmethod
    def suited_to(backend: Backend) -> "Backlog":
        """On the host, a second thread would only take a core and memory from the steps."""
        if not backend.lanes:
            return Backlog()
        spare = int(_HOST_SHARE * free_host_memory()) // world().ranks_on_host
        return Backlog(min(spare, _MOST_BYTES))

    def add(self, task: Callable[[], None], size: int = 0) -> None:
        if self._most_bytes:
            self._waiting.append((self._thread.submit(task), size))
            self._held, self.added = self._held + size, self.added + 1
        else:
            task()

    def add_copy(self, backend: Backend, values: Array, task: Callable[[HostArray], None]) -> None:
        """The task gets the values as they are now. This waits until there is room for them."""
        if not self._most_bytes:
            return task(backend.download(values))
        size = 1 << (values.nbytes - 1).bit_length()  # pinned memory comes in powers of two
        while self._waiting and self._held + size > self._most_bytes:
            self._retire()
        if (host := backend.staging(values.shape, values.dtype)) is None:
            host = values.copy()
        else:
            backend.copy_out(values, host)
        self.add(lambda: task(host), size)

    def _retire(self) -> None:
        """Raises what the oldest task did, once nothing writes any more."""
        future, size = self._waiting[0]
        if future.exception() is not None:
            wait([each for each, _ in self._waiting if not each.cancel()])
            future.result()
        self._waiting.popleft()
        self._held, self._finished = self._held - size, self._finished + 1

    def has_finished(self, count: int) -> bool:
        """Whether the first `count` tasks are done. It does not wait."""
        while self._finished < count and self._waiting[0][0].done():
            self._retire()
        return self._finished >= count

    def finish(self, count: int | None = None) -> None:
        """Waits for the first `count` tasks, or for all. After a failure it always raises."""
        while self._finished < (self.added if count is None else count):
            self._retire()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
