"""Prove how far a point is from optimal. docs/certificate.md derives the bounds."""

import math
from dataclasses import dataclass

import numpy as np

from sagopt._arrays import EPS, Array, dot, shrink
from sagopt._problem.line import line_minimum
from sagopt._problem.objective import Objective, Sweep


@dataclass(frozen=True)
class Certificate:
    w: Array
    fun: float
    gap: float
    error: float  # the gap where there is one, and otherwise the size of the gradient
    target: float  # the error that counts as success
    separated: bool
    sweep: Sweep

    @property
    def met(self) -> bool:
        return bool(self.error <= self.target < math.inf) and not self.separated


def has_gap(objective: Objective) -> bool:
    return objective.l2 > 0 or (objective.l1 > 0 and objective.least_loss is not None)


def centered(objective: Objective, gradient: Array) -> Array:
    """The gradient in x for centred columns, which is an equivalent problem.

    Once b is at its best, gradient[-1] is rounding error, which a large mean would magnify.
    """
    if not objective.fit_intercept:
        return gradient[:-1]
    return gradient[:-1] - objective.center * gradient[-1]


def error_at(objective: Objective, w: Array, gradient: Array, mean_loss: float) -> float:
    """What `Certificate.error` is, if the mean loss has this gradient and value at w."""
    x, l2, l1 = w[:-1], objective.l2, objective.l1
    r = centered(objective, gradient)
    if not has_gap(objective):
        shortest = np.where(x == 0, shrink(r, l1), r + l1 * np.sign(x))
        return dot(shortest / spreads(objective), shortest)
    bound = math.inf
    if l2 > 0:
        excess = (shrink(r, l1) if l1 else r) + l2 * x
        excess *= 1 / math.sqrt(2 * l2)  # before squaring, which could underflow to a gap of zero
        bound = dot(excess, excess)
        if l1 > 0:
            bound += (l1 * np.abs(x) + np.clip(r, -l1, l1) * x).sum()
    if l1 > 0 and objective.least_loss is not None:
        t = l1 / max(l1, np.abs(r).max())
        dual = (1 - t) * (mean_loss - objective.least_loss) + l2 / 2 * dot(x, x)
        bound = min(bound, max(dual, 0.0) + np.maximum(l1 * np.abs(x) + t * r * x, 0).sum())
    return bound


def spreads(objective: Objective) -> Array:
    """Roughly each column's mean square about the centre, and never zero."""
    sizes = objective.column_sizes
    return np.where(sizes > 0, np.maximum(sizes - objective.center**2, 1e-6 * sizes), 1.0)


def gradient_target(objective: Objective, tol: float) -> float:
    """Without a gap, success is a gradient `tol` times the null model's, or lost in rounding."""
    null = objective.null_sweep
    start = error_at(objective, null.w, null.gradient, null.value)
    return max(tol**2 * start, (10 * EPS) ** 2 * objective.p * null.size) if tol else 0.0


def certify(
    objective: Objective, w: Array, tol: float, *, known: Sweep | None = None, settle: bool = True
) -> Certificate:
    """Certify w with its best intercept, or as it is if not `settle`."""
    best = objective.settled(w)
    reusable = known is not None and np.array_equal(known.w, best)
    sweep = known if known is not None and reusable else objective.sweep(best)
    error = error_at(objective, best, sweep.gradient, sweep.value)
    penalty = objective.penalty(best)
    fun = sweep.value + penalty

    excess = 0.0
    if not settle and objective.fit_intercept:
        slope = objective.intercept_terms(w)(np.zeros(objective.K))[0]
        excess = abs(slope @ (w[-1] - best[-1]))  # by convexity, at least g(w) - g(best)
    if has_gap(objective):
        error += excess
        gap, target = error, tol * _least_drop(objective, sweep, fun) if tol else 0.0
    else:
        gap, target = math.inf, gradient_target(objective, tol)
        if excess and excess > tol * _least_drop(objective, sweep, fun):
            error = math.inf
    if not settle and objective.fit_intercept:
        best, fun = w, objective.mean_loss(w) + penalty
    separated = objective.l2 == objective.l1 == 0 and objective.is_separated(sweep)
    gap = math.inf if math.isnan(gap) else gap
    return Certificate(best, float(fun), float(gap), float(error), float(target), separated, sweep)


def polish(objective: Objective, certificate: Certificate, tol: float) -> Certificate:
    """The certificate after one step of steepest descent, if that is better.

    The gap overstates an error in the stiffest direction most, and this step removes just that.
    """
    w, step = certificate.w, -certificate.sweep.gradient
    step[:-1] -= objective.l2 * w[:-1]
    step[-1] = 0
    if objective.fit_intercept:
        step[-1] = -(objective.center * step[:-1]).sum(axis=0)
    slope = objective.along(w, step)

    def total(t: float) -> float:
        return slope(t) + objective.penalty_slope(w + t * step, step)

    moved = w + line_minimum(total, limit=1 / objective.l2, accuracy=0.01) * step
    return min(certificate, certify(objective, moved, tol), key=lambda found: found.error)


def _least_drop(objective: Objective, sweep: Sweep, fun: float) -> float:
    """A lower bound on g(null) - g*, or the rounding error of g(null) if that is larger."""
    if objective.has_value:
        null = objective.null_value
        drop, rounding = null - fun - 4 * EPS * abs(null), EPS * abs(null)
        if drop > 1e3 * rounding:
            return drop
    else:
        rounding = EPS * sweep.size
    # On the way back from w to the null model the slope of g only rises, so over each half of
    # the way g gains at least half the slope at that half's start.
    w, back = sweep.w, objective.null - sweep.w
    first = dot(sweep.gradient, back) + objective.penalty_slope(w, back)
    second = objective.along(w, back)(0.5) + objective.penalty_slope(w + back / 2, back)
    return max((first + second) / 2, rounding)
