"""Minimise a quadratic model of the mean loss, plus the penalty."""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sagopt import _blas
from sagopt._arrays import Array
from sagopt._kernels import core
from sagopt._memory import require_memory
from sagopt._problem.factor import FIRM, FLAT
from sagopt._problem.intercept import joint_hessian
from sagopt._problem.objective import LinearObjective, Objective
from sagopt._problem.penalty import Penalty
from sagopt._workers import interruptibly


class Jump(NamedTuple):
    step: Array  # NaN if the model is not finite
    change: Array  # in the model's gradient
    weak: bool  # the Hessian is too ill-conditioned for the step to be accurate


def hessian_bytes(objective: Objective, rows: int) -> int:
    """The memory of a Newton method that models this many rows at once."""
    p, K = objective.p, objective.K
    pairs = max(1, K * (K - 1) // 2)
    return 8 * ((p + 8) ** 2 * (4 * pairs + 3 * K * K) + rows * (pairs + K))


def require_hessian_memory(objective: Objective, rows: int) -> None:
    size = (objective.p + 1) * objective.K
    require_memory(
        hessian_bytes(objective, rows),
        f"method='incremental-newton', with its Hessian of {size} x {size},",
        "It suits narrow data. Use method='auto' or 'point-saga'.",
    )


def penalty_table(penalty: Penalty, size: int, free: int = 0, scale: float = 1.0) -> Array:
    """Each column's ridge, lasso, lower and upper bound, and then `free` lines with none."""
    table = np.empty((size + free, 4))
    table[size:] = 0, 0, -np.inf, np.inf
    fields = scale * penalty.ridge, scale * penalty.lasso, penalty.lower, penalty.upper
    for place, field in enumerate(fields):
        table[:size, place : place + 1] = field
    return table


def newton_step(
    objective: LinearObjective,
    w: Array,
    pull: Array,
    b_slope: Array,
    pairs: Array,
    scale: float = 1,
) -> Jump:
    """The jump from w to the minimiser.

    The gradient, in the two parts of a `Sweep`, and the Hessian describe `scale` times the loss.
    """
    center = objective.gram_center
    gradient = np.empty(w.shape)
    gradient[:-1], gradient[-1] = pull + (objective.center - center[:, None]) * b_slope, b_slope
    return minimize_model(objective, objective.penalty, center, w, gradient, pairs, scale)


def minimize_model(
    objective: LinearObjective,
    penalty: Penalty,
    center: Array,
    w: Array,
    gradient: Array,
    pairs: Array,
    scale: float,
) -> Jump:
    """`newton_step` for any of the columns. The gradient and Hessian are both about `center`."""
    p, K = len(center), objective.K
    size = p + objective.fit_intercept
    H = joint_hessian(pairs[:, :size, :size], K)
    g, x = gradient[:size].T.ravel(), w[:size].T.ravel()
    table = penalty_table(penalty, p, size - p, scale)
    table = table if K == 1 else np.tile(table, (K, 1))

    A, ridge = H.copy(), table[:, 0]
    diagonal = np.maximum(H.diagonal(), 0)
    if objective.has_far:  # a column that is constant but for its rounding must not be fitted
        level = np.tile(np.append(FLAT * center, 0) ** 2, K) * H.diagonal()[size - 1 :: size].max()
        constant = diagonal < level
        A[constant], A[:, constant], g, diagonal = 0, 0, g * ~constant, diagonal * ~constant
    diagonal[diagonal + ridge == 0] = scale  # nothing is known, so step along the gradient
    diagonal += 1e-12 * (diagonal + ridge)
    A.flat[:: len(A) + 1] = diagonal if penalty.kinked else diagonal + ridge
    if not math.isfinite(diagonal.sum() + g.sum()):
        s, weak = np.full_like(g, np.nan), True
    elif penalty.kinked:
        best = x.copy()
        active = core.ActiveSet(A, table, best, g.copy())
        minimize_kinked(active, len(x))
        s, weak = best - x, active.weakest() < FIRM
    else:
        s, weak = solve(A, -g - ridge * x)

    step, change = np.zeros(w.shape), np.zeros(w.shape)
    step[:size], change[:size] = s.reshape(K, size).T, (H @ s).reshape(K, size).T
    step[-1] -= center @ step[:-1]
    change[:-1] += center[:, None] * change[-1]
    if K > 1:  # the loss cannot see a shift common to all classes, and l2 prefers none
        free = slice(-1 if penalty.kinked else 0, None)
        step[free] -= (w + step)[free].mean(axis=1, keepdims=True)
    return Jump(step, change, weak)


def cholesky(A: Array) -> tuple[Array, bool]:
    """A lower factor, and whether rounding made it necessary to inflate the diagonal."""
    for jitter in (0.0, 1e-10, 1e-7, 1e-4, 1e-1):
        shifted = A + np.diag(jitter * A.diagonal()) if jitter else A
        if len(A) > 2000:  # SciPy's factorisation is quicker, but holds the GIL and defers Ctrl-C
            with suppress(np.linalg.LinAlgError), _blas.lent():
                factorise = partial(np.linalg.cholesky, shifted)
                return interruptibly(factorise, len(A) ** 3 / 80), bool(jitter)
            continue
        factor, failed = lapack.dpotrf(shifted.T, lower=True, clean=False)
        if not failed:
            return factor, bool(jitter)
    return np.diag(np.sqrt(A.diagonal())), True


def solve(A: Array, b: Array) -> tuple[Array, bool]:
    """A^-1 b, and whether A is weak."""
    factor, inflated = cholesky(A)
    lower = factor.flags.f_contiguous
    solution = lapack.dpotrs(factor if lower else factor.T, b, lower=lower)[0]
    faint = FIRM * A.diagonal()  # pivots can hide a weak direction, but the solution cannot
    weak = (factor.diagonal() ** 2 < faint).any() or b @ solution < faint @ solution**2
    return solution, bool(inflated or weak)


def stiffen(A: Array) -> Array:
    """Raise the diagonal in place, just enough for an active set to take dependent columns."""
    A.flat[:: len(A) + 1] = np.maximum(A.diagonal(), 1e-300) * (1 + 1e-12)
    return A


def minimize_kinked(active: core.ActiveSet, size: int) -> None:
    """Take the active set's x, of this size, to its minimiser.

    Coordinate descent is quick to find which entries are off their kinks and slow to finish, so it
    alternates with exact solves for those entries.
    """
    for _ in range(50):
        active.descend(3 + size // 50)  # about as costly as one solve
        for _ in range(size + 1):  # each step but the last leaves fewer entries
            if (block := active.follow()) is not None:
                active.load(cholesky(block)[0])
            if active.step():
                break
        if active.is_optimal():
            break
