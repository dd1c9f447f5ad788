"""Rough costs of the methods, for choosing between them. Work is counted as in _threads/pool.py.

A cost in passes is that of a whole run, in passes that read X twice. `fits` is the length of the
path that it belongs to.
"""

import math

from sagopt._arrays import CANCELLATION, dot
from sagopt._datafit.curvature import class_pairs, hessian_bytes
from sagopt._design.matrix import Matrix
from sagopt._problem.local import LocalRisk

LARGEST_HESSIAN = 4096  # coefficients
HARD = 100  # passes of Point-SAGA on a problem that it does not suit
# Coordinate descent takes about this many epochs, and this much work in Python, for one step.
DESCENT_EPOCHS, DESCENT_OVERHEAD = 8, 2e6
WORKING_SET_PASSES = 20  # about what a run on a working set costs
PATH_PASSES = 5  # and each further fit of a path
KINK = 8  # runs of Newton's method that the method of multipliers is worth
DRAW = 20  # the work of reaching a row at random, in entries


def pass_work(risk: LocalRisk) -> float:
    entries = risk.design.row_work - 10
    if entries < risk.p:
        return 3e5 + risk.n * (70 + 1.5 * entries * risk.K)
    # Many classes share each reading of a dense row, in a matrix product.
    return 3e5 + risk.n * (70 + entries * min(0.8 * risk.K, 3 + 0.15 * risk.K))


def hessian_work(risk: LocalRisk) -> float:
    """The cost of summing a Hessian. Each further pair of classes needs a weight and a call."""
    pairs = class_pairs(risk.K)
    return risk.n * (pairs * risk.design.gram_work + 20 * (pairs - 1))


def class_pair_passes(risk: LocalRisk) -> float:
    """What a Hessian in even a few columns costs, since it is summed for each pair of classes."""
    return 400 * risk.n * (class_pairs(risk.K) - 1) / pass_work(risk)


def solve_work(size: int, smooth: bool) -> float:
    """The cost of minimising a quadratic model in so many coefficients, given its Hessian."""
    return (1e5 + 3 * size**2 + size**3 / 80) * (1 if smooth else 4)


def descent_work(entries: float) -> float:
    """The cost of a step of coordinate descent, whose epochs move so many entries."""
    return DESCENT_OVERHEAD + DESCENT_EPOCHS * 2 * entries


def fits_hessian(matrix: Matrix, p: int, K: int, rows: int = 0) -> bool:
    """Whether one in p columns is of a modest size for this data, and there is room for it."""
    size = hessian_bytes(p, K, rows)
    is_modest = (p + 1) * K <= LARGEST_HESSIAN and size <= max(2**30, 2 * matrix.values.nbytes)
    return is_modest and matrix.has_room(size)


def cholesky_passes(risk: LocalRisk, smooth: bool, fits: int = 1, rival: float = math.inf) -> float:
    """A run that keeps its Hessian sums the rows a few times, and solves about a dozen times.

    It is infinite if there is no room, which is not looked up if a `rival` costs less anyway.
    """
    if (risk.p + 1) * risk.K > LARGEST_HESSIAN:
        return math.inf
    hessians, solves = 3.0 if risk.K == 1 else 5.0, 12.0  # pairs of classes go stale sooner
    if quadratic := risk.traits.least_squares:
        hessians, solves = 1.0, 1.0 if smooth else 12.0
    if fits > 1:  # a path keeps its Hessian, and each fit is a short way from the last
        hessians, solves = hessians / fits + (0 if quadratic else 0.5), 1 + (solves - 1) / fits
    work = hessians * hessian_work(risk) + solves * solve_work((risk.p + 1) * risk.K, smooth)
    passes = 2 + work / pass_work(risk)
    is_possible = passes > rival or fits_hessian(risk.rows.matrix, risk.p, risk.K, risk.n)
    return passes if is_possible else math.inf


def row_space_passes(risk: LocalRisk) -> float:
    """The Gram matrix of the rows, and then a run on n dense columns."""
    n, matrix = risk.n, risk.rows.matrix
    if n >= min(risk.p, LARGEST_HESSIAN) or not matrix.has_room(6 * 8 * n * n):
        return math.inf
    gram = n * n * risk.p / 40
    if matrix.sparse:
        gram = min(gram, 8 * dot(matrix.densities, matrix.densities) * n * n)
    narrow = n**3 / 25 * (1 if risk.traits.least_squares else 4 if risk.K == 1 else 8 * risk.K)
    return 4 + (gram + n**3 / 40 + narrow) / pass_work(risk)


def factorisation_passes(risk: LocalRisk, fits: int = 1) -> float:
    """Of a smooth problem by its Hessian or, if that is too large, by the rows' Gram matrix."""
    passes = cholesky_passes(risk, True, fits)
    return passes if passes < math.inf else row_space_passes(risk)


def working_set_passes(fits: int) -> float:
    return PATH_PASSES + (WORKING_SET_PASSES - PATH_PASSES) / fits


def point_saga_passes(risk: LocalRisk, l2: float) -> float:
    """A guess from the condition number of an average row, which is pessimistic when large."""
    design = risk.rows
    size = design.row_size
    if design.fit_intercept and not design.matrix.sparse:  # large means are taken off
        size = max(size - float(dot(design.means, design.means)), size / CANCELLATION**2)
    L = (risk.traits.curvature_bound or 1.0) * size
    return min(8 + 2 * math.sqrt(L / (risk.n * l2)), HARD) if l2 else HARD


def cg_ratio(risk: LocalRisk) -> float:
    """The time of conjugate gradients over that of Point-SAGA, measured where both do well."""
    if risk.K > 1:
        return 3.0  # only for one prediction are their passes much the cheaper
    # They win where rows are too short to pay for a draw, and sooner if they need no restarts.
    draw = DRAW * (1 if risk.traits.least_squares else 0.45)  # under 30 entries, or under 8
    return 1.5 * risk.design.row_work / (risk.design.row_work + draw)
