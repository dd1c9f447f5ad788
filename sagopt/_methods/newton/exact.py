"""The exact minimiser of the quadratic model on a few columns."""

import math

import numpy as np

from sagopt._arrays import Array
from sagopt._methods.costs import LARGEST_HESSIAN
from sagopt._methods.quadratic import minimize_model
from sagopt._problem.bends import Bends
from sagopt._problem.linear import LinearProblem
from sagopt._workers import slices


def algebra_work(size: int) -> float:
    """The cost of minimising a model in so many coefficients, given its Hessian."""
    return 10 * size**2 + size**3 / 40


def exact_work(problem: LinearProblem, columns: Array) -> float:
    """The cost of `exact_step`."""
    count, n, rows = len(columns), problem.n, problem.rows
    size = count * problem.K
    if size > LARGEST_HESSIAN:
        return math.inf
    gram, copy = n * count * (2 + count / 40), 0.0
    if rows.sparse:
        entries = float(problem.store.lengths[columns].sum())
        gram, copy = min(gram, entries * (5 + 1.5 * entries / n)), 2 * n * rows.work()
    return copy + gram * problem.terms.kernel.pairs + algebra_work(size)


def exact_step(
    problem: LinearProblem, columns: Array, bends: Bends, slopes: Array, x: Array
) -> tuple[Array, bool]:
    """The step in these columns and the intercept, and whether it is weak.

    The rows' models have these `slopes` where the columns' coefficients are x.
    """
    center, pairs = problem.gram_center[columns], problem.terms.kernel.pairs
    if problem.rows.sparse:
        rows = problem.rows.of_columns(columns, scanned=False)
        H = rows.gram(bends.pairs, center, pairs)
        gradient = (rows.minus(center) if center.any() else rows).transposed_times(slopes)
    else:
        H, gradient = _dense_sums(problem, columns, center, bends, slopes)
    w = np.zeros_like(gradient)
    w[:-1] = x
    penalty = problem.penalty.at(columns)
    step, _, weak = minimize_model(problem, penalty, center, w, gradient, H, problem.n)
    return step, weak


def _dense_sums(
    problem: LinearProblem, columns: Array, center: Array, bends: Bends, slopes: Array
) -> tuple[Array, Array]:
    size, store = len(columns) + 1, problem.store
    H, gradient = np.zeros((problem.terms.kernel.pairs, size, size)), np.zeros((size, problem.K))
    slots = store.slots[columns]
    for piece in slices(0, problem.n, size * (50 + len(H) * size / 400)):
        A = np.empty((size, piece.stop - piece.start))
        np.subtract(store.lines.values[slots, piece], center[:, None], out=A[:-1])
        A[-1] = 1
        gradient += A @ slopes[piece]
        for total, weights in zip(H, bends.pairs(piece).T, strict=True):
            scaled = A * np.sqrt(weights)
            total += scaled @ scaled.T
    return H, gradient
