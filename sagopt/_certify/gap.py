"""The duality gap at the rescaled gradient, and a free estimate of it.

The dual point is t times the rows' derivatives, where t <= 1 is what the penalty needs to make it
feasible (Fercoq, Gramfort and Salmon 2015). The gap is the datafit's part plus the penalty's.
"""

import math

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._certify import reductions
from sagopt._certify.rounding import above_infimum, gradient_error
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point


def gradient_gap(problem: Problem, point: Point, target: float) -> float:
    """It tries no harder once `target` is met."""
    penalty, risk, gap = problem.penalty, problem.risk, math.inf
    error = gradient_error(problem, point)
    for t, part in penalty.gaps(point.x, point.reduced_gradient, error, risk.columns):
        if part < gap and not gap <= target:
            gap = min(gap, part + rescaling_gap(point, t, None, 0.0, target - part))
    if risk.infimum is not None and not gap <= target:  # the dual point zero
        gap = min(gap, above_infimum(point) + penalty.value(point.x))
    return gap


def rescaling_gap(point: Point, t: float, step: Array | None, gap: float, enough: float) -> float:
    """The datafit's part at t times the dual point of a `step`, where that part is `gap`."""
    if t == 1:
        return gap
    risk = point.risk
    chord = t * gap + (1 - t) * above_infimum(point)  # the gap is convex in the dual point
    if risk.traits.least_squares and step is None:
        return min(chord, (1 - t) ** 2 * point.value)
    hopeless = risk.is_remote and enough < 0 and chord < math.inf
    if t == 0 or chord <= enough or hopeless or not isinstance(risk, LinearRisk):
        return chord
    return min(chord, risk.reduce(reductions.rescaled_gap, point, step=step, scale=t)["gap"])


def estimate_gap(problem: Problem, x: Array, r: Array, size: float | None = None) -> float:
    """The gap, were r the reduced gradient at x and `size` the mean squared derivative.

    A column that no penalty constrains has no such gap. It counts with its Newton decrement, as if
    the columns were uncorrelated.
    """
    penalty, columns, estimate = problem.penalty, problem.risk.columns, 0.0
    if penalty.any_unconstrained:
        mixed = bool(penalty.l2 or penalty.l1)
        at = np.flatnonzero(penalty.unconstrained) if mixed else slice(None)
        part = penalty.take(at)
        g = part.min_subgradient(x[at], r[at])
        estimate = float(dot(g / columns.variances[at], g)) / (2 * problem.typical_curvature)
        if not mixed:
            return estimate
        r = r.copy()
        r[at] -= g
    least = math.inf
    for t, gap in penalty.gaps(x, r, 0.0, columns):
        if t < 1:
            size = problem.reference.size if size is None else size
            gap += (1 - t) ** 2 * size / problem.typical_curvature
        least = min(gap, least)
    return estimate + least


def estimate_at(problem: Problem, point: Point) -> float:
    return estimate_gap(problem, point.x, point.reduced_gradient, point.size)
