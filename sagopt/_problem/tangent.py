"""The gap that one gradient proves. docs/certificate.md derives the bounds."""

import math
from typing import Any

import numpy as np

from sagopt._arrays import EPS, Array, dot, largest
from sagopt._kernels import core
from sagopt._problem.objective import LinearObjective, Objective, Sweep

widened = core.widened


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
    fall = math.inf if least is None else above_least(objective, loss)
    if not penalty.options:
        return core.plain_gap(x, r, penalty.l2, penalty.l1, slack, fall, pearson)
    errors: Any = slack and slack * np.sqrt(objective.column_sizes / (objective.row_size or 1.0))
    t = 1.0 if least is None else penalty.shrinkage(r, errors)
    if slack:
        gap = float(penalty.shares(x, t * r, t * errors).sum())
    else:
        gap = float(penalty.shares(x, t * (1 - EPS) * r).sum())
    return gap if t == 1 else gap + core.shrinking_cost(t, fall, pearson)


def above_least(objective: Objective, loss: float) -> float:
    """At least the true mean loss less its infimum. The likeliest class is rounded against 1."""
    least = objective.least_loss or 0.0
    return max(loss - least, 0.0) + 4 * EPS * (abs(loss) + abs(least) + (objective.K > 1))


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
    x, b = w[:-1], w[-1]
    rest = float(dot(b, b))
    rough = blur_of(objective, objective.row_size * float(dot(x, x)) + rest)
    if rough <= harmless:
        return float(rough)
    return float(blur_of(objective, dot(objective.column_sizes * x, x) + rest))


def blur_of(objective: LinearObjective, squares: Any) -> Any:
    """For predictions whose terms, the offsets aside, have this mean sum of squares."""
    return EPS * EPS / 2 * objective.typical_curvature * (squares + objective.offset_size**2)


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
