"""A design of at most n columns that gives the same predictions under an L2 penalty.

The solution is then a combination of the rows (the representer theorem). So if X X^T = Z Z^T, the
problem on Z is the same problem.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from sagopt._arrays import EPS, Array, column_dots
from sagopt._design.by_rows import RowDesign
from sagopt._design.matrix import Matrix
from sagopt._linalg.dense import copied, pivoted_cholesky, product, row_products, zeros
from sagopt._threads.pool import slices


class RowSpace:
    """`factors` are the penalty's. The unpenalised columns follow those of Z, as they are."""

    def __init__(self, design: RowDesign, factors: Any) -> None:
        self.matrix, self.large_means = design.shifted, design.large_means
        self.inverse_factors = np.where(factors > 0, np.divide(1, factors), 0.0)
        self.unpenalised = np.flatnonzero(np.ravel(factors) == 0)
        gram = _inner_products(self.matrix, np.sqrt(self.inverse_factors))
        norms = np.sqrt(gram.diagonal())
        norms[norms == 0] = 1
        gram /= norms
        gram /= norms[:, None]
        factor, order, rank = pivoted_cholesky(gram, 10 * design.n * EPS)
        del gram  # so that its memory serves for Z
        factor *= norms[order, None]
        Z = zeros(design.n, max(rank + len(self.unpenalised), 1))
        Z[order, :rank] = factor
        self.pivots = order[:rank].astype(np.int64)
        self.triangle = copied(factor[:rank]).T  # upper
        if self.unpenalised.size:
            units = np.zeros((design.p, len(self.unpenalised)))
            units[self.unpenalised, np.arange(len(self.unpenalised))] = 1
            Z[:, rank:] = self.matrix.times(units)
        narrow = Matrix(Z.shape, self.matrix.pool, Z)
        self.design = RowDesign(narrow, design.weights, design.fit_intercept)

    @staticmethod
    def of(design: RowDesign, factors: Any) -> "RowSpace":
        """The fits of a path, and those of many targets, share one."""
        space = design.memo.get("row space")
        if not isinstance(space, RowSpace):
            space = design.memo["row space"] = RowSpace(design, factors)
        return space

    @property
    def factors(self) -> Any:
        """The penalty factors of the narrow design."""
        if not self.unpenalised.size:
            return 1.0
        return 1.0 * (np.arange(self.design.p) < len(self.pivots))[:, None]

    def restrict(self, w: Array) -> Array:
        """The narrow point with the predictions of w."""
        x, rank, z = w[:-1], len(self.pivots), np.zeros((self.design.p + 1, w.shape[1]))
        if rank and x.any():
            u = self.matrix.times(x * (self.inverse_factors > 0), self.pivots)
            z[:rank] = lapack.dtrtrs(self.triangle, u, trans=1)[0]
        z[rank : rank + len(self.unpenalised)] = x[self.unpenalised]
        z[-1] = w[-1] + column_dots(self.large_means, x)
        return z

    def lift(self, z: Array) -> Array:
        """The combination of the rows that predicts as the narrow point z does."""
        rank, alpha = len(self.pivots), np.zeros((self.matrix.n, z.shape[1]))
        if rank:
            alpha[self.pivots] = lapack.dtrtrs(self.triangle, z[:rank])[0]
        w = _combinations(self.matrix, alpha)
        w[:-1] *= self.inverse_factors
        w[self.unpenalised] = z[rank : rank + len(self.unpenalised)]
        w[-1] = z[-1] - column_dots(self.large_means, w[:-1])
        return w


def _combinations(X: Matrix, alpha: Array) -> Array:
    """Of the rows, shaped like w. For many at once a matrix product is quicker."""
    if X.sparse or alpha.shape[1] == 1:
        return X.transposed_times(alpha)
    w = np.zeros((X.p + 1, alpha.shape[1]))
    for piece in slices(0, X.p, X.n * (8 + alpha.shape[1] / 40)):
        block = X.values[:, piece] - (np.float64(0) if X.center is None else X.center[piece])
        w[piece] = product(block.T, alpha)
    return w


def _inner_products(X: Matrix, scales: Array) -> Array:
    """Of the rows, with each column times its scale."""
    plain, n = X.center is None and not scales.ndim, X.n
    scales, center = scales.ravel() * np.ones(X.p), np.zeros(X.p) if X.center is None else X.center
    gram, work = np.zeros((n, n)), n * (1 + n / 400)
    if X.columns is None:
        for piece in slices(0, X.p, work):
            block = X.values[:, piece].astype(np.float64, copy=False)
            gram += row_products(block if plain else (block - center[piece]) * scales[piece])
        return gram
    values = (X.values - center[X.columns]) * scales[X.columns]
    A = sp.csr_array((values, X.columns, X.starts), (n, X.p)).tocsc()
    common = np.diff(A.indptr) > n / 16  # these are quicker as a dense block
    rare, chosen = A[:, ~common], np.flatnonzero(common)
    rare_rows = rare.tocsr()
    for piece in slices(0, n, 10 * n + 8 * float(np.sum(np.diff(rare.indptr) ** 2.0)) / n):
        gram[piece] = (rare_rows[piece] @ rare.T).toarray()
    for piece in slices(0, len(chosen), work):
        gram += row_products(A[:, chosen[piece]].toarray())
    return gram
