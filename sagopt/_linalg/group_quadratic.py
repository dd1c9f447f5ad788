"""Minimise a quadratic with an explicit Hessian, plus a sum of the norms of groups of entries.

A norm |z| is the least of |z|^2 / 2t + t / 2 over t >= 0 (Bach and others 2012, section 5).
For a t for each group, the rest is a ridge regression. Its minimum is a smooth convex
function of t, which Newton's method minimises under the bounds t >= 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from sagopt._arrays import EPS, Array, dot
from sagopt._linalg.dense import cholesky, product
from sagopt._linalg.factor import WELL_CONDITIONED
from sagopt._linalg.quadratic import Quadratic

FORCING = 1e-2  # the part of the first error in the optimality conditions that may be left
LONGEST = 50  # Newton steps


class Ridge(NamedTuple):
    """The solution at some t."""

    t: Array
    step: Array
    value: float
    rounding: float  # of the value
    dual: Array  # minus the quadratic's gradient, over the weights. At the optimum z = t * dual
    norms: Array  # of each group's part of that, which at the optimum are 1, or less where t = 0
    active: Array  # the entries that are not held at zero
    factor: Array  # of their Hessian
    ill_conditioned: bool

    @property
    def error(self) -> float:
        return float(np.where(self.t > 0, np.abs(self.norms - 1), self.norms - 1).max(initial=0))


class GroupQuadratic:
    """The Hessian is H, and the `gradient` is at x. The norms are those of z = weights * x."""

    def __init__(self, H: Array, x: Array, gradient: Array, weights: Array, groups: Array) -> None:
        self.H, self.x, self.gradient, self.weights, self.groups = H, x, gradient, weights, groups
        self.inverses = 1 / np.where(weights > 0, weights, np.inf)

    def minimize(self) -> tuple[Array, bool]:
        """The step from x, and whether H is too ill-conditioned for it to be accurate."""
        here = self._ridge(self._norms(self.weights * self.x))
        goal = max(FORCING * min(here.error, 1.0), 16 * EPS)
        for _ in range(LONGEST):
            if not here.error > goal or (there := self._search(here, self._newton(here))) is None:
                break
            here = there
        return here.step, here.ill_conditioned

    def _norms(self, a: Array) -> Array:
        return np.sqrt(np.bincount(self.groups, a * a))

    def _search(self, here: Ridge, move: Array) -> Ridge | None:
        """Halve the move until the value falls or, if rounding hides that, the error does."""
        for length in 0.5 ** np.arange(30):
            there = self._ridge(np.maximum(here.t + length * move, 0))
            if abs(there.value - here.value) <= here.rounding:
                return there if there.error < here.error / 2 else None
            if there.value < here.value:
                return there
        return None

    def _ridge(self, t: Array) -> Ridge:
        x, weights, own = self.x, self.weights, t[self.groups]
        is_active = (own > 0) | (weights == 0)
        active, ratios = np.flatnonzero(is_active), weights / np.where(own > 0, own, np.inf)
        ridges, step = weights * ratios, np.where(is_active, 0.0, -x)
        slopes = self.gradient + self._times(step) if step.any() else self.gradient
        A = self.H.take(active, axis=0).take(active, axis=1)
        A.flat[:: len(A) + 1] += ridges[active]
        factor, inflated = cholesky(A) if active.size else (A, False)
        if active.size:
            step[active] = lapack.dpotrs(factor, -(slopes + ridges * x)[active], lower=True)[0]
        slopes = self.gradient + self._times(step)
        dual = np.where(is_active, ratios * (x + step), -slopes * self.inverses)
        norms = self._norms(dual)
        terms = dot(step, self.gradient + slopes) / 2, dot(t, 1 + norms * norms) / 2
        flat = inflated or bool((factor.diagonal() ** 2 < WELL_CONDITIONED * A.diagonal()).any())
        rounding = 8 * EPS * (abs(terms[0]) + terms[1])
        return Ridge(t, step, sum(terms), rounding, dual, norms, active, factor, flat)

    def _times(self, v: Array) -> Array:
        return blas.dsymv(1.0, self.H.T, v)

    def _newton(self, at: Ridge) -> Array:
        """The move in t. Its Hessian is scaled to make it Newton's for 1 / norm = 1.

        That equation is nearly linear in t (Moré and Sorensen 1983).
        """
        live = np.flatnonzero((at.t > 0) | (at.norms > 1))
        t, norms, is_out = at.t[live], at.norms[live], at.t[live] == 0
        scales = np.sqrt((1 + norms) / 2) / np.where(norms > 0, norms, np.inf)
        U = np.where(self.groups[:, None] == live, (at.dual * self.inverses)[:, None] * scales, 0.0)
        HU = product(self.H, U)
        M = product(U.T, HU)
        if at.active.size:
            # The Hessian is U^T (H - H A^-1 H) U, and H - A is diagonal, so nothing need cancel.
            solved = lapack.dpotrs(at.factor, HU[at.active], lower=True)[0]
            ridged = U * self.weights[:, None] ** 2 / np.where(is_out, np.inf, t)
            inner = product(solved.T, np.where(is_out, HU, ridged)[at.active])
            least = 1e-14 * M.diagonal()
            M = np.where(is_out, np.where(is_out[:, None], M - inner, inner.T), inner)
            M = (M + M.T) / 2
            M.flat[:: len(M) + 1] = np.maximum(M.diagonal(), least * is_out)
        M.flat[:: len(M) + 1] += 1e-12 / np.where(is_out, np.inf, t)
        move, table = np.zeros(len(at.t)), np.tile([0, 0, 0, np.inf], (len(live), 1))
        move[live] = Quadratic(M).minimize(t, (1 - norms**2) / 2, table, smooth=False)[0]
        return move
