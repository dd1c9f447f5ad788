"""Run kernels over a range of rows, on several threads and in slices short enough for Ctrl-C.

Work is counted in stored entries handled, each worth roughly a nanosecond.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

SLICE_WORK = 2**23
THREAD_WORK = 2**18  # below this, waking a thread costs more than it saves


def slices(start: int, stop: int, work: float, multiple: int = 1) -> Iterator[slice]:
    """Cut start..stop into whole multiples of items that each cost `work`."""
    size = max(1, int(SLICE_WORK / (work * multiple))) * multiple
    return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


class Workers:
    """The threads of one fit. The calling thread is one of them."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._pool: ThreadPoolExecutor | None = None
        self._abandoned = False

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

        def run_part(part: int) -> None:
            for piece in slices(items * part // parts, items * (part + 1) // parts, work):
                if not self._abandoned:
                    task(part, piece.start, piece.stop)

        if parts == 1:
            return run_part(0)
        if self._pool is None:
            self._pool = ThreadPoolExecutor(self.count - 1, "sagopt")
        futures = [self._pool.submit(run_part, part) for part in range(1, parts)]
        try:
            run_part(0)
            for future in futures:
                future.result()
        except BaseException:
            self._abandoned = True
            wait(futures)
            raise
