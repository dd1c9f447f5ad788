"""Find a direction of recession: one in which no row's loss rises and some row's falls for ever."""

import math
from collections.abc import Iterator

import numpy as np

from sagopt._arrays import Array, nonzero_lines
from sagopt._certify import reductions
from sagopt._certify.face import Face, choose_face, fits
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point

TAIL = 1e-4  # a row whose derivative is this part of the null model's may be running off


def separating_columns(problem: Problem, point: Point, step: Array | None) -> Array | None:
    """The columns of such a direction, if one is found. It is checked on every row."""
    risk = problem.risk
    assert isinstance(risk, LinearRisk)
    for direction in _candidates(problem, risk, point, step):
        direction[:-1] = problem.penalty.recede(direction[:-1])
        if not (direction.any() and np.isfinite(direction).all()):
            continue
        rows = risk.reduce(reductions.escape, point, direction=direction)
        if rows["along"] and not rows["against"]:
            return nonzero_lines(direction[:-1])
    return None


def _candidates(
    problem: Problem, risk: LinearRisk, point: Point, step: Array | None
) -> Iterator[Array]:
    penalty, squares = problem.penalty, risk.columns.mean_squares
    yield point.w.copy()

    blocking = risk.reduce(reductions.blocking_rows, point)
    rises, falls = 1.0 * (blocking["rising"] == 0), -1.0 * (blocking["falling"] == 0)
    signs = rises + falls if risk.K > 1 else penalty.recede(rises) + penalty.recede(falls)
    yield np.vstack([np.where(squares > 0, squares**-0.5, 0.0) * signs, np.zeros(risk.K)])

    # What is left of w, or of the step, among the directions that move only rows on a tail.
    free = penalty.unconstrained & penalty.free_set(point.x).any(axis=1, keepdims=True)
    free = free & np.ones(risk.K, bool)
    if not fits(free):
        free = choose_face(problem, point, thorough=False)[0]
    face = Face(problem, point, free, np.zeros(free.shape), TAIL * math.sqrt(problem.null.size))
    factor = face.factor
    for source in (point.w, step) if factor.null.size else ():
        if source is not None:
            values = factor.null @ face.inverse(source)[factor.owners]
            parts = np.abs(values) * np.sqrt(factor.sizes)
            yield face.direction(values * ((parts > 1e-13 * parts.max()) | (factor.sizes == 0)))
