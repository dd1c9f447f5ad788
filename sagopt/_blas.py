"""Keep BLAS's threads out of the way of a fit's own.

After each call, however short, they spin for a while, and take the cores that the fit needs. The
limit holds for the whole process, so it lasts from the first fit that asks until the last one ends.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import RLock

from threadpoolctl import LibController, ThreadpoolController

_lock = RLock()
_holds = 0
_original: list[int] = []  # each library's threads, while they are held


@cache
def _libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _apply(holds: int) -> None:
    global _holds
    with _lock:
        _holds += holds
        if _holds > 0 and not _original:
            _original[:] = [library.num_threads for library in _libraries()]
            for library in _libraries():
                library.set_num_threads(1)
        elif _holds <= 0 and _original:
            for library, count in zip(_libraries(), _original, strict=True):
                library.set_num_threads(count)
            _original.clear()


def hold() -> None:
    _apply(1)


def release() -> None:
    _apply(-1)


@contextmanager
def lent() -> Iterator[None]:
    """For long calls to NumPy's BLAS. SciPy may have another, whose threads would fight these."""
    release()
    try:
        yield
    finally:
        hold()
