"""The problem that a solver is given, and how its points are shown to the caller."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._penalty.base import Penalty
from sagopt._problem.risk import Point, Risk
from sagopt._result import Deferred


@dataclass(frozen=True, eq=False)
class Layout:
    """How the problem stands for the caller's data and coefficients."""

    x_shape: tuple[int, ...]
    total_weight: float = 1.0
    classes: Array | None = None
    kept: Array | None = None  # the caller's columns that w has, if it leaves out empty ones
    given: Penalty | None = None  # then the penalty on all the columns, at any strengths
    names: list[Any] | None = None  # of the caller's columns
    hides_intercept: bool = False  # the loss cannot see one, and w's only centres the predictions

    @cached_property
    def _held(self) -> tuple[Array, Array]:
        """The columns left out whose bounds exclude zero, and their coefficients."""
        if self.given is None or self.given.allows_zero:
            return np.zeros(0, np.int64), np.zeros((0, 1))
        x = self.given.project(np.zeros((self.x_shape[0], math.prod(self.x_shape[1:]))))
        x[self.kept] = 0
        held = np.flatnonzero(x[:, 0])
        return held, x[held]

    def constant(self, penalty: Penalty) -> float:
        """What the columns left out add to the objective."""
        if self.given is None:
            return 0.0
        return self.given.take(self._held[0]).scaled(penalty.l2, penalty.l1).value(self._held[1])

    def present(self, w: Array) -> dict[str, Any]:
        """w as the caller's `x` and `intercept`."""
        # A shift common to all classes changes nothing, so choose intercepts that sum to zero.
        intercept = float(w[-1, 0]) if w.shape[1] == 1 else w[-1] - w[-1].mean()
        intercept = 0.0 if self.hides_intercept else intercept
        if self.kept is None:
            return {"x": w[:-1].reshape(self.x_shape).copy(), "intercept": intercept}
        return {"x": Deferred(self._scattered, w[:-1].copy()), "intercept": intercept}

    def _scattered(self, kept: Array) -> Array:
        x = np.zeros((self.x_shape[0], kept.shape[1]))
        x[self.kept], x[self._held[0]] = kept, self._held[1]
        return x.reshape(self.x_shape)

    def name(self, columns: Array) -> str:
        places = columns if self.kept is None else self.kept[columns]
        numbers = [str(j) if self.names is None else repr(self.names[j]) for j in places]
        if len(numbers) == 1:
            return f"column {numbers[0]}"
        if len(numbers) > 12:
            numbers[10:] = [f"{len(numbers) - 10} more"]
        return f"columns {', '.join(numbers[:-1])} and {numbers[-1]}"


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise the risk plus the penalty.

    `null` is the null model, from which progress is measured: x as near zero as the bounds allow,
    with the best intercept and the best coefficients for the unpenalised columns. Without an
    intercept, or with bounds that exclude zero, it can be absurdly bad. Then `constant` is the best
    constant prediction, which need not be feasible, and serves only as a measure.
    """

    risk: Risk
    penalty: Penalty
    null: Point
    layout: Layout = field(default=Layout(()))
    baseline: float = 0.0  # the size of the objective before unpenalised columns were fitted
    constant: Point | None = None

    def at(self, l2: float, l1: float) -> "Problem":
        """The same data and null model under a penalty of other strengths."""
        penalty = self.penalty.scaled(l2, l1)
        return Problem(self.risk, penalty, self.null, self.layout, self.baseline, self.constant)

    def objective(self, point: Point) -> float:
        return float(point.value + self.penalty.value(point.x))

    @cached_property
    def null_value(self) -> float:
        return self.objective(self.null)

    @cached_property
    def reference(self) -> Point:
        """The null model or the constant, whichever has the smaller derivatives."""
        if self.constant is None or self.null.size <= self.constant.size:
            return self.null
        return self.constant if math.isfinite(self.constant.size) else self.null

    @cached_property
    def typical_curvature(self) -> float:
        """Of a row's loss in its prediction."""
        if (bound := self.risk.traits.curvature_bound) is not None:
            return bound
        mean = float((self.constant or self.null).intercept_hessian[0, 0])
        return mean if 0 < mean < math.inf else 1.0

    def move(self, w: Array, step: Array) -> Array:
        """w + step, exactly on any kink or bound that it was meant to reach."""
        new = w + step
        if not self.penalty.is_smooth:
            new[:-1] = self.penalty.move(w[:-1], step[:-1])
        return new

    def project(self, w: Array) -> Array:
        return np.vstack([self.penalty.project(w[:-1]), w[-1]])

    def identity(self) -> dict[str, Any]:
        return self.penalty.identity() | self.risk.identity()
