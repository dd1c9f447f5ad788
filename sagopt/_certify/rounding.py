"""The usual size of the rounding errors that a duality gap must count."""

import math

import numpy as np

from sagopt._arrays import EPS, Array, dot, largest
from sagopt._datafit.kinked import KinkedFit
from sagopt._kernels import core
from sagopt._problem.local import LocalPoint
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Point

widened = core.widened


def gradient_error(problem: Problem, point: Point) -> float:
    """The norm of the rounding error in the reduced gradient."""
    columns, noise = problem.risk.columns, problem.risk.noise * math.sqrt(point.size)
    error = noise * math.sqrt(columns.row_size)
    # Even the best intercept leaves a slope, which an L1 term's gap feels in the first order.
    if (
        problem.penalty.l1
        and columns.fit_intercept
        and (left := largest(point.gradient[-1])) > noise
    ):
        error += left * math.sqrt(columns.variances.sum())
    return error


def gradient_errors(point: Point) -> Array:
    """The rounding error in each column's entry of the reduced gradient."""
    risk, squares = point.risk, point.risk.columns.mean_squares
    squares = np.maximum(squares - risk.columns.large_means**2, 0) + EPS * squares
    return risk.noise * math.sqrt(point.size) * np.sqrt(squares)


def rounding_floor(problem: Problem, w: Array, harmless: float = 0.0) -> float:
    """What rounding the predictions, or w itself, can cost. Under `harmless` it may be too high."""
    risk = problem.risk
    if not isinstance(risk, LinearRisk):
        return 0.0
    x, scale = w[:-1], EPS * EPS / 2 * problem.typical_curvature
    rest = float(dot(w[-1], w[-1])) + risk.offset_size**2
    rough = scale * (risk.columns.row_size * float(dot(x, x)) + rest)
    if rough <= harmless:
        return rough
    return scale * (float(dot(risk.columns.mean_squares * x, x)) + rest)


def kink_rounding(problem: Problem, point: LocalPoint) -> float:
    """The rounding error of the objective, which a loss with a kink feels in the first order."""
    fit = point.risk.datafit
    assert isinstance(fit, KinkedFit)
    product, base = point.product
    sizes = np.abs(product) + np.abs(point.w[-1] - base) + np.abs(fit.shift)
    terms = math.sqrt(dot(point.risk.columns.mean_squares * point.x, point.x))
    terms = fit.slope * (terms + float(fit.weighted(sizes).mean()))
    return EPS * (terms + 2 * abs(point.value) + 2 * problem.penalty.value(point.x))


def above_infimum(point: Point) -> float:
    """At least the true risk less its infimum."""
    risk, value = point.risk, point.value
    if risk.infimum is None:
        return math.inf
    return max(value - risk.infimum, 0.0) + 4 * EPS * (
        abs(value) + abs(risk.infimum) + risk.traits.rounds_against_one
    )
