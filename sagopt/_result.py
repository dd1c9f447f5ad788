"""What a run reports."""

import textwrap
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sagopt._summary import Summary, labels, require_covariance


class ConvergenceWarning(UserWarning):
    """A run ended without reaching its tolerance."""


# A list here takes the messages in place of warnings, for the estimators to report as one.
# `warnings.catch_warnings` would not do, because all threads share it.
held_warnings: ContextVar[list[str] | None] = ContextVar("held_warnings", default=None)


class Status(IntEnum):
    """Why a run ended. Only `CONVERGED` is a success."""

    CONVERGED = 0
    """The tolerance was met."""
    MAX_PASSES = 1
    """`max_passes` passes were run."""
    STOPPED = 2
    """The callback raised `StopIteration`."""
    ROWS_ENDED = 3
    """The array given as `sampling` was used up."""
    DIVERGED = 4
    """The iterates grew without bound, or ended worse than they began."""
    NO_MINIMIZER = 5
    """The objective keeps falling as x grows, as on separable classes with no penalty."""
    STALLED = 6
    """Rounding error, or a fault in the loss, prevents progress to the tolerance."""

    def __str__(self) -> str:
        return self.name

    def __format__(self, form: str) -> str:
        return int.__format__(self, form) if form else self.name


class Deferred(partial[Any]):
    """A field of a result that is worked out when it is first read."""


class Result(OptimizeResult):
    """An `OptimizeResult` that prints on one screen, and whose fields may be `Deferred`."""

    def __getitem__(self, name: str) -> Any:
        value: Any = dict.__getitem__(self, name)
        if isinstance(value, Deferred):
            value = self[name] = value()
        return value

    def __iter__(self) -> Iterator[str]:
        """With this overridden, `dict(result)` and `**result` go through `__getitem__`."""
        return dict.__iter__(self)

    get: Any = Mapping.get
    items: Any = Mapping.items
    values: Any = Mapping.values

    def pop(self, name: str, *default: Any) -> Any:
        self.get(name)
        return dict.pop(self, name, *default)

    def __getattribute__(self, name: str) -> Any:
        """SciPy finds a field only after a failed look-up, which takes several times as long."""
        return self[name] if name in self else dict.__getattribute__(self, name)

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the estimates, with their standard errors, tests and intervals."""
        require_covariance(self.get("_statistics"))
        errors, p = self.standard_errors, len(self.x)
        theta = [] if self.get("theta") is None else [self.theta]
        m, outputs = sum(map(len, theta)), self.classes if errors.ndim > 1 else None
        has_intercept = len(errors) > p + m
        estimates = np.concatenate([self.x, *[[self.intercept]] * has_intercept, *theta])
        names = labels(self.names, p, has_intercept, outputs, m)
        return Summary(names, estimates.T.ravel(), errors.T.ravel(), [self._statistics], level)

    def __repr__(self) -> str:
        lines = []
        for name, value in self.items():
            if name.startswith("_") or (name in ("names", "theta") and value is None):
                continue
            if isinstance(value, list):
                text = ", ".join(map(repr, value[:6])) + ", ..." * (len(value) > 6)
            elif isinstance(value, np.ndarray):
                text = np.array2string(value.ravel(), 10**6, precision=4, threshold=6, edgeitems=3)
                text += f" {value.shape}" if value.size > 6 or value.ndim > 1 else ""
            elif isinstance(value, Status):
                text = value.name
            elif isinstance(value, dict):
                text = ", ".join(value)
            else:
                text = f"{value:.10g}" if isinstance(value, float) else str(value)
            lines += textwrap.wrap(f"{name:>10}: {text}", 80, subsequent_indent=" " * 12)
        return "\n".join(lines)
