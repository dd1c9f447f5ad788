"""A loss that learns parameters theta, as a function of the predictions alone.

Theta is at its best for every u, as in variable projection (Golub and Pereyra 1973). That leaves a
convex function of u, whose Hessian is diag(h) - C S^-1 C^T. There h, C and S are the second
derivatives in u twice, in u and theta, and in theta twice.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sagopt._arrays import EPS, Array, dot, golden_fractions, largest, sample_rows
from sagopt._cached import cached_property
from sagopt._datafit.base import Traits
from sagopt._datafit.coupled import CoupledCurvature, CoupledFit
from sagopt._datafit.curvature import Curvature
from sagopt._design.base import Design
from sagopt._kernels import core
from sagopt._linalg.line_search import line_minimum
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss
from sagopt.losses._examine_theta import ThetaExamination
from sagopt.losses._theta import call, initial_theta

REMEMBERED = 4  # predictions whose theta is kept
CHANGE = 1e-5  # the part of a derivative by which it changes over a difference's step


class ThetaCurvature(CoupledCurvature):
    """`root` times its transpose is a generalised inverse of S. C may be sparse."""

    def __init__(self, h: Array, C: Any, S: Array, shift_invariant: bool) -> None:
        super().__init__(h, shift_invariant)
        self.C, self.S, self.root = C, S, inverse_root(S)

    def coupling(self, V: Array) -> Array:
        return self.C @ (self.root @ (self.root.T @ (self.C.T @ V)))

    def loadings(self, design: Design) -> Array:
        """A^T C `root`."""
        blocks = (self.root[:, k : k + 16] for k in range(0, len(self.root), 16))
        return np.hstack([design.rmatvec(self.C @ block) for block in blocks])

    def removed_gram(self, design: Design) -> Array:
        B, shift = self.loadings(design), design.rmatvec(self.shift)
        return B @ B.T - shift * shift.T

    def solve(self, r: Array) -> Array:
        """A move whose product with the Hessian is r, by Woodbury's identity."""
        inverse = 1 / np.where(self.h > 0, self.h, np.inf)
        root = inverse_root(self.S - self.C.T @ (self.C * inverse), self.S.diagonal())
        return inverse * (r + self.C @ (root @ (root.T @ (self.C.T @ (inverse * r)))))


def inverse_root(S: Array, sizes: Array | None = None) -> Array:
    """It leaves out directions whose curvature is lost against the `sizes` on the diagonal."""
    sizes = S.diagonal() if sizes is None else sizes
    scales = np.where(sizes > 0, sizes, np.inf) ** -0.5
    values, vectors = np.linalg.eigh(np.nan_to_num(S * scales * scales[:, None]))
    return scales[:, None] * vectors * np.where(values > 1e-12, values, np.inf) ** -0.5


class ProfiledFit(CoupledFit):
    """Second derivatives come from differences. Private methods take u with its offsets.

    The search for theta always begins at `start`, so that results depend on u alone.
    """

    def __init__(
        self, loss: Loss, y: Array, weights: Array | None, offsets: Array | None, pool: Pool
    ) -> None:
        super().__init__(loss, 1, y, weights, offsets, pool)
        self._known: list[tuple[Array, Array]] = []
        origin = self.with_offsets(zeros := np.zeros((self.n, 1)))[:, 0]
        self.start = initial_theta(loss, y if weights is None else y[weights > 0])
        self._settle_start(origin)
        pattern = self.unit * (1 + golden_fractions(0, self.n))[:, None]
        sums = (self.derivatives(u) for u in (zeros, pattern))
        is_invariant = all(abs(d.sum()) <= 1e-9 * np.abs(d).sum() for d in sums)
        self.traits = Traits(curvature_bound=None, separable=False, shift_invariant=is_invariant)

    def _settle_start(self, u: Array) -> None:
        """Move `start` to the best theta at u, and learn the scales there."""
        name, first = self.loss.name, self.start
        if not (self._is_in_domain(u, first) and np.isfinite(self._gradient(u, first)[1]).all()):
            raise ValueError(
                f"{name}.value and theta_derivative must be finite at initial_theta, which is "
                f"{first}, and predictions of zero."
            )
        for _ in range(2):  # the first steps may have been chosen far from where theta ends
            self._choose_steps(u, self.start)
            self.least_sizes = np.zeros(len(first))
            if not np.isfinite(theta := self._best_theta(u)).all():
                break
            self.start, self.least_sizes = theta, self._gradient(u, theta)[1]
        else:
            return
        rows = sample_rows(self.n, self.weights)
        if finding := ThetaExamination(self.loss, u[rows], self.y[rows], first).fault():
            raise ValueError(finding.text)
        raise ValueError(
            f"{name} has no best theta near initial_theta, which is {first}. The loss may fall for "
            "ever as theta moves, as when the targets are all alike or all censored, or have its "
            "least value on the edge of its domain."
        )

    # The loss, at any theta. What is returned for a row includes its weight.

    def _rows(self, method: str, u: Array, theta: Array) -> Array:
        found = call(self.loss, method, u, self.y, theta)
        if self.weights is None:
            return found
        return np.where(self.weights > 0, found.T * self.weights, 0.0).T

    def _is_in_domain(self, u: Array, theta: Array) -> bool:
        return math.isfinite(self._rows("value", u, theta).sum())

    def _theta_derivatives(self, u: Array, theta: Array) -> Any:
        return self._rows("theta_derivative", u, theta)

    def _gradient(self, u: Array, theta: Array) -> tuple[Array, Array]:
        """The summed derivatives in theta, and the sums of their sizes."""
        G = np.ascontiguousarray(self._theta_derivatives(u, theta).T)
        return G.sum(axis=1), np.abs(G).sum(axis=1)

    def _choose_steps(self, u: Array, theta: Array) -> None:
        self.u_step = _step(lambda t: self._rows("derivative", u + t, theta), 1.0)
        self.unit = self.u_step / CHANGE
        self.steps = np.ones(len(theta))
        for k, axis in enumerate(np.eye(len(theta))):
            along = partial(self._moved, u, theta, axis)
            self.steps[k] = _step(along, abs(theta[k]) or 1.0)

    def _moved(self, u: Array, theta: Array, axis: Array, t: float) -> Array:
        if not self._is_in_domain(u, moved := theta + t * axis):
            return np.full(1, np.nan)
        return self._theta_derivatives(u, moved) @ axis

    def _theta_hessian(self, u: Array, theta: Array) -> Array:
        S = np.empty((len(theta), len(theta)))
        for k, step in enumerate(np.diag(np.maximum(self.steps, 1e-7 * np.abs(theta)))):
            high, low = theta + step, theta - step
            rises = self._theta_derivatives(u, high) - self._theta_derivatives(u, low)
            S[k] = rises.sum(axis=0) / (high - low)[k]
        return (S + S.T) / 2

    def _mixed(self, u: Array, theta: Array) -> tuple[Array, Any]:
        """h and C."""
        step = np.maximum(self.u_step, 1e-7 * np.abs(u))
        high, low = u + step, u - step
        h = self._rows("derivative", high, theta) - self._rows("derivative", low, theta)
        C = self._theta_derivatives(high, theta) - self._theta_derivatives(low, theta)
        return np.maximum(h / (high - low), 0), C / (high - low)[:, None]

    # The loss at the best theta.

    def _best_theta(self, u: Array) -> Array:
        """By Newton's method, to rounding. It is NaN if that fails, so that nothing is proven."""
        theta, error = self.start, math.inf
        noise = 1e-9 + 1e3 * EPS * largest(u) / self.unit  # under which progress may end
        gradient, sizes = self._gradient(u, theta)
        for _ in range(100):
            before = error
            error = float(np.max(np.abs(gradient) / np.maximum(sizes, self.least_sizes + 1e-300)))
            if error <= 16 * EPS or before / 2 < error < noise:
                return theta
            if before > 1e-3 or error > 1e-3 * before:  # or else the last one is still right
                S = self._theta_hessian(u, theta)
                S.flat[:: len(S) + 1] += np.abs(gradient) * CHANGE / (1e3 * self.steps)
                root = inverse_root(S)
            step = -root @ (root.T @ gradient)
            if (np.abs(step) <= 4 * EPS * np.abs(theta)).all() and error < 1e-3:
                return theta
            first, (gradient, sizes) = gradient @ step, self._gradient_within(u, theta + step)
            if not first < 0:
                break
            if not 0.25 * first <= gradient @ step <= -0.1 * first and error > noise:
                slope = partial(self._theta_slope, u, theta, step)
                step *= line_minimum(slope, limit=1e30, accuracy=0.01)
                while not self._is_in_domain(u, theta + step) and step.any():
                    step *= 0.5 * (np.abs(step) > EPS * np.abs(theta))
                gradient, sizes = self._gradient(u, theta + step)
            theta = theta + step
        return theta * math.nan

    def _gradient_within(self, u: Array, theta: Array) -> tuple[Array, Array]:
        """`_gradient`, or NaN beyond the edge of the domain."""
        return self._gradient(u, theta) if self._is_in_domain(u, theta) else (theta * math.nan,) * 2

    def _theta_slope(self, u: Array, theta: Array, step: Array, t: float) -> float:
        return float(self._gradient_within(u, theta + t * step)[0] @ step)

    def theta(self, u: Array) -> Array:
        for known, theta in self._known:
            if known is u:
                return theta
        is_finite = math.isfinite(dot(u, u))
        theta = self._best_theta(self.with_offsets(u)[:, 0]) if is_finite else self.start * math.nan
        self._known = [(u, theta), *self._known[: REMEMBERED - 1]]
        return theta

    def _at_best(self, method: str, u: Array) -> Array:
        if np.isnan(theta := self.theta(u)).any():
            return np.full(self.n, math.nan)
        return self._rows(method, self.with_offsets(u)[:, 0], theta)

    def value(self, u: Array) -> float:
        return float(self._at_best("value", u).sum()) / self.n

    def derivatives(self, u: Array) -> Array:
        return self._at_best("derivative", u)[:, None]

    def mean_log_likelihood(self, u: Array) -> float | None:
        if self.loss.log_likelihood is None:
            return None
        return float(self._at_best("log_likelihood", u).mean())

    def curvature(self, u: Array, derivatives: Array) -> ThetaCurvature:
        theta, at = self.theta(u), self.with_offsets(u)[:, 0]
        theta = self.start if np.isnan(theta).any() else theta
        (h, C), S = self._mixed(at, theta), self._theta_hessian(at, theta)
        return ThetaCurvature(h[:, None], C, S, self.traits.shift_invariant)

    @cached_property
    def theta_per_shift(self) -> Array:
        """How theta follows a common shift of the predictions, if it can make up for one."""
        if not self.traits.shift_invariant:
            return np.zeros(len(self.start))
        return (self.theta(np.full((self.n, 1), self.unit)) - self.start) / self.unit

    def row_slopes(self, u: Array, V: Array, theta_moves: Array) -> Array:
        G = self._theta_derivatives(self.with_offsets(u)[:, 0], self.theta(u))
        return self.derivatives(u) * V + G @ theta_moves

    def gap(
        self,
        u: Array,
        derivatives: Array,
        curvature: Curvature,
        v: Array | None,
        scale: float,
        farthest: float,
    ) -> float:
        """The gap is at most change * move, for the move that so changes the derivatives.

        Newton's method finds that move, and what it misses by is counted.
        """
        change = (scale - 1) * derivatives + (0.0 if v is None else scale * curvature.times(v))
        move, residual = np.zeros(u.shape), change
        rounding = 1e-13 * (np.abs(derivatives) + np.abs(derivatives).mean())
        rounding += 4 * EPS * curvature.h * np.abs(self.with_offsets(u))

        def missing(step: Array, t: float = 1.0) -> Array:
            return change + derivatives - self.derivatives(u + move + t * step)

        for attempt in range(int(min(farthest, 20))):
            if attempt > 1:
                curvature = self.curvature(u + move, derivatives)
            damped: Any = self.damped(curvature, residual, self.unit)
            step = damped.solve(residual)
            bound, left = abs(dot(change, move)), abs(dot(residual, step))
            if left <= 1e-3 * bound or (np.abs(residual) <= rounding).all():
                return core.widened(bound, left) / self.n
            if not abs(dot(residual := missing(step), step)) < left / 4:
                slope = partial(_missing_slope, missing, step)
                step = step * line_minimum(slope, limit=farthest, accuracy=0.01)
                residual = missing(step)
            move = move + step
        return math.inf


def _missing_slope(missing: Callable[[Array, float], Array], step: Array, t: float) -> float:
    return -float(dot(missing(step, t), step))


def _step(derivatives: Callable[[float], Array], size: float) -> float:
    """A step over which they change by about CHANGE of themselves, starting from that of `size`."""
    step = CHANGE * size
    for _ in range(12):
        high, low = derivatives(step), derivatives(-step)
        change = np.linalg.norm(high - low) / (np.linalg.norm(high) + np.linalg.norm(low))
        if CHANGE / 3 < change < 3 * CHANGE:
            return step
        step *= 1e-2 if np.isnan(change) else min(CHANGE / (change + 1e-300), 1e3)
    return CHANGE * size
