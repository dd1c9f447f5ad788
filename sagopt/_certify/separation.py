"""Find a direction of recession: one in which no row's loss rises and some row's falls for ever."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from sagopt._arrays import Array, nonzero_lines
from sagopt._certify import reductions
from sagopt._certify.face import Face, choose_face, fits
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point

TAIL = 1e-4  # a row whose derivative is this part of the null model's may be running off


def intercept_diverges(problem: Problem) -> bool:
    """Whether the intercept alone is such a direction, as when every count is zero."""
    risk = problem.risk
    if not (isinstance(risk, LinearRisk) and risk.columns.fit_intercept and risk.K == 1):
        return False
    if risk.traits.least_squares:
        return False
    gradient, scale = problem.null.intercept_gradient
    if abs(gradient[0]) < scale / 2 or not risk.may_recede:  # the rows' derivatives balance
        return False
    origin, direction = risk.evaluate(risk.zeros()), risk.zeros()
    direction[-1] = -np.sign(origin.intercept_gradient[0] + gradient) or np.sign(problem.null.w[-1])
    rows = risk.reduce(reductions.escape, origin, direction=direction)
    return bool(rows["along"] and not rows["against"])


def separating_columns(problem: Problem, point: Point, step: Array | None) -> Array | None:
    """The columns of such a direction, if one is found. It is checked on every row."""
    risk = problem.risk
    assert isinstance(risk, LinearRisk)
    for direction in _candidates(problem, risk, point, step):
        direction[:-1] = problem.penalty.recede(direction[:-1])
        if not (direction.any() and np.isfinite(direction).all()):
            continue
        if not risk.traits.separable:  # its test is not exact, and would pass what is only noise
            parts = np.abs(direction[:-1]) * np.sqrt(risk.columns.variances)
            direction[:-1] *= parts > 1e-6 * parts.max()
        rows = risk.reduce(reductions.escape, point, direction=direction)
        if rows["along"] and not rows["against"]:
            return nonzero_lines(direction[:-1])
    return None


def _candidates(
    problem: Problem, risk: LinearRisk, point: Point, step: Array | None
) -> Iterator[Array]:
    penalty, squares = problem.penalty, risk.columns.mean_squares
    yield point.w.copy()
    if step is not None and not risk.traits.separable:  # all else has converged, and this has not
        yield step.copy()

    blocking = risk.reduce(reductions.blocking_rows, point)
    rises, falls = 1.0 * (blocking["rising"] == 0), -1.0 * (blocking["falling"] == 0)
    signs = rises + falls if risk.K > 1 else penalty.recede(rises) + penalty.recede(falls)
    yield np.vstack([np.where(squares > 0, squares**-0.5, 0.0) * signs, np.zeros(risk.K)])

    # What is left of w, or of the step, among the directions that move only rows on a tail.
    free = penalty.unconstrained & np.ones((risk.p, risk.K), bool)
    if risk.K > 1 or not fits(free):
        free &= penalty.free_set(point.x).any(axis=1, keepdims=True)
    if not fits(free):
        free = choose_face(problem, point, thorough=False)[0]
    level = TAIL * math.sqrt(problem.reference.size)
    yield from _flat_parts(Face(problem, point, free, np.zeros(free.shape), level), step)
    if not risk.traits.separable:  # there a row's own derivative need not tell of a tail
        yield from _flat_parts(Face(problem, point, free, np.zeros(free.shape)), step)


def _flat_parts(face: Face, step: Array | None) -> Iterator[Array]:
    factor = face.factor
    for source in (face.point.w, step) if factor.null.size else ():
        if source is not None:
            values = face.inverse(source)
            if face.problem.penalty.bounded and face.risk.K == 1:
                values = _nearest_in_cone(face, values)
            values = factor.null @ values[factor.owners]
            parts = np.abs(values) * np.sqrt(factor.sizes)
            yield face.direction(values * ((parts > 1e-13 * parts.max()) | (factor.sizes == 0)))


def _nearest_in_cone(face: Face, values: Array) -> Array:
    """The nearest null direction that the bounds allow, through the dual of that projection."""
    ones, penalty = np.ones((face.risk.p, 1)), face.problem.penalty
    signs = face.coordinates(np.vstack([penalty.recede(ones) + penalty.recede(-ones), 0.0]))
    scales = np.sqrt(np.where(face.factor.sizes > 0, face.factor.sizes, 1.0))
    Q, scaled = np.linalg.qr(face.factor.null * scales[:, None])[0], values * scales
    with suppress(RuntimeError, ValueError):  # it ran out of iterations, or the step is not finite
        scaled = scaled + signs * nnls(Q.T * signs, -Q.T @ scaled)[0]
    return Q @ (Q.T @ scaled) / scales
