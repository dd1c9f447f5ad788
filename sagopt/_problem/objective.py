"""What the pass loop and the certificate need of any problem."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._problem.intercept import InterceptTerms, best_shift


@dataclass(frozen=True)
class Sweep:
    """The mean loss at `w`, without the penalty, from one visit to every row."""

    w: Array
    value: float  # NaN if the loss has no `value`
    gradient: Array
    size: float  # the mean squared derivative, which sets the rounding error of the gradient
    # As asked for: the Hessian's diagonal, shaped like w, or the Hessian about `gram_center` in
    # the form that _kernels/models.pxi describes.
    curvature: Array | None = None


class Objective(ABC):
    """A mean of convex losses, plus (l2/2) |x|^2 + l1 |x|_1."""

    n: int
    p: int
    K: int = 1
    l2: float
    l1: float = 0.0
    fit_intercept: bool = False
    classes: Array | None = None
    x_shape: tuple[int, ...]
    kept: Array | None = None  # the caller's columns that w stands for, if not all
    has_value: bool
    attains_minimum: bool = False  # known to, even with no penalty
    n_passes: float = 0.0  # rows visited over n

    @abstractmethod
    def sweep(self, w: Array, curvature: str | None = None, floor: float = 0.0) -> Sweep:
        """`curvature` is None, "diagonal" or "full". No row's counts as less than `floor`."""

    @abstractmethod
    def mean_loss(self, w: Array) -> float:
        """The value that `sweep` would give. It is not counted in `n_passes`."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """JSON values that tell this problem from others, to match states with."""

    def along(self, w: Array, direction: Array) -> Callable[[float], float]:
        """The slope of the mean loss at w + t * direction, as a function of t."""
        return lambda t: dot(self.sweep(w + t * direction).gradient, direction)

    def intercept_terms(self, w: Array) -> InterceptTerms:
        """The mean loss's dependence on a shift of the intercept from w."""
        raise NotImplementedError

    @cached_property
    def center(self) -> Array:
        """Roughly the mean row, as a column, if there is an intercept to absorb it; else zeros."""
        return np.zeros((self.p, 1))

    @cached_property
    def gram_center(self) -> Array:
        """The vector taken off each row before it enters a Hessian."""
        return np.zeros(self.p)

    @cached_property
    def column_sizes(self) -> Array:
        """Each column's weighted mean square, as a column."""
        return np.ones((self.p, 1))

    @cached_property
    def least_loss(self) -> float | None:
        """A lower bound on the mean loss, if one is known."""
        return None

    def is_separated(self, sweep: Sweep) -> bool:
        """Whether the sweep proves that scaling w up lowers the loss for ever."""
        return False

    def with_penalty(self, l2: float, l1: float) -> Self:
        """The same data under another penalty. What was measured of it is kept."""
        other = copy.copy(self)
        other.l2, other.l1, other.n_passes = l2, l1, 0.0
        return other

    def penalty(self, w: Array) -> float:
        x = w[:-1]
        return self.l2 / 2 * dot(x, x) + (self.l1 * np.abs(x).sum() if self.l1 else 0.0)

    def penalty_slope(self, w: Array, direction: Array) -> float:
        """The penalty's one-sided slope at w."""
        x, s = w[:-1], direction[:-1]
        kinked = np.where(x == 0, np.abs(s), np.sign(x) * s).sum() if self.l1 else 0.0
        return self.l2 * dot(x, s) + self.l1 * kinked

    def zeros(self) -> Array:
        return np.zeros((self.p + 1, self.K))

    def settled(self, w: Array) -> Array:
        """w with the intercept that is best for its x."""
        if not self.fit_intercept:
            return w
        best = w.copy()
        for _ in range(30):
            shift = best_shift(self.intercept_terms(best), best[-1])
            best[-1] += shift
            # Coming from far away, the sum cancels and leaves mostly the rounding of the old b.
            if not np.abs(shift).max() > 1e4 * (1 + np.abs(best[-1]).max()):
                break
        return best

    @cached_property
    def null(self) -> Array:
        """The null model: x = 0 and its best intercept."""
        return self.settled(self.zeros())

    @cached_property
    def null_value(self) -> float:
        return self.mean_loss(self.null)

    @cached_property
    def null_sweep(self) -> Sweep:
        return self.sweep(self.null)

    def present(self, w: Array) -> dict[str, Any]:
        """w as the caller's `x` and `intercept`."""
        x = np.zeros(self.x_shape)
        x.reshape(-1, self.K)[slice(None) if self.kept is None else self.kept] = w[:-1]
        # A shift common to all classes changes nothing, so choose intercepts that sum to zero.
        return {"x": x, "intercept": float(w[-1, 0]) if self.K == 1 else w[-1] - w[-1].mean()}
