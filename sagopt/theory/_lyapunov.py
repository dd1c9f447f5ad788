"""The Lyapunov functions Q of the two proofs.

The appendix writes their quadratic parts with np x np block matrices. Each block is a multiple of
the identity, so three inner products give the same value in O(np).
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from sagopt._arrays import Array
from sagopt.theory._assumptions import require_enough_terms, require_two_terms
from sagopt.theory._sum import Problem


def lyapunov_1(problem: Problem, x: ArrayLike, table: ArrayLike) -> float | Array:
    """Q of Proposition 1.

    Averaged over the next row, a SAG step of 1/(2nL) multiplies Q by at most 1 - mu/(8nL).
    Q is at least |x - x*|^2 / 3.

    Parameters
    ----------
    problem : Problem
    x : array of shape (..., p)
        The iterate. Leading axes hold several states.
    table : array of shape (..., n, p)
        The stored gradients y_i, with the penalty inside them.
    """
    n = problem.n
    require_two_terms(n)
    alpha = 1 / (2 * n * problem.L)
    error, d, spread = _deviations(problem, x, table)
    return (
        3 * n * alpha**2 * spread
        + alpha**2 / n * (1 / n - 2) * _dot(d, d)
        - 2 * alpha * (1 - 1 / n) * _dot(d, error)
        + _dot(error, error)
    )


def lyapunov_2(problem: Problem, x: ArrayLike, table: ArrayLike) -> float | Array:
    """Q of Proposition 2, for a problem with n >= 8L/mu.

    Averaged over the next row, a SAG step of 1/(2 n mu) multiplies Q by at most 1 - 1/(8n).
    Q is at least 63/64 (g(x) - g*). The arguments are those of `lyapunov_1`.
    """
    n = problem.n
    require_enough_terms(n, problem.L, problem.mu)
    alpha, eta, nu = 1 / (2 * n * problem.mu), 2, 1 / (2 * n)
    error, d, spread = _deviations(problem, x, table)
    return (
        2 * problem.excess(problem.x_star + error + alpha / n * d)
        + eta * alpha / n * spread
        + alpha / n * (1 - 2 * nu) * _dot(d, d)
        - 2 * nu * _dot(d, error)
    )


def _deviations(problem: Problem, x: ArrayLike, table: ArrayLike) -> tuple[Array, Array, Array]:
    """x - x*, the sum d of the y_i (the f_i'(x*) sum to zero), and sum |y_i - f_i'(x*)|^2."""
    x, table = problem._points(x), np.asarray(table, dtype=np.float64)
    if table.shape[-2:] != (problem.n, problem.p):
        raise ValueError(
            f"table must hold one gradient per term, in the shape ({problem.n}, {problem.p}), "
            f"not {table.shape}."
        )
    spread = np.square(table - problem.gradients(problem.x_star)).sum(axis=(-2, -1))
    return x - problem.x_star, table.sum(axis=-2), spread


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=-1)
