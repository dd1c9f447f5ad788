"""Run kernels over a range of rows, on several threads and in slices short enough for Ctrl-C.

Work is counted in stored entries handled, each worth roughly a nanosecond.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from threading import Thread
from typing import Any, TypeVar

SLICE_WORK = 2**23
THREAD_WORK = 2**18  # below this, waking a thread costs more than it saves

T = TypeVar("T")


def slices(start: int, stop: int, work: float, multiple: int = 1) -> Iterator[slice]:
    """Cut start..stop into whole multiples of items that each cost `work`."""
    size = max(1, int(SLICE_WORK / (work * multiple))) * multiple
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


def interruptibly(function: Callable[[], T], work: float) -> T:
    """Make a call that cannot be sliced. It must free the GIL, and write only to its own arrays.

    A long one runs on another thread, which Ctrl-C leaves to finish unobserved.
    """
    if work <= 4 * SLICE_WORK:
        return function()
    future: Future[T] = Future()

    def call() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    Thread(target=call, name="sagopt", daemon=True).start()
    return _awaited(future)


def _awaited(future: Future[T]) -> T:
    # An endless wait would miss a signal that went to another thread, and on Windows any signal.
    while not future.done():
        wait([future], timeout=0.05)
    return future.result()


class Workers:
    """The threads of one fit. The calling thread is one of them."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._pool is not None:
            self._pool.shutdown()

    def parts(self, items: int, work: float, overhead: float = 0) -> int:
        """How many threads pay off, if each costs `overhead` for results of its own."""
        return max(1, min(self.count, items, int(items * work / (THREAD_WORK + overhead))))

    def run(
        self, task: Callable[[int, int, int], Any], items: int, work: float, parts: int = 0
    ) -> None:
        """Call task(part, start, stop) to cover range(items). A part's calls come in order."""
        parts = parts or self.parts(items, work)
        abandoned = False

        def run_part(part: int) -> None:
            for piece in slices(items * part // parts, items * (part + 1) // parts, work):
                if not abandoned:
                    task(part, piece.start, piece.stop)

        if parts == 1:
            return run_part(0)
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.count - 1, "sagopt")
        futures: list[Future[None]] = []
        try:
            futures.extend(self._pool.submit(run_part, part) for part in range(1, parts))
            run_part(0)
            for future in futures:
                _awaited(future)
        except BaseException:
            abandoned = True
            wait(futures)
            raise
