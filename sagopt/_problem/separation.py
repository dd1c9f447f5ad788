"""Find a direction in which no row's loss rises and some row's falls for ever."""

import math
from collections.abc import Iterator

import numpy as np

from sagopt._arrays import Array, nonzero_lines
from sagopt._problem import questions
from sagopt._problem.curved import first_face, fits
from sagopt._problem.face import Face
from sagopt._problem.objective import LinearObjective, Sweep

TAIL = 1e-4  # a row whose derivative is this share of the null model's may be running off


def separating_columns(
    objective: LinearObjective, sweep: Sweep, step: Array | None
) -> Array | None:
    """The columns of such a direction, if one is found. It is checked on every row."""
    penalty = objective.penalty
    for direction in _candidates(objective, sweep, step):
        x = direction[:-1]
        if objective.K > 1 and penalty.bounded:  # where one class cannot fall, the others can rise
            x -= (penalty.lower > -math.inf) * x.min(axis=1, keepdims=True)
            x -= (penalty.upper < math.inf) * x.max(axis=1, keepdims=True)
        x *= penalty.loose & np.where(x > 0, penalty.upper == math.inf, penalty.lower == -math.inf)
        if not (direction.any() and np.isfinite(direction).all()):
            continue
        rows = objective.ask(questions.escape, w=sweep.w, direction=direction)
        if rows["along"] and not rows["against"]:
            return nonzero_lines(x)
    return None


def _candidates(objective: LinearObjective, sweep: Sweep, step: Array | None) -> Iterator[Array]:
    penalty = objective.penalty
    yield sweep.w.copy()

    blocked = objective.ask(questions.lone_columns)
    rises = (blocked["rising"] == 0) & ((penalty.upper == math.inf) | (objective.K > 1))
    falls = (blocked["falling"] == 0) & ((penalty.lower == -math.inf) | (objective.K > 1))
    scales = np.where(objective.column_sizes > 0, objective.column_sizes**-0.5, 0.0)
    yield np.vstack([scales * (1.0 * rises - falls), np.zeros(objective.K)])

    # What is left of w, or of the step, among the directions that move only rows on a tail.
    free = penalty.loose & penalty.smooth(sweep.w[:-1]).any(axis=1, keepdims=True)
    free = free & np.ones(objective.K, bool)
    if not fits(free):
        free = first_face(objective, sweep, thorough=False)[0]
    level = TAIL * math.sqrt(objective.null_sweep.size)
    face = Face(objective, sweep, free, np.zeros(free.shape), level)
    factor = face.factor
    for source in (sweep.w, step) if factor.flat.size else ():
        if source is not None:
            values = factor.flat @ face.inverse(source)[factor.owners]
            parts = np.abs(values) * np.sqrt(factor.sizes)
            yield face.direction(values * ((parts > 1e-13 * parts.max()) | (factor.sizes == 0)))
