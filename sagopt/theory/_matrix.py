"""The norms and eigenvalues of a data matrix from which the constants are made."""

from typing import Any, TypeAlias

import numpy as np
from scipy import linalg, sparse

from sagopt._arrays import EPS, Array
from sagopt._input.matrix import check_matrix
from sagopt._threads.pool import Pool

Matrix: TypeAlias = Array | sparse.csr_array

# Eigenvalues come from a dense Gram matrix, which takes 200 MB at this order.
MAX_GRAM_ORDER = 5000


def copy_matrix(X: Any) -> Matrix:
    """A checked float64 copy of `X`, dense or CSR."""
    rows = check_matrix(X, Pool(1))
    if not rows.sparse:
        return np.array(rows.values, dtype=np.float64)
    parts = rows.values, rows.columns, rows.starts
    return sparse.csr_array(parts, (rows.n, rows.p), dtype=np.float64, copy=True)


def dense(A: Any) -> Array:
    return A.toarray() if sparse.issparse(A) else A


def largest_squared_norm(A: Matrix, axis: int) -> float:
    """Of the rows with ``axis=1``, of the columns with ``axis=0``."""
    return float((A * A).sum(axis=axis).max())


def extreme_eigenvalues(A: Matrix) -> tuple[float, float]:
    """The least and greatest eigenvalues of the smaller of A'A and AA'."""
    if min(A.shape) > MAX_GRAM_ORDER:
        raise ValueError(
            f"X has the shape {A.shape}, and its eigenvalues are computed only up to "
            f"{MAX_GRAM_ORDER} rows or columns. Pass a sample of the rows."
        )
    eigenvalues = linalg.eigvalsh(dense(A.T @ A if A.shape[0] >= A.shape[1] else A @ A.T))
    least, greatest = float(eigenvalues[0]), float(eigenvalues[-1])
    # Rounding must not pass for strong convexity.
    noise = greatest * max(A.shape) * EPS
    return (least if least > noise else 0.0), greatest
