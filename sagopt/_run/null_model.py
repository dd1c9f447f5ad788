"""The null model, at which runs begin and from which their progress is measured."""

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from sagopt._arrays import EPS, Array, column_dots
from sagopt._datafit.kinked import KinkedFit
from sagopt._input.options import check_options
from sagopt._linalg.cg import conjugate_gradients
from sagopt._penalty.elastic_net import ElasticNet
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.local import LocalPoint, PrimalDualPoint
from sagopt._problem.problem import Layout, Problem
from sagopt._problem.risk import LinearRisk, Means, Point
from sagopt._run.policy import Run, advance, begin, is_stalled, newton_method
from sagopt._solvers.base import Outcome


def with_null_model(risk: LinearRisk, penalty: ElasticNet, layout: Layout) -> Problem:
    w, constant = risk.zeros(), risk.zeros()
    w[:-1], constant[-1] = penalty.project(w[:-1]), risk.guess_intercept()
    if risk.columns.fit_intercept:
        w[-1] = constant[-1]
        w[-1] -= 0.0 if penalty.allows_zero else column_dots(risk.columns.means, w[:-1])
    null = profile_intercept(risk.evaluate(w, risk.first_radius))
    if isinstance(null, LocalPoint) and isinstance(fit := null.risk.datafit, KinkedFit):
        under = null.risk.augmented(null.derivatives, fit.narrow)  # so as to land on the kink
        null = PrimalDualPoint(null.risk, profile_intercept(under.evaluate(null.w)))
    if not (risk.columns.fit_intercept or null.size < 1e100):
        null = _near_constant(risk, penalty, null, constant[-1] + risk.mean_offset)
    problem = Problem(risk, penalty, null, layout)
    if (w != constant).any():
        problem = replace(problem, constant=risk.evaluate(constant))
    return _fit_unpenalised(problem, penalty) if np.any(penalty.factors == 0) else problem


def _near_constant(risk: LinearRisk, penalty: ElasticNet, null: Point, level: Array) -> Point:
    """Bounds or offsets make the loss overflow, and there is no intercept to make up for them.

    So the columns without bounds bring the predictions near the best constant, by least squares.
    """
    free = np.zeros(null.w.shape, bool)
    free[:-1] = np.isinf(penalty.lower) & np.isinf(penalty.upper)
    if (unpenalised := free[:-1] & (penalty.factors == 0)).any():
        free[:-1] = unpenalised
    squares = np.vstack([risk.columns.mean_squares, [0.0]])
    inverse = free / np.where(squares > 0, squares, math.inf)

    def gradient(w: Array, level: Array | None = None) -> Array:
        return risk.reduce(_squares_gradient, risk.evaluate(w), level=level)["gradient"]

    w, residual = null.w.copy(), -gradient(null.w, level)
    for iteration in islice(conjugate_gradients(gradient, inverse.__mul__, w, residual), 100):
        if iteration.gain < 1e-4:
            break
    point = risk.evaluate(w, risk.first_radius)
    return point if point.size < 1e100 else null


def _squares_gradient(point: LocalPoint, level: Array | None) -> Means:
    """With no `level`, the product of the Gram matrix and w."""
    risk, residuals = point.risk, point.u
    if level is not None:
        offsets = risk.datafit.offsets
        residuals = residuals - level + (0.0 if offsets is None else offsets.reshape(risk.n, -1))
    return {"gradient": risk.design.rmatvec(risk.datafit.weighted(residuals)) / risk.n}


def _is_exact(run: Run) -> bool:
    """Whether a step that gained nothing shows that there is nothing to gain."""
    if run.solver.problem.risk.traits.smooth:
        return not run.state.ill_conditioned
    return bool(run.state.estimate <= 100 * EPS * abs(run.solver.problem.null.value))


def _fit_unpenalised(problem: Problem, penalty: ElasticNet) -> Problem:
    """The problem whose null model fits the unpenalised columns, with the others held by bounds."""
    null, free = problem.null, penalty.factors == 0
    ends = (np.where(free, end, null.x[:, :1]) for end in (penalty.lower, penalty.upper))
    held = replace(problem, penalty=ElasticNet(0, 0, 1.0, *ends))
    options = check_options(tol=0, rng=0)
    run = begin(held, options, None, newton_method(held, options))
    for _ in range(100):  # to rounding, unless these columns alone separate the data
        advance(run)
        if is_stalled(run) or (run.outcome == Outcome.NO_PROGRESS and _is_exact(run)):
            break
    fitted = run.solver.point(run.state)
    if problem.risk.traits.smooth:
        fitted = profile_intercept(problem.risk.evaluate(run.state.w, run.state.damping.radius))
    baseline = abs(null.value) if problem.risk.traits.has_value else null.size
    return replace(problem, null=fitted, baseline=baseline)
