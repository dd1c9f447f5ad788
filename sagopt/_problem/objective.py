"""What the pass loop and the certificate need of any problem."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from sagopt._arrays import EPS, Array, dot, largest, nonzero_lines
from sagopt._cached import cached_property
from sagopt._problem.intercept import InterceptTerms, best_shift
from sagopt._problem.penalty import Penalty

CANCELLATION = 1e3  # sums that lose more than this factor to cancellation are taken with care


@dataclass
class Sweep:
    """The mean loss at `w`, without the penalty, from one visit to every row."""

    w: Array
    _value: float | Callable[[], float]  # most of Newton's steps never ask for it
    gradient: Array
    size: float  # the mean squared derivative, which sets the rounding error of the gradient
    # The gradient in x for centred columns, which is an equivalent problem. Once b is at its
    # best, gradient[-1] is rounding error, which a large mean would magnify in gradient[:-1].
    pull: Array
    # As asked for: the Hessian's diagonal, shaped like w, or the Hessian about `gram_center` in
    # the form that _kernels/models.pxi describes.
    curvature: Array | None = None
    slopes: Array | None = field(default=None, repr=False)  # the rows' derivatives, if in memory
    pearson: float | None = None  # Pearson's statistic, once it is known

    @property
    def value(self) -> float:
        """NaN if the loss has no `value`."""
        if callable(self._value):
            self._value = self._value()
        return self._value


class Objective:
    """A mean of convex losses, plus a penalty. As an ABC it would make `isinstance` slow."""

    n: int
    p: int
    K: int = 1
    penalty: Penalty
    fit_intercept: bool = False
    classes: Array | None = None
    x_shape: tuple[int, ...]
    kept: Array | None = None  # the caller's columns that w stands for, if not all
    given: Penalty  # the penalty on all the caller's columns
    has_value: bool
    quadratic: bool = False
    attains_minimum: bool = False  # known to, even with no penalty
    bare: float = 0.0  # the size of the objective before the null model fits unpenalised columns
    n_passes: float = 0.0  # rows visited over n
    fits: int = 1  # the penalties of a path, which share a Hessian
    last_settled: Array | None = None  # what `settled` last returned

    @abstractmethod
    def sweep(self, w: Array, curvature: str | None = None, floor: float = 0.0) -> Sweep:
        """`curvature` is None, "diagonal" or "full". No row's counts as less than `floor`."""

    @abstractmethod
    def mean_loss(self, w: Array) -> float:
        """The value that `sweep` would give. It is not counted in `n_passes`."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """JSON values that tell this problem from others, to match states with."""

    @property
    def l2(self) -> float:
        return self.penalty.l2

    @property
    def l1(self) -> float:
        return self.penalty.l1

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
    def column_sizes(self) -> Array:
        """Each column's weighted mean square, as a column."""
        return np.ones((self.p, 1))

    @cached_property
    def row_size(self) -> float:
        """The sum of `column_sizes`, if that can be had without a pass."""
        return float(self.column_sizes.sum())

    @cached_property
    def spreads(self) -> Array:
        """Roughly each column's mean square about the centre, and never zero."""
        sizes = self.column_sizes
        spreads = sizes - self.center**2
        return np.where(spreads > 1e-12 * sizes, spreads, np.where(sizes > 0, 1e-12 * sizes, 1.0))

    @cached_property
    def least_loss(self) -> float | None:
        """A lower bound on the mean loss, if one is known."""
        return None

    @cached_property
    def typical_curvature(self) -> float:
        """Of a row's loss in its prediction."""
        return 1.0

    @cached_property
    def noise(self) -> float:
        """The rounding error of a sum over the rows, relative to the size of its terms."""
        return EPS * (2 + math.sqrt(self.n) / 8)

    def centered(self, gradient: Array) -> Array:
        """`Sweep.pull`, for a gradient that is only an estimate."""
        if not self.fit_intercept:
            return gradient[:-1]
        shift = self.center * gradient[-1]
        return np.subtract(gradient[:-1], shift, out=shift)

    def at_center(self, x: Array) -> Array:
        """The centre's predictions, without waking BLAS's threads."""
        return np.einsum("j,jk->k", self.center[:, 0], x)

    def pearson(self, sweep: Sweep) -> float:
        """A c such that shrinking the derivatives by t adds at most (1 - t)^2 c to the gap."""
        return sweep.value if self.quadratic else math.inf

    def with_penalty(self, penalty: Penalty) -> Self:
        """The same data under another penalty. What was measured of it is kept.

        That includes the null model, so once that is known only l2 and l1 may change.
        """
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()
        other.given, other.n_passes = penalty, 0.0
        other.penalty = penalty if self.kept is None else penalty.at(self.kept)
        return other

    def slope(self, w: Array, direction: Array) -> float:
        """The penalty's one-sided slope at w."""
        return self.penalty.slope(w[:-1], direction[:-1])

    def total(self, w: Array, mean_loss: float) -> float:
        """The objective as the caller counts it, with the columns that w leaves out."""
        if self.kept is None or not self.given.bounded:
            return float(mean_loss + self.penalty.value(w[:-1]))
        return float(mean_loss + self.given.value(self._whole(w)))

    def zeros(self) -> Array:
        return np.zeros((self.p + 1, self.K))

    def feasible(self, w: Array) -> Array:
        return np.vstack([self.penalty.project(w[:-1]), w[-1]]) if self.penalty.bounded else w

    def penalty_landing(self, w: Array, step: Array) -> Array:
        """w + step, exactly on any kink or bound that it was meant to reach."""
        new = w + step
        if self.penalty.kinked:
            moved = nonzero_lines(step[:-1])
            x, rounding, penalty = new[moved], 4 * EPS * np.abs(step[moved]), self.penalty.at(moved)
            x[np.abs(x) < rounding] = 0
            for bound in (penalty.lower, penalty.upper) if penalty.bounded else ():
                np.copyto(x, bound, where=np.abs(x - bound) < rounding)
            new[moved] = x
            if self.K > 1:
                self.penalty.level(new[:-1])
        return self.feasible(new)

    def settled(self, w: Array) -> Array:
        """w with the intercept that is best for its x."""
        if not self.fit_intercept:
            return w
        best = w.copy()
        for _ in range(30):
            shift = best_shift(self.intercept_terms(best), best[-1])
            best[-1] += shift
            # Coming from far away, the sum cancels and leaves mostly the rounding of the old b.
            if not largest(shift) > 1e4 * (1 + largest(best[-1])):
                break
        self.last_settled = best
        return best

    @cached_property
    def null(self) -> Array:
        """The null model: x as near zero as the bounds allow, and its best intercept.

        If some columns are unpenalised, _run/null.py fits those too.
        """
        return self.settled(self.feasible(self.zeros()))

    @cached_property
    def null_loss(self) -> float:
        return self.mean_loss(self.null)

    @property
    def null_value(self) -> float:
        if not self.penalty.bounded:
            return self.null_loss
        return self.total(self.null, self.null_loss)

    @cached_property
    def null_sweep(self) -> Sweep:
        return self.sweep(self.null)

    def _whole(self, w: Array) -> Array:
        if self.kept is None:
            return w[:-1]
        x = self.given.project(np.zeros((self.x_shape[0], self.K)))
        x[self.kept] = w[:-1]
        return x

    def present(self, w: Array, copy: bool = True) -> dict[str, Any]:
        """w as the caller's `x` and `intercept`."""
        # A shift common to all classes changes nothing, so choose intercepts that sum to zero.
        intercept = float(w[-1, 0]) if self.K == 1 else w[-1] - w[-1].mean()
        x = self._whole(w).reshape(self.x_shape)
        return {"x": x.copy() if copy and self.kept is None else x, "intercept": intercept}


Answer = dict[str, Any]  # means over the rows, so that the answers for parts of the data add up


class LinearObjective(Objective):
    """The losses are functions of the predictions X x + b."""

    offset_size: float = 0.0  # the root mean square of the offsets

    @abstractmethod
    def ask(self, question: Callable[..., Answer], **arguments: Any) -> Answer:
        """The answer to a function from questions.py, at the cost of a pass."""

    @cached_property
    def gram_center(self) -> Array:
        """The vector taken off each row before it enters a Hessian."""
        return np.zeros(self.p)

    @cached_property
    def far(self) -> Array:
        """`gram_center` in the columns that it would take three digits or more from, else zero."""
        center = self.gram_center
        return center * (center**2 > (1 - CANCELLATION**-2) * self.column_sizes[:, 0])

    @cached_property
    def has_far(self) -> bool:
        return bool(self.far.any())
