"""A rank-revealing factorisation, for a Hessian whose condition number float64 cannot hold.

Forming a Hessian squares the condition number of X. So the directions in which it is nearly
singular are measured again from the data, as in the corrected seminormal equations (Björck 1987).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from sagopt._arrays import EPS, Array
from sagopt._linalg.dense import pivoted_cholesky

WELL_CONDITIONED = 1e-10  # a scaled pivot above this has several digits that are not rounding
DEPENDENT = 8 * EPS  # columns that cancel to this part of their size differ only by their rounding


class Probe(NamedTuple):
    """What the data says of some directions N, given as columns."""

    products: Array  # A N
    curvatures: Array  # N^T A N
    slopes: Array


class Factor:
    """The directions of a positive semidefinite A, in three kinds.

    The well-conditioned coordinates, the `basis`, get a Cholesky factor. Each other one, less
    its regression on those, is a direction whose curvature `probe` measures afresh. It is
    ill-conditioned (`ill`) if that is more than rounding, and otherwise in the `null` space.

    `sizes` holds each coordinate's curvature before centring. The last `spare` coordinates of the
    basis are probed too, which gives their slopes more digits. Nothing is probed if the rank is
    already the `most` that it can be.
    """

    def __init__(
        self,
        A: Array,
        gradient: Array,
        sizes: Array,
        probe: Callable[[Array], Probe],
        spare: int,
        most: int,
    ) -> None:
        self.sizes, size = sizes, len(A)
        self.scales = np.where(A.diagonal() > DEPENDENT**2 * sizes, A.diagonal() ** -0.5, 0.0)
        scaled = A * self.scales * self.scales[:, None]
        factor, order, rank = pivoted_cholesky(scaled, WELL_CONDITIONED)
        rank -= min(spare, int(np.count_nonzero(factor.diagonal() < 0.1)))
        self.basis, self.owners = order[:rank], order[rank:]
        self.factor = np.asfortranarray(factor[:rank, :rank])
        self.ill = np.zeros((size, 0))  # of curvature 1, and conjugate to the rest
        self.ill_slopes = np.zeros(0)
        self.null = np.zeros((size, len(self.owners)))  # 1 at the owner, 0 at the other owners
        self.null[self.owners, np.arange(len(self.owners))] = 1
        self.null -= self._solve_basis(A[:, self.owners])
        self.null_residuals = np.zeros(len(self.owners))
        for _ in range(10 if rank < most else 0):
            if not self._refine(gradient, probe):
                break
        parts = np.abs(self.null) * np.sqrt(sizes)[:, None]
        self.null *= (parts >= 1e-14 * parts.max(axis=0, initial=0)) | (sizes == 0)[:, None]

    def _solve_basis(self, b: Array) -> Array:
        out, scales = np.zeros(b.shape), self.scales[self.basis, None]
        if out.size and self.basis.size:
            out[self.basis] = (
                scales * lapack.dpotrs(self.factor, scales * b[self.basis], lower=1)[0]
            )
        return out

    def _refine(self, gradient: Array, probe: Callable[[Array], Probe]) -> bool:
        """Move null directions that prove to have curvature to `ill`. False once none can."""
        N = self.null
        if not N.size:
            return False
        products, S, slopes = probe(N)
        before = S.diagonal().copy()
        explained, overlap = self._solve_basis(products), self.ill.T @ products
        N = N - explained - self.ill @ overlap
        S = S - products.T @ explained - overlap.T @ overlap
        slopes = slopes - gradient @ explained - self.ill_slopes @ overlap
        left = np.ones(len(S), bool)
        while True:
            sizes = self.sizes @ N**2 + 1e-300
            self.null_residuals = np.sqrt(np.maximum(S.diagonal(), 0) / sizes)
            curved = left & (self.null_residuals > DEPENDENT)
            # A curvature that is the difference of much larger ones must be measured again.
            sure = S.diagonal() > 1e-4 * before
            if not (curved & sure).any():
                break
            k = np.argmax(self.null_residuals * (curved & sure))
            root = np.sqrt(S[k, k])
            direction, slope, weights = N[:, k] / root, slopes[k] / root, S[k] / root
            self.ill = np.c_[self.ill, direction]
            self.ill_slopes = np.append(self.ill_slopes, slope)
            N, S = N - np.outer(direction, weights), S - np.outer(weights, weights)
            slopes, left[k] = slopes - slope * weights, False
        self.null, self.owners, self.null_residuals = (
            N[:, left],
            self.owners[left],
            self.null_residuals[left],
        )
        return bool((~sure & (before > EPS**2 * sizes)).any() or not left.all())

    def newton_step(self, gradient: Array) -> Array:
        """For the gradient that this was built with."""
        return -self._solve_basis(gradient[:, None])[:, 0] - self.ill @ self.ill_slopes

    def decrease(self, gradient: Array) -> float:
        """What `newton_step` promises: half the squared Newton decrement."""
        return (self.inverse_norm(gradient) + float(self.ill_slopes @ self.ill_slopes)) / 2

    def inverse_norm(self, residual: Array) -> float:
        """residual^T A^-1 residual, over the basis."""
        return float(abs(residual @ self._solve_basis(residual[:, None])[:, 0]))

    def inverse_root(self) -> Array:
        """R, for which R R^T is a generalised inverse of A. Its last columns are `ill`."""
        R = np.zeros((len(self.sizes), len(self.basis)))
        if R.size:
            R[self.basis] = self.scales[self.basis, None] * lapack.dtrtri(self.factor, lower=1)[0].T
        return np.c_[R, self.ill]

    @property
    def ill_residuals(self) -> Array:
        """For each ill-conditioned direction, how nearly its columns cancel, for their size."""
        return (self.sizes @ self.ill**2) ** -0.5

    @property
    def pivots(self) -> Array:
        return self.factor.diagonal() ** 2
