"""The risks of the saturated and the null model, between which a fit explains a share."""

import math
from contextlib import suppress

import numpy as np

from sagopt._arrays import Array
from sagopt._problem.intercept import profile_intercept
from sagopt._problem.local import LocalPoint
from sagopt._problem.problem import Problem
from sagopt._problem.risk import LinearRisk, Means
from sagopt.losses._contract import PROX, Loss


def share_explained(value: float, null: float, saturated: float) -> float:
    """If the null model leaves nothing to explain, it is 1 or 0, as for scikit-learn's R^2."""
    if null - saturated <= 1e-14 * abs(saturated):
        return float(value - saturated <= 1e-14 * abs(saturated))
    return (null - value) / (null - saturated)


def null_risk(problem: Problem) -> float:
    """That of x = 0, with its best intercept if there is one."""
    risk = problem.risk
    assert isinstance(risk, LinearRisk)
    if not problem.null.x.any():
        return problem.null.value
    w = risk.zeros()
    w[-1] = risk.guess_intercept() * risk.columns.fit_intercept
    return profile_intercept(risk.evaluate(w)).value


def saturated_risk(risk: LinearRisk) -> float:
    """That of the best prediction for each row on its own. NaN if it cannot be found."""
    if risk.infimum is not None or not (risk.traits.has_value and risk.traits.separable):
        return math.nan if risk.infimum is None else risk.infimum
    return float(risk.reduce(_saturated, risk.evaluate(risk.zeros()))["risk"])


def _saturated(point: LocalPoint) -> Means:
    fit = point.risk.datafit
    counted = slice(None) if fit.weights is None else fit.weights > 0
    least = np.zeros(fit.n)
    least[counted] = math.nan
    with suppress(Exception):  # a loss is free to refuse predictions that no fit would make
        least[counted] = _least_losses(fit.loss, fit.y[counted])
    return {"risk": fit.weighted(least).mean()}


def _least_losses(loss: Loss, y: Array) -> Array:
    """By a long proximal step, or at the target if that is best, or by bisection on asinh(u)."""
    y, places = np.unique(y, axis=0 if y.ndim > 1 else None, return_inverse=True)
    u = y.reshape(len(y), -1)[:, 0].copy()
    if loss.has_kink:
        u = loss.probe(PROX, u, np.column_stack([y, 1e6 * (1 + np.abs(u))]))
    elif (rest := loss.probe(1, u, y) != 0).any():
        t, others = np.zeros(np.count_nonzero(rest)), y[rest]
        for step in 20 * 0.5 ** np.arange(36):
            slopes = loss.probe(1, np.sinh(t), others)
            # NaN comes of going too far, and so may a slope that has underflowed.
            t -= step * np.where(np.abs(slopes) > 1e-200, np.sign(slopes), np.sign(t))
        u[rest] = np.sinh(t)
    return loss.probe(0, u, y)[places.ravel()]
