"""A narrow matrix whose rows have the same inner products as those of X."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt import _blas
from sagopt._arrays import EPS, Array
from sagopt._problem.factor import pivoted_cholesky
from sagopt._problem.rows import Rows
from sagopt._workers import slices


def factorise_rows(rows: Rows, center: Array, factors: Any) -> tuple[Array, Array]:
    """Z, and the rows of it that form a lower triangle.

    Z Z^T = A A^T, where A is X less `center`, with each column divided by the root of its
    penalty factor. Unpenalised columns are left out.
    """
    with _blas.lent():
        gram = _inner_products(rows, center, factors)
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    factor, order, rank = pivoted_cholesky(gram / lengths / lengths[:, None], 10 * rows.n * EPS)
    Z = np.empty_like(factor, order="C")
    Z[order] = factor
    return Z * lengths[:, None], order[:rank].astype(np.int64)


def _inner_products(rows: Rows, center: Array, factors: Any) -> Array:
    scales = np.where(factors > 0, np.power(factors, -0.5), 0.0).ravel() * np.ones(rows.p)
    if rows.columns is None:
        gram = np.zeros((rows.n, rows.n))
        plain = not (center.any() or np.ndim(factors))
        for piece in slices(0, rows.p, rows.n * (1 + rows.n / 400)):
            block = rows.values[:, piece].astype(np.float64, copy=False)
            block = block if plain else (block - center[piece]) * scales[piece]
            gram += block @ block.T
    else:
        values = (rows.values - center[rows.columns]) * scales[rows.columns]
        A = sp.csr_array((values, rows.columns, rows.starts), (rows.n, rows.p)).tocsc()
        # Common columns are quicker as a dense block.
        common = np.diff(A.indptr) > rows.n / 16
        rare = A[:, ~common]
        gram = (rare @ rare.T).toarray()
        chosen = np.flatnonzero(common)
        for piece in slices(0, len(chosen), rows.n * (1 + rows.n / 400)):
            block = A[:, chosen[piece]].toarray()
            gram += block @ block.T
    return gram
