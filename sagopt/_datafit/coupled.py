"""Datafits that are no sum over the rows. Their Hessian is a diagonal less a coupling."""

import copy
from abc import abstractmethod

import numpy as np

from sagopt._arrays import Array, dot, largest
from sagopt._cached import cached_property
from sagopt._datafit.base import Datafit
from sagopt._datafit.curvature import Curvature
from sagopt._design.base import Design

BLOCK = 2**19  # entries in the predictions of several directions that are taken at once
FAR = 1e6  # units, at which a direction's slope tells whether the loss falls for ever


class CoupledCurvature(Curvature):
    """diag(h) less a positive semidefinite coupling, so that diag(h) is an upper bound.

    If the loss cannot see a common shift, that direction is given the curvature of diag(h). The
    intercept then only centres the columns, and every other step is as it would be without it.
    """

    is_separable = False

    def __init__(self, h: Array, shift_invariant: bool) -> None:
        super().__init__(h)
        self.shift = h / np.sqrt(h.sum() + 1e-300) * shift_invariant

    @abstractmethod
    def coupling(self, V: Array) -> Array:
        """Its product with each column of V."""

    def removed(self, V: Array) -> Array:
        """diag(h) less the curvature, times each column of V."""
        out = self.coupling(V)
        out -= self.shift * np.einsum("i,ik->k", self.shift[:, 0], V)
        return out

    def times(self, v: Array) -> Array:
        V = np.ascontiguousarray(v.reshape(-1, len(self.h)).T)
        return self.h * v - self.removed(V).T.reshape(v.shape)

    def mean(self) -> Array:
        return np.maximum(self.times(np.ones(self.h.shape)).mean(axis=0, keepdims=True), 0)

    def hessian(self, design: Design) -> Array:
        H = super().hessian(design)
        H -= self.removed_gram(design) * (1 / design.n)
        return H

    def removed_gram(self, design: Design) -> Array:
        """A^T `removed`(A), some columns at a time."""
        size, width = design.p + 1, max(BLOCK // design.n, 8)
        blocks = (np.eye(size, min(width, size - j), -j) for j in range(0, size, width))
        G = np.hstack([design.rmatvec(self.removed(design.matvec(E))) for E in blocks])
        return (G + G.T) / 2


class CoupledFit(Datafit):
    def damped(self, curvature: Curvature, derivatives: Array, radius: float) -> Curvature:
        damped = copy.copy(curvature)
        damped.h = np.maximum(curvature.h, np.abs(derivatives) / radius)
        return damped

    @abstractmethod
    def row_slopes(self, u: Array, V: Array, theta_moves: Array) -> Array:
        """Each row's part in the summed loss's slope, along the columns of V and of the moves."""

    @abstractmethod
    def mean_log_likelihood(self, u: Array) -> float | None:
        """None if the loss states none."""

    def recession(self) -> Array:
        return np.zeros((self.n, 1))  # no row's own move tells

    def may_recede(self) -> bool:
        return True

    def escape(self, v: Array) -> Array:
        """A convex function that still falls far out has fallen all the way there."""
        counted = self.unit_curvature.h > 0
        size = float(np.ptp(v[counted])) if self.traits.shift_invariant else largest(v[counted])
        if not size > 1e-9 * largest(v[counted]):
            return np.zeros(v.shape)
        direction = (v - v[counted].mean() * self.traits.shift_invariant) / size
        rounding = 1e-6 * np.abs(self._first_derivatives).mean()
        falls = dot(self._first_derivatives, direction) < -rounding
        falls = falls and dot(self.derivatives(FAR * self.unit * direction), direction) < rounding
        return np.full(v.shape, size if falls else -size)

    @cached_property
    def _first_derivatives(self) -> Array:
        return self.derivatives(np.zeros((self.n, 1)))

    def indicator(self, counted: Array) -> Curvature:
        return Curvature(self.unit_curvature.h * counted)
