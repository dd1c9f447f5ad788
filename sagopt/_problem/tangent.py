"""The gap that one gradient proves. docs/certificate.md derives the bounds."""

import math
from typing import Any

import numpy as np

from sagopt._arrays import EPS, Array, dot, largest
from sagopt._problem.objective import LinearObjective, Objective, Sweep


def has_tangent_gap(objective: Objective) -> bool:
    """Whether that gap vanishes at the optimum."""
    penalty = objective.penalty
    return not penalty.any_loose and (
        penalty.l2 > 0 or not penalty.l1 or objective.least_loss is not None
    )


def tangent_gap(
    objective: Objective,
    x: Array,
    r: Array,
    loss: float,
    slack: float = 0.0,
    pearson: float = math.inf,
) -> float:
    """For a mean loss with this value and gradient r at x, give or take `slack` in r's norm."""
    penalty, least = objective.penalty, objective.least_loss
    if penalty.options and slack:
        errors = slack * np.sqrt(objective.column_sizes / (objective.row_size or 1.0))
        t = penalty.shrinkage(r, errors) if least is not None else 1.0
        gap = float(penalty.shares(x, t * r, t * errors).sum())
        return gap if least is None or t == 1 else gap + _shrinking(objective, t, loss, pearson)
    gap = math.inf
    if penalty.l2 or penalty.bounded or (penalty.weighted and least is None):
        gap = penalty.gap(x, r)
        if slack:
            root = slack / math.sqrt(2 * penalty.l2)
            gap = widened(gap, root * root)  # a float's power would raise where this overflows
    if penalty.l1 and least is not None:
        t = penalty.shrinkage(r, slack)
        shares = penalty.gap(x, r, t * (1 - EPS)) + (slack * math.sqrt(dot(x, x)) if slack else 0)
        gap = min(gap, _shrinking(objective, t, loss, pearson) + shares)
    return gap


def _shrinking(objective: Objective, t: float, loss: float, pearson: float) -> float:
    """What it costs to take t times the derivatives for the dual point."""
    cost = above_least(objective, loss)
    return (1 - t) * (min(cost, (1 - t) * pearson) if pearson < math.inf else cost)


def above_least(objective: Objective, loss: float) -> float:
    """At least the true mean loss less its infimum. The likeliest class is rounded against 1."""
    least = objective.least_loss or 0.0
    return max(loss - least, 0.0) + 4 * EPS * (abs(loss) + abs(least) + (objective.K > 1))


def widened(gap: float, rounding: float) -> float:
    """Gaps are squared distances, so their roots add."""
    if not gap + rounding < math.inf:
        return math.inf
    return gap + rounding + 2 * math.sqrt(max(gap, 0.0)) * math.sqrt(rounding)


def gradient_slack(objective: Objective, sweep: Sweep) -> float:
    """The norm of the rounding error in the sweep's gradient."""
    noise = objective.noise * math.sqrt(sweep.size)
    slack = noise * math.sqrt(objective.row_size)
    # Even the best intercept leaves a slope, which the L1 term's gap feels in the first order.
    if objective.l1 and objective.fit_intercept and (left := largest(sweep.gradient[-1])) > noise:
        slack += left * math.sqrt(objective.spreads.sum())
    return slack


def blur(objective: Objective, w: Array, harmless: float) -> float:
    """What rounding the predictions, or w itself, can cost. Under `harmless` it may be too high."""
    if not isinstance(objective, LinearObjective):
        return 0.0
    x, b, unit = w[:-1], w[-1], EPS * EPS / 2 * objective.typical_curvature
    rest = float(dot(b, b)) + objective.offset_size**2
    rough = unit * (objective.row_size * float(dot(x, x)) + rest)
    return float(rough if rough <= harmless else unit * (dot(objective.column_sizes * x, x) + rest))


def estimated_gap(
    objective: Objective, x: Array, r: Array, loss: float, pearson: float = math.inf
) -> float:
    """The tangent's gap where there is one. Elsewhere the fall if the columns were uncorrelated."""
    if has_tangent_gap(objective):
        return tangent_gap(objective, x, r, loss, pearson=pearson)
    penalty = objective.penalty
    at: Any = slice(None)
    mixed = penalty.weighted and (penalty.l2 or (penalty.l1 and objective.least_loss is not None))
    if mixed:  # the proof steps in the unpenalised columns, and takes the tangent in the others
        at = np.flatnonzero(penalty.loose)
        penalty = penalty.at(at)
    shortest = penalty.shortest(x[at], r[at])
    curvatures = objective.typical_curvature * objective.spreads[at] + penalty.ridge
    fall = float(dot(shortest / curvatures, shortest)) / 2
    if not mixed:
        return fall
    r = r.copy()
    r[at] -= shortest
    return fall + tangent_gap(objective, x, r, loss, pearson=pearson)
