"""The columns' standard deviations under the weights, for `standardize`."""

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt._input.numbers import LARGEST
from sagopt._problem.local import LocalPoint
from sagopt._problem.risk import LinearRisk, Means


def column_scales(risk: LinearRisk) -> Array:
    """By the corrected two-pass algorithm (Chan, Golub and LeVeque 1983). A constant's is 1."""
    memo = getattr(risk.columns, "memo", {})  # many targets share one design
    if "scales" not in memo:
        memo["scales"] = _scales(risk)
    return memo["scales"]


def _scales(risk: LinearRisk) -> Array:
    origin = risk.evaluate(risk.zeros())
    means = risk.reduce(_means, origin)["means"]
    about = risk.reduce(_deviations, origin, means=means)
    scales = np.sqrt(np.maximum(about["squares"] - about["sums"] ** 2, 0))
    return np.where(scales > 4 * EPS * np.abs(means) + 1 / LARGEST, scales, 1.0)


def _shares(point: LocalPoint) -> Array:
    return point.risk.datafit.weighted(np.full((point.risk.n, 1), 1 / point.risk.n))


def _means(point: LocalPoint) -> Means:
    return {"means": point.risk.matrix.transposed_times(_shares(point))[:-1]}


def _deviations(point: LocalPoint, means: Array) -> Means:
    X, shares = point.risk.matrix, _shares(point)
    sums, squares = (X.minus(means[:, 0]).transposed_times(shares, power=k)[:-1] for k in (1, 2))
    if X.sparse:  # the entries that are not stored deviate too
        counts, stored = (X.transposed_times(a, power=0) for a in (1.0 * (shares > 0), shares))
        absent = (stored[-1] - stored[:-1]) * (counts[:-1] < counts[-1])
        sums, squares = sums - absent * means, squares + absent * means**2
    return {"sums": sums, "squares": squares}
