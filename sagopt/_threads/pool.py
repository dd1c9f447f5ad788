"""Run kernels over a range of rows, on several threads and in slices short enough for Ctrl-C.

Work is counted in stored entries handled, each worth roughly a nanosecond.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import partial
from queue import SimpleQueue
from threading import Event, Thread
from typing import Any, TypeVar

from sagopt._arrays import Array
from sagopt._memory import has_room

SLICE_WORK = 2**23
THREAD_WORK = 2**18  # below this, waking a thread costs more than it saves

T = TypeVar("T")
Job = Callable[[], None]

# Only the main thread hears Ctrl-C. A helper learns from this that its result is no longer wanted.
_abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)


def slices(start: int, stop: int, work: float, multiple: int = 1) -> Iterator[slice]:
    """Cut start..stop into whole multiples of items that each cost `work`."""
    size, abandoned = max(1, int(SLICE_WORK / (work * multiple))) * multiple, _abandoned.get()
    for first in range(start, stop, size):
        if abandoned is not None and abandoned.is_set():
            raise CancelledError
        yield slice(first, min(first + size, stop))


def side_by_side(threads: int, fits: int, entries: int, size: int) -> int:
    """How many of these fits to run at once, if each reads so many entries and needs `size` bytes.

    Whole fits share better than their products do, unless they are so small that Python's part,
    which holds the GIL, is most of them.
    """
    count = min(threads, fits) if entries >= THREAD_WORK else 1
    while count > 1 and not has_room(2 * count * size):
        count //= 2
    return count


class Pool:
    """The threads of one fit, which fork and join. The calling thread is one of them.

    A ThreadPoolExecutor would not do: it takes no work once the main thread has ended.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._threads: list[Thread] = []
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._jobs.put(None)
        while self._threads:
            self._threads.pop().join()
        self._jobs = SimpleQueue()

    def __del__(self) -> None:
        self._jobs.put(None)  # in case it was used outside a `with`

    def parts(self, items: int, work: float, overhead: float = 0) -> int:
        """How many threads pay off, if each costs `overhead` for results of its own."""
        if self.count == 1:
            return 1
        return max(1, min(self.count, items, int(items * work / (THREAD_WORK + overhead))))

    def run(
        self,
        task: Callable[[int, int, int], Any],
        items: int,
        work: float,
        parts: int = 0,
        sizes: Array | None = None,
    ) -> None:
        """Call task(part, start, stop) to cover range(items). A part's calls come in order.

        The parts have equally many items, or equal sums of their `sizes`.
        """
        if 0 < items * work < THREAD_WORK and parts <= 1:
            task(0, 0, items)
            return
        parts = parts or self.parts(items, work)
        ends = [items * part // parts for part in range(parts + 1)]
        if sizes is not None and parts > 1:
            sums = sizes.cumsum()
            ends[1:-1] = sums.searchsorted([sums[-1] * k / parts for k in range(1, parts)]).tolist()

        def run_part(part: int) -> None:
            for piece in slices(ends[part], ends[part + 1], work):
                task(part, piece.start, piece.stop)

        self.map(run_part, range(parts))

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """The function of each item. After an error or Ctrl-C, every call ends within a slice."""
        if len(items) < 2 or not self._hire(len(items)):
            return [function(item) for item in items]
        abandoned, calls = Event(), [partial(function, item) for item in items]
        futures: list[Future[T]] = [Future() for _ in items]

        def help_with(index: int) -> None:
            _abandoned.set(abandoned)
            _fulfil(futures[index], lambda: calls[index]())

        try:
            for index in reversed(range(1, len(items))):
                self._jobs.put(partial(copy_context().run, help_with, index))
            # This thread works from the front, on whatever no helper has begun.
            own = {k: calls[k]() for k, future in enumerate(futures) if future.cancel()}
            return [own[k] if k in own else _awaited(future) for k, future in enumerate(futures)]
        except BaseException:
            abandoned.set()
            wait([future for future in futures if not future.cancel()])
            raise
        finally:
            calls.clear()  # a job that was taken over stays queued, and must not hold arrays

    def _hire(self, parts: int) -> int:
        while len(self._threads) < min(parts, self.count) - 1:
            if (thread := _started(partial(_serve, self._jobs))) is None:
                break
            self._threads.append(thread)
        return len(self._threads)


def interruptibly(function: Callable[[], T], work: float) -> T:
    """Make a call to SciPy that cannot be sliced. Ctrl-C leaves a long one to finish unobserved.

    It must free the GIL, write only to its own arrays, and not enter BLAS, which hangs at exit if
    a thread is still inside.
    """
    future: Future[T] = Future()
    if work <= 4 * SLICE_WORK or _started(partial(_fulfil, future, function)) is None:
        return function()
    return _awaited(future)


def _started(function: Job) -> Thread | None:
    """None if there is no thread to be had, as in Python 3.12 once the main thread has ended."""
    thread = Thread(target=function, name="sagopt", daemon=True)
    try:
        thread.start()
    except RuntimeError:
        return None
    return thread


def _serve(jobs: "SimpleQueue[Job | None]") -> None:
    while (job := jobs.get()) is not None:
        job()
        del job  # it holds the caller's arrays
    jobs.put(None)  # for the next thread


def _fulfil(future: Future[T], function: Callable[[], T]) -> None:
    if not future.set_running_or_notify_cancel():
        return
    try:
        future.set_result(function())
    except BaseException as error:
        future.set_exception(error)


def _awaited(future: Future[T]) -> T:
    # An endless wait would miss a signal that went to another thread, and on Windows any signal.
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=0.05)
    return future.result()
