"""Minimise a quadratic with an explicit Hessian, plus a penalty that is a sum over coordinates."""

import math

import numpy as np
from scipy.linalg import lapack

from sagopt._arrays import Array, dot
from sagopt._kernels import core
from sagopt._linalg.dense import cholesky
from sagopt._linalg.factor import WELL_CONDITIONED
from sagopt._threads.pool import slices


class Quadratic:
    """A Hessian H, which is overwritten, and what was last factorised of it.

    Penalties come as the tables of _kernels/active_set.pxi.
    """

    def __init__(self, H: Array) -> None:
        self.H, self.diagonal = H, np.maximum(H.diagonal(), 0)
        self.ridge: Array | None = None  # that the factor was made for

    def minimize(self, x: Array, gradient: Array, table: Array, smooth: bool) -> tuple[Array, bool]:
        """The step from x, and whether H is too ill-conditioned for it to be accurate."""
        ridge = table[:, 0]
        if not math.isfinite(dot(gradient, gradient)) and not np.isfinite(gradient).all():
            return np.full_like(x, np.nan), True
        is_stale = self.ridge is None or self.smooth != smooth or (self.ridge != ridge).any()
        if is_stale and not self._prepare(ridge, smooth):
            return np.full_like(x, np.nan), True
        if smooth:
            return self._solve(-gradient - ridge * x)
        self.table[:], self.x[:], self.gradient[:] = table, x, gradient
        minimize_active_set(self.active, len(x))
        return self.x - x, self.active.least_pivot() < WELL_CONDITIONED

    def with_ridge(self, ridge: Array) -> Array:
        """A copy of H, positive definite, with this on its diagonal."""
        H = self.H.copy()
        H.flat[:: len(H) + 1] = self._raised_diagonal(ridge) + ridge
        return H

    def _raised_diagonal(self, ridge: Array) -> Array:
        """Where nothing is known of the curvature, an entry steps along its gradient."""
        total = self.diagonal + ridge
        return np.where(total == 0, 1.0, self.diagonal + 1e-12 * total)

    def _prepare(self, ridge: Array, smooth: bool) -> bool:
        size, diagonal = len(ridge), self._raised_diagonal(ridge)
        if not math.isfinite(diagonal.sum()):
            return False
        self.H.flat[:: size + 1] = diagonal + ridge if smooth else diagonal
        self.ridge, self.smooth = ridge.copy(), smooth
        if smooth:
            self.factor, self.inflated = cholesky(self.H)
        else:
            self.table, (self.x, self.gradient) = np.empty((size, 4)), np.empty((2, size))
            self.active = core.ActiveSet(self.H, self.table, self.x, self.gradient)
        return True

    def _solve(self, b: Array) -> tuple[Array, bool]:
        solution = lapack.dpotrs(self.factor, b, lower=True)[0]
        least = WELL_CONDITIONED * self.H.diagonal()
        # Pivots can hide a direction of little curvature, but the solution cannot.
        hidden = dot(b, solution) < dot(least * solution, solution)
        return solution, bool(
            self.inflated or hidden or (self.factor.diagonal() ** 2 < least).any()
        )


def minimize_active_set(active: core.ActiveSet, size: int) -> None:
    """Take the active set's x, of this size, to its minimiser.

    Coordinate descent is quick to find which entries are free and slow to finish, so it alternates
    with exact solves for those entries.
    """
    for _ in range(50):
        for epochs in slices(0, 3 + size // 50, size * size):  # about as costly as one solve
            active.descend(epochs.stop - epochs.start)
        for _ in range(size + 1):  # each step but the last leaves fewer entries
            if (block := active.follow()) is not None:
                active.load(cholesky(block)[0])
            if active.step():
                break
        if active.is_optimal():
            break
