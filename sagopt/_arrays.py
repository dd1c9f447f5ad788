"""Small array helpers that the whole package shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sagopt._kernels import core

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
CANCELLATION = 1e3  # sums that lose more than this factor to cancellation are taken with care

dot, absolute_sum, largest = core.dot, core.absolute_sum, core.largest


def column_dots(column: Array, table: Array) -> Any:
    """column^T table, without waking BLAS's threads."""
    return (
        dot(column, table) if table.shape[1] == 1 else np.einsum("j,jk->k", column.ravel(), table)
    )


def column_sums(array: Array) -> Array:
    """As exact as a pairwise sum. NumPy adds the rows of a wide array one after another."""
    while array.shape[1] > 1 and (size := len(array) // 16) > 16:
        whole = array[: 16 * size].reshape(16, size, -1).sum(axis=0)
        array = np.vstack([whole, array[16 * size :]])
    return np.ascontiguousarray(array.T).sum(axis=1)


def nonzero_lines(x: Array) -> Array:
    """The numbers of the lines of a table that are not all zero."""
    return np.nonzero(x[:, 0] != 0 if x.shape[1] == 1 else x.any(axis=1))[0]


def golden_fractions(start: int, stop: int) -> Array:
    """Numbers spread evenly over [0, 1) with no period: multiples of the golden ratio, modulo 1."""
    multiples = np.arange(start, stop) * 0.6180339887
    return multiples - np.floor(multiples)


def sample_rows(n: int, weights: Array | None) -> Array:
    """A few hundred rows that count, spread without a period that the data could share."""
    counted = None if weights is None else np.flatnonzero(weights)
    n = n if counted is None else len(counted)
    rows = (np.arange(n) if n <= 256 else np.sort(golden_fractions(0, 256)) * n).astype(np.int64)
    return rows if counted is None else counted[rows]


def weighted(array: Array, weights: Array | None) -> Array:
    """An array with one line per row, times the rows' weights."""
    return array if weights is None else (array.T * weights).T


def soft_threshold(x: Array, threshold: float | Array) -> Array:
    """Move x towards zero by `threshold`, and no further than zero."""
    return x - np.clip(x, -threshold, threshold)
