"""The Gram form of least squares: values and gradients from the Hessian, with no pass over X.

This is glmnet's covariance update (Friedman, Hastie and Tibshirani 2010).
"""

import math
from typing import Any

import numpy as np

from sagopt._arrays import CANCELLATION, Array, dot
from sagopt._problem.local import LocalPoint, LocalRisk
from sagopt._problem.risk import Point, Segment


class GramRisk(LocalRisk):
    """The risk as a quadratic about an `anchor` that was measured on the rows."""

    def __init__(self, risk: LocalRisk, anchor: Point) -> None:
        super().__init__(risk.design, risk.datafit, risk.meter)
        self.plain, self.anchor, self.H = risk, anchor, risk.design.gram
        self.norms = np.sqrt(np.abs(self.H.diagonal()))

    def evaluate(self, w: Array, radius: float | None = None) -> LocalPoint:
        """If too much cancels, it reads the rows after all."""
        anchor, step = self.anchor, self.design.to_centered(w - self.anchor.w)
        gradient = anchor.gradient + np.einsum("ij,jk->ik", self.H, step)
        value = anchor.value + dot(step, anchor.gradient + gradient) / 2
        terms = dot(self.norms, np.abs(step))
        if not anchor.value + terms**2 < CANCELLATION * value:
            return self.plain.evaluate(w)
        # The terms of a Hessian's sums can be all alike, and then their roundings do not cancel.
        scale = math.sqrt(anchor.size) + math.sqrt(self.n) * terms
        return PrecomputedPoint(self, w, value, gradient, scale**2)


class PrecomputedPoint(LocalPoint):
    """A point of least squares whose sums came some quicker way. Its rows are read if need be."""

    def __init__(self, risk: LocalRisk, w: Array, value: Any, gradient: Array, size: Any) -> None:
        super().__init__(risk, w, value=float(value), gradient=gradient, size=float(size))
        self.intercept_gradient = gradient[-1], math.sqrt(size)

    intercept_hessian = np.ones((1, 1))

    def with_intercept(self, b: Array) -> LocalPoint:
        w, shift = np.vstack([self.x, b]), float(b[0] - self.w[-1, 0])
        if not shift * shift <= self.value:  # then the new value might be lost in cancellation
            return self.risk.evaluate(w)
        value = self.value + shift * (self.gradient[-1, 0] + shift / 2)
        gradient = self.gradient + shift * self.risk.design.mean_row
        return PrecomputedPoint(self.risk, w, value, gradient, self.size)

    def along(self, step: Array, end: Point | None = None) -> Segment:  # type: ignore[override]
        return Segment(self, step, end)

    def from_rows(self) -> LocalPoint:
        return LocalPoint(self.risk, self.w)
