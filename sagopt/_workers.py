"""Run kernels over a range of rows, on several threads and in slices short enough for Ctrl-C.

Work is counted in stored entries handled, each worth roughly a nanosecond.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from functools import partial
from queue import SimpleQueue
from threading import Thread
from typing import Any, TypeVar

from sagopt import _blas
from sagopt._arrays import Array
from sagopt._cores import keep_off
from sagopt._kernels import core

SLICE_WORK = 2**23
THREAD_WORK = 2**18  # below this, waking a thread costs more than it saves
STEP_WORK = 150  # and below this, so does a spinning thread's part in one step of a team
LINGER = 3e-3  # seconds that a helper stays awake. That spans most gaps between a fit's jobs
LARGEST_TEAM = 4  # for steps of one row or column, whose leader hears from each part in turn

T = TypeVar("T")
Job = Callable[[], None]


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
    if _started(partial(_settle, future, function)) is None:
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


def _settle(future: Future[T], function: Callable[[], T]) -> None:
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


class Workers:
    """The threads of one fit. The calling thread is one of them.

    A ThreadPoolExecutor would not do: it takes no work once the main thread has ended.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self._threads: list[Thread] = []
        self._seating: tuple[int, int] | None = None  # the core that so many helpers keep off
        self._holds_blas = False
        self._team: core.Team | None = None
        self._rest = self._next_rest = 0  # teams that get no helpers, since the cores are busy
        self._arrears = 0.0  # passed from team to team, since many are too brief to judge
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._bell, self._done = core.Bell(), core.Bell()  # for a new job, and a finished one

    def __enter__(self) -> "Workers":
        if self.count > 1:
            self._holds_blas = True
            _blas.hold()
        return self

    def __exit__(self, *exception: Any) -> None:
        if self._team is not None:
            self._team.dismiss()  # in case Ctrl-C came just as it was being dismissed
        if self._holds_blas:
            _blas.release()
        self._holds_blas = False
        self._send(None)
        while self._threads:
            self._threads.pop().join()
        self._jobs, self._seating = SimpleQueue(), None

    def __del__(self) -> None:
        self._send(None)  # in case it was used outside a `with`

    def parts(self, items: int, work: float, overhead: float = 0) -> int:
        """How many threads pay off, if each costs `overhead` for results of its own."""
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
        ends, abandoned = [items * part // parts for part in range(parts + 1)], False
        if sizes is not None and parts > 1:
            sums = sizes.cumsum()
            ends[1:-1] = sums.searchsorted([sums[-1] * k / parts for k in range(1, parts)]).tolist()

        def run_part(part: int) -> None:
            for piece in slices(ends[part], ends[part + 1], work):
                if not abandoned:
                    task(part, piece.start, piece.stop)

        if parts == 1:
            return run_part(0)
        self._hire(parts)
        futures: list[Future[None]] = [Future() for _ in range(1, parts)]
        try:
            for part, future in enumerate(futures if self._threads else (), 1):
                self._send(partial(_settle, future, partial(run_part, part)))
            run_part(0)
            for part, future in enumerate(futures, 1):
                if future.cancel():  # its helper has not got a core yet, or there is none
                    run_part(part)
                    continue
                if not future.done():
                    self._done.linger(LINGER)
                _awaited(future)
        except BaseException:
            abandoned = True
            wait([future for future in futures if not future.cancel()])
            raise
        finally:
            task = _nothing  # a job that was taken over stays queued, and must not hold arrays

    def team_size(self, steps: int, work: float) -> int:
        """How many threads pay off in so many steps of this work. It is a power of two."""
        most = min(self.parts(steps, work), LARGEST_TEAM, max(1, int(work / STEP_WORK)))
        return 1 << (most.bit_length() - 1)

    @contextmanager
    def team(self, parts: int, width: int) -> Iterator[core.Team]:
        """See _kernels/team.pxi. Its helpers spin until the block ends, and cannot serve `run`.

        Inside another such block it is the same team, whose helpers need not be woken again.
        """
        if self._team is not None:
            yield self._team
            return
        team = self._team = core.Team(parts, width)
        team.waited = self._arrears
        try:
            if parts > 1:
                self._hire(parts)
                self._rest -= 1
                for part in range(1, min(parts, len(self._threads) + 1) if self._rest < 0 else 1):
                    self._send(partial(team.serve, part))
            yield team
        finally:
            team.dismiss()
            self._team = None
        if team.delegated:
            self._arrears = min(team.arrears(), core.PATIENCE)
        if team.crowded:
            self._rest, self._next_rest = self._next_rest, min(2 * self._next_rest + 1, 100)
        elif team.delegated and not self._arrears:
            self._next_rest //= 2

    def _send(self, job: Job | None) -> None:
        self._jobs.put(job)
        self._bell.ring()

    def _hire(self, parts: int) -> None:
        while len(self._threads) < min(parts, self.count) - 1:
            if (thread := _started(partial(_serve, self._jobs, self._bell, self._done))) is None:
                break
            self._threads.append(thread)
        if (seating := (core.current_core(), len(self._threads))) != self._seating:
            self._seating = seating
            keep_off(seating[0], self._threads)


def _nothing(part: int, start: int, stop: int) -> None:
    pass


def _serve(jobs: "SimpleQueue[Job | None]", bell: core.Bell, done: core.Bell) -> None:
    while (job := jobs.get()) is not None:
        job()
        del job  # it holds the caller's arrays
        bell.linger(LINGER * jobs.empty(), done)
    jobs.put(None)  # for the next thread
