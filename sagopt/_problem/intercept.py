"""Profile out the intercept: find the best one for a fixed x."""

import math
from functools import partial

import numpy as np

from sagopt._arrays import EPS, Array, column_dots, dot, largest
from sagopt._linalg.line_search import line_minimum
from sagopt._problem.risk import LinearRisk, Point


def profile_intercept(point: Point) -> Point:
    """The point whose mean derivative is zero to rounding, by a safeguarded Newton iteration."""
    risk, error = point.risk, math.inf
    if not risk.columns.fit_intercept:
        return point
    if risk.traits.shift_invariant:
        return _centered(point)
    for _ in range(200):
        gradient, scale = point.intercept_gradient
        b, before, error = point.w[-1], error, largest(gradient)
        if error <= max(4 * EPS, risk.noise / 2) * scale < math.inf or error != error:
            break
        if before == math.inf or error > 1e-4 * before:  # or else the last one is still right
            H = point.intercept_hessian
        rounding = EPS * largest(b)
        step = _newton_step(gradient, H, max(1.0, 4 * rounding))
        if (length := largest(step)) <= rounding:
            break
        trial = point.with_intercept(b + step) if length < 10 or risk.K == 1 else None
        if trial is None or not largest(trial.intercept_gradient[0]) <= 0.3 * error < math.inf:
            if error <= 1e-12 * scale < math.inf:
                break  # the predictions' own rounding is all that is left
            step /= max(length, 1.0)
            step *= line_minimum(partial(_slope, point, step), limit=1e200, accuracy=1e-6)
            if largest(step) <= rounding:
                break
            trial = point.with_intercept(b + step)
        point = trial
        if largest(step) > 1e150:
            break  # the loss falls for ever, as one with the wrong sign does
    return point


def _centered(point: Point) -> Point:
    """Every intercept is as good. One that keeps the predictions near zero rounds them least."""
    risk = point.risk
    assert isinstance(risk, LinearRisk)
    b = np.zeros(1) - column_dots(risk.columns.means, point.x)
    return point if largest(point.w[-1] - b) <= risk.unit else point.with_intercept(b)


def _newton_step(gradient: Array, H: Array, stride: float) -> Array:
    """Where the loss is flat, a step of `stride`, which must be long enough to change b."""
    if not (1e-200 < (most := largest(H)) < math.inf and largest(gradient) < math.inf):
        return -stride * np.sign(gradient)
    if len(H) == 1:
        return gradient / -most
    # Adding one number to every class's intercept changes nothing, so the Hessian is singular.
    step = np.linalg.solve(H + 1e-12 * most * np.eye(len(H)), -gradient)
    return step - step.mean()


def _slope(point: Point, step: Array, t: float) -> float:
    return float(dot(point.with_intercept(point.w[-1] + t * step).intercept_gradient[0], step))
