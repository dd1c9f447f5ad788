"""The tangent's gap for many least-squares solutions at once, in operations on whole arrays.

A call close to rounding is left to `certify`, which has more to try.
"""

import math
from typing import NamedTuple

import numpy as np

from sagopt._arrays import EPS, Array
from sagopt._kernels import core
from sagopt._problem.linear import LinearProblem
from sagopt._problem.residuals import Measures
from sagopt._problem.tangent import blur, blur_of, widened


class Proven(NamedTuple):
    """The numbers of a `Certificate` that is met."""

    fun: float
    gap: float
    target: float
    blur: float


def prove_together(
    problem: LinearProblem,
    w: Array,
    measures: Measures,
    l2s: Array,
    l1s: Array,
    nulls: Array | float,
    tol: float,
) -> list[Proven | None]:
    """Each column of w, under its own penalty with no factors or bounds. F order is quickest.

    `nulls` are the null models' values, or a little less.
    """
    x, (pulls, slopes, values, sizes) = w[:-1], measures
    squares = np.einsum("jk,jk->k", x, x)
    funs = values + l2s / 2 * squares
    if l1s.any():
        funs += l1s * np.abs(x).sum(axis=0)
    drops, noises = nulls - funs, problem.noise * np.sqrt(sizes)
    targets = tol * drops
    clear = (drops >= 1e3 * EPS * nulls) & (targets < math.inf)
    if problem.fit_intercept:
        clear &= np.abs(slopes) <= noises

    blurs = blur_of(problem, problem.row_size * squares + w[-1] ** 2)
    for k in np.flatnonzero(clear & ~(blurs <= targets / 1e4)):
        blurs[k] = blur(problem, w[:, k, None], 0.0)
        clear[k] = blurs[k] <= targets[k] / 1e4
    slacks, losses = (noises * math.sqrt(problem.row_size)).tolist(), values.tolist()
    # No loss of least squares is below zero, and its own value serves as Pearson's statistic.
    gaps = map(core.plain_gap, x.T, pulls.T, l2s.tolist(), l1s.tolist(), slacks, losses, losses)
    roundings = blurs.tolist()
    found = map(Proven, funs.tolist(), map(widened, gaps, roundings), targets.tolist(), roundings)
    pairs = zip(found, clear.tolist(), strict=True)
    return [one if ok and one.gap <= one.target else None for one, ok in pairs]
