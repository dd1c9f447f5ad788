"""Rough costs of the methods, for choosing between them. Work is counted as in _workers.py.

Each cost is of a whole run, in passes that read X twice.
"""

import math

from sagopt._arrays import dot
from sagopt._methods.quadratic import hessian_bytes
from sagopt._problem.face import LARGEST_FACE
from sagopt._problem.linear import LinearProblem
from sagopt._problem.objective import CANCELLATION

LARGEST_HESSIAN = LARGEST_FACE
HARD = 100  # passes of Point-SAGA on a problem that it does not suit
# Coordinate descent takes about this many sweeps, and this much work in Python, for one step.
DESCENT_SWEEPS, DESCENT_OVERHEAD = 8, 2e6


def pass_work(problem: LinearProblem) -> float:
    rows = problem.rows
    return 3e5 + problem.n * (70 + (1.5 if rows.sparse else 0.8) * rows.per_row * problem.K)


def solve_work(problem: LinearProblem) -> float:
    """The cost of one jump to the minimiser of a quadratic model."""
    size = (problem.p + 1) * problem.K
    return (1e5 + 3 * size**2 + size**3 / 80) * (4 if problem.penalty.kinked else 1)


def descent_work(entries: float) -> float:
    """The cost of a step of coordinate descent, whose sweeps move so many entries."""
    return DESCENT_OVERHEAD + DESCENT_SWEEPS * 2 * entries


def hessian_passes(problem: LinearProblem) -> float:
    """A run that mends its Hessian sums the rows a few times, and solves about a dozen times."""
    too_large = (problem.p + 1) * problem.K > LARGEST_HESSIAN
    allowed = max(2**30, 2 * problem.rows.values.nbytes)
    if too_large or hessian_bytes(problem, problem.n) > allowed:
        return math.inf
    kinked = problem.penalty.kinked
    hessians, jumps = 3.0 if problem.K == 1 else 5.0, 12.0  # pairs of classes go stale sooner
    if problem.quadratic:
        hessians, jumps = 1.0, 12.0 if kinked else 1.0
    if problem.fits > 1:  # a path keeps its Hessian, and each fit is a short way from the last
        hessians = hessians / problem.fits + (0 if problem.quadratic else 0.5)
        jumps = 1 + (jumps - 1) / problem.fits
    pairs = problem.terms.kernel.pairs  # each further one also needs its weight, and a call
    total = hessians * problem.n * (pairs * problem.rows.gram_work + 20 * (pairs - 1))
    return 2 + (total + jumps * solve_work(problem)) / pass_work(problem)


def row_space_passes(problem: LinearProblem) -> float:
    """The Gram matrix of the rows, and then a run on n dense columns."""
    n, rows = problem.n, problem.rows
    if n >= min(problem.p, LARGEST_HESSIAN) or problem.penalty.kinked:
        return math.inf
    gram = n * n * problem.p / 40
    if rows.sparse:
        gram = min(gram, 8 * float(((n * rows.shares) ** 2).sum()))
    steps = 4 if problem.K == 1 else 8 * problem.K  # one prediction needs no Hessian
    narrow = n**3 / 25 * (1 if problem.quadratic else steps)
    return 4 + (gram + n**3 / 40 + narrow) / pass_work(problem)


def point_saga_passes(problem: LinearProblem) -> float:
    """A guess from the condition number of an average row, which is pessimistic when large."""
    size = problem.row_size
    if problem.fit_intercept and not problem.rows.sparse:  # large means are taken off
        size = max(size - float(dot(problem.center, problem.center)), size / CANCELLATION**2)
    L = (problem.loss.curvature or 1.0) * size
    return min(8 + 2 * math.sqrt(L / (problem.n * problem.l2)), HARD) if problem.l2 else HARD
