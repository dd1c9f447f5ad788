"""Report unfinished fits with a warning that scikit-learn's filters and sagopt's both match."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import sklearn.exceptions
from scipy.optimize import OptimizeResult

import sagopt
from sagopt import Status

_muted = ContextVar("muted", default=False)


class ConvergenceWarning(sagopt.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """An estimator's fit ended without reaching its tolerance."""


class _MatchesWhileMuted(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _muted.get() and category is sagopt.ConvergenceWarning


class _Muted(Warning, metaclass=_MatchesWhileMuted):
    """A filter on this category acts only inside `muted`, and only in that thread."""


@contextmanager
def muted() -> Iterator[None]:
    """Hold back `minimize`'s own warning.

    `warnings.catch_warnings` is shared by all threads, so fits that overlap could leave it muted
    for good.
    """
    warnings.simplefilter("ignore", _Muted)
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def complaints(results: Iterable[OptimizeResult], tol: float) -> list[str]:
    """The messages of the results that `minimize` would have warned of."""
    as_asked = [Status.CONVERGED, Status.STOPPED, Status.ROWS_ENDED]
    if tol == 0:
        as_asked.append(Status.MAX_PASSES)
    return [result.message for result in results if result.status not in as_asked]


def warn(messages: list[str], fits: int, kind: str = "fits") -> None:
    """One warning for all of `messages`, pointing at the caller of `fit`."""
    if messages:
        count = f"{len(messages)} of {fits} {kind} fell short. The first: " if fits > 1 else ""
        warnings.warn(count + messages[0], ConvergenceWarning, stacklevel=4)
