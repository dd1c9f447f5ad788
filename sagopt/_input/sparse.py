"""SciPy sparse matrices, turned into CSR arrays.

SciPy's converters trust a matrix's structure as much as our kernels do, so it is checked first.
Flags such as `has_canonical_format` are never believed.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._memory import require_memory
from sagopt._threads.pool import interruptibly


def refuse_structure(fault: str) -> ValueError:
    return ValueError(
        f"X has a malformed sparse structure: {fault}. Rebuild the matrix from its entries."
    )


def csr_parts(X: Any) -> tuple[Array, Array, Array]:
    """Values, columns and valid row starts. The columns are left for `Matrix.scan` to check."""
    n, p = X.shape
    if X.format != "csr":
        X = _rebuilt(X, n, p)
        _require_room(X.data)
        X = interruptibly(X.tocsr, 20 * X.data.size)
    values, columns, starts = _compressed(X, n, 1)
    if values.dtype.kind == "c":
        column = f" (first in column {columns[np.argmax(values.imag != 0)]})" * bool(len(values))
        raise TypeError(f"X holds complex numbers{column}, but must hold real ones. Pass X.real.")
    return values, columns, starts


def summed(shape: tuple[int, int], values: Array, *structure: Array) -> tuple[Array, Array, Array]:
    """Valid CSR arrays, copied so that each row stores a column once."""
    _require_room(values)
    X = sp.csr_array((_summable(values), *structure), shape, copy=True)
    interruptibly(X.sum_duplicates, 20 * values.size)
    return csr_parts(X)


def _summable(values: Array) -> Array:
    """Integers as floats, so that sums of duplicates cannot wrap around."""
    return values.astype(np.float64) if values.dtype.kind in "iu" else values


def _require_room(values: Array) -> None:
    require_memory(
        values.size * (values.itemsize + 4),
        "Converting X to CSR",
        "Pass a CSR matrix of float32 or float64 without duplicates, which is used in place.",
    )


def _integers(array: Any, name: str) -> Array:
    array = np.asarray(array)
    if array.ndim != 1 or (array.dtype.kind not in "iu" and array.size):
        raise refuse_structure(f"`{name}` is not a vector of integers")
    if array.size and array.dtype.kind == "u" and int(array.max()) >= 2**63:  # it would wrap around
        raise refuse_structure(f"`{name}` holds {array.max()}, which is out of range")
    return np.require(array, np.int32 if array.dtype == np.int32 else np.int64, ["C", "A"])


def _within(indices: Array, limit: int, name: str) -> Array:
    if indices.size and not 0 <= indices.min() <= indices.max() < limit:
        at = int(np.argmax((indices < 0) | (indices >= limit)))
        raise refuse_structure(f"{name}[{at}] is {indices[at]}, an index out of range({limit})")
    return indices


def _values(data: Any, ndim: int) -> Array:
    values = np.asarray(data)
    if values.ndim != ndim:
        raise refuse_structure(f"`data` has shape {values.shape}")
    if values.dtype.kind not in "biufc":
        raise TypeError(f"X holds {values.dtype} values, but must hold real numbers. Convert it.")
    if not values.dtype.isnative or values.dtype == np.float16:  # SciPy converts neither
        return values.astype(np.result_type(values.dtype.newbyteorder("="), np.float32))
    return values


def _compressed(X: Any, lines: int, data_ndim: int) -> tuple[Array, Array, Array]:
    values = _values(X.data, data_ndim)
    indices, starts = _integers(X.indices, "indices"), _integers(X.indptr, "indptr")
    if len(starts) != lines + 1 or starts[0] != 0:
        raise refuse_structure(f"`indptr` must have {lines + 1} entries and start at 0")
    falls = starts[1:] < starts[:-1]
    if falls.any():
        raise refuse_structure(f"`indptr` is not monotone: it falls after entry {falls.argmax()}")
    count = int(starts[-1])
    if count > min(len(indices), len(values)):
        raise refuse_structure(f"`indptr` ends at {count}, beyond the end of `indices` or `data`")
    return values[:count], indices[:count], starts


def _rebuilt(X: Any, n: int, p: int) -> Any:
    """A matrix equal to X that is safe to convert."""
    match X.format:
        case "csc":
            values, rows, starts = _compressed(X, p, 1)
            return sp.csc_array((values, _within(rows, n, "indices"), starts), shape=(n, p))
        case "bsr":
            _, height, width = _values(X.data, 3).shape
            if not height or not width or n % height or p % width:
                raise refuse_structure(f"blocks of {height} x {width} do not tile it")
            values, columns, starts = _compressed(X, n // height, 3)
            columns = _within(columns, p // width, "indices")
            return sp.bsr_array((values, columns, starts), shape=(n, p))
        case "dia":
            values, offsets = _values(X.data, 2), _integers(X.offsets, "offsets")
            if len(values) != len(offsets) or len(np.unique(offsets)) != len(offsets):
                raise refuse_structure("`offsets` must name each row of `data` once")
            inside = (-n < offsets) & (offsets < p)
            return sp.dia_array((values[inside], offsets[inside]), shape=(n, p))
        case "lil":
            lengths = list(map(len, X.rows))
            if len(lengths) != n or lengths != list(map(len, X.data)):
                raise refuse_structure("`rows` and `data` differ in length")
            values = _values(np.array([value for row in X.data for value in row], X.dtype), 1)
            columns = np.array([column for row in X.rows for column in row], np.int64)
            rows = np.repeat(np.arange(n, dtype=np.int64), lengths)
        case "dok":
            values = _values(np.array(list(X.values()), X.dtype), 1)
            rows, columns = np.array(list(X.keys()), np.int64).reshape(-1, 2).T
        case _:
            values = _values(X.data, 1)
            rows, columns = _integers(X.row, "row"), _integers(X.col, "col")
    if not len(values) == len(rows) == len(columns):
        raise refuse_structure("`row`, `col` and `data` differ in length")
    places = _within(rows, n, "row"), _within(columns, p, "col")
    return sp.coo_array((_summable(values), places), shape=(n, p))
