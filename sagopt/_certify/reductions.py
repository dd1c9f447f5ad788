"""What the certificate asks of the rows, through `LinearRisk.reduce`.

A `level`, where given, puts a curvature of 1 on the rows that are not out on a flat tail, and of 0
on those that are: their derivative is under `level`, and stays so however far they go. A negative
level gives every row that curvature.
"""

import numpy as np

from sagopt._arrays import Array
from sagopt._datafit.curvature import Curvature
from sagopt._problem.local import LocalPoint
from sagopt._problem.risk import Means


def hessian(point: LocalPoint, columns: Array, level: float | None) -> Means:
    """The Hessian in these columns and the intercept."""
    risk = point.risk
    if 2 * len(columns) <= risk.p:
        return {"hessian": _curvature(point, level).hessian(risk.design.take(columns))}
    true = risk.traits.least_squares and level is None
    H = risk.design.gram if true else _curvature(point, level).hessian(risk.design)
    places = (np.append(columns, risk.p) + (risk.p + 1) * np.arange(risk.K)[:, None]).ravel()
    return {"hessian": H[np.ix_(places, places)]}


def probe(point: LocalPoint, directions: Array, level: float | None) -> Means:
    """The Hessian and the slope along some directions, from the changes in the predictions.

    A direction of little curvature is lost in a Hessian's rounding. Here it is lost only when
    the root of its curvature is.
    """
    risk, curvature, count = point.risk, _curvature(point, level), len(directions)
    changes = np.array([risk.matrix.times_exactly(direction) for direction in directions])
    changes = curvature.visible(changes)  # or the rest would be swamped in rounding
    curved, flat = curvature.times(changes), changes.reshape(count, -1)
    return {
        "products": np.array([risk.design.rmatvec(r) for r in curved]) / risk.n,
        "curvatures": flat @ curved.reshape(count, -1).T / risk.n,
        "slopes": flat @ point.derivatives.ravel() / risk.n,
        "moves": np.array([risk.datafit.weighted(v * v).sum() for v in changes]) / risk.n,
    }


def dual_point(point: LocalPoint, step: Array, farthest: float) -> Means:
    """The datafit's gap and the gradient, at the derivatives that the model predicts for a step."""
    risk, curvature, v = point.risk, point.curvature, _change(point, step)
    alpha = point.derivatives + curvature.times(v)
    return {
        "gap": risk.datafit.gap(point.u, point.derivatives, curvature, v, 1.0, farthest),
        "gradient": risk.design.rmatvec(alpha) / risk.n,
        "far": float(np.count_nonzero(risk.datafit.weighted(np.abs(curvature.visible(v)) > 0.1))),
    }


def rescaled_gap(point: LocalPoint, step: Array | None, scale: float) -> Means:
    """The datafit's gap at a multiple of that dual point, or with no step, of the derivatives."""
    v, datafit = None if step is None else _change(point, step), point.risk.datafit
    return {"gap": datafit.gap(point.u, point.derivatives, point.curvature, v, scale, 1e30)}


def escape(point: LocalPoint, direction: Array) -> Means:
    """How many rows the direction moves along a tail that falls for ever, and how many not."""
    matrix, datafit = point.risk.matrix, point.risk.datafit
    v, both = datafit.escape(matrix.times_exactly(direction)), np.abs(point.w) + np.abs(direction)
    terms = np.sqrt(matrix.times(both[:-1] ** 2, power=2)) + both[-1]
    rounding = 1e-13 * terms.max(axis=1, keepdims=True)
    return {
        "against": float(np.count_nonzero(datafit.weighted(~(v >= -rounding)))),
        "along": float(np.count_nonzero(datafit.weighted(v > 1e3 * rounding))),
    }


def blocking_rows(point: LocalPoint) -> Means:
    """For each coefficient, the rows that rule out its rising for ever, and its falling."""
    matrix, datafit = point.risk.matrix, point.risk.datafit
    counted = datafit.weighted(np.ones((matrix.n, 1))) > 0
    agreeing = matrix.transposed_times(datafit.recession() * counted, power=-1)[:-1]
    entries = matrix.transposed_times(1.0 * counted, power=-2)[:-1]
    return {"rising": entries - agreeing, "falling": entries + agreeing}


def sketch(point: LocalPoint, size: int) -> Means:
    """A few fixed random combinations of the rows, in which like columns look alike."""
    design = point.risk.design
    factors = np.random.default_rng(design.n).normal(size=(design.n, size))
    factors -= factors.mean(axis=0) * design.fit_intercept
    return {"sketch": design.rmatvec(factors)[:-1] / design.n}


def _change(point: LocalPoint, step: Array) -> Array:
    design = point.risk.design
    return design.matvec(design.to_centered(step))


def _curvature(point: LocalPoint, level: float | None) -> Curvature:
    if level is None:
        return point.curvature
    datafit = point.risk.datafit
    weights = datafit.weighted(np.ones((datafit.n, 1)))
    return datafit.indicator(np.abs(point.derivatives) > level * weights)
