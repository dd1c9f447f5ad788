"""X, in any ordinary form, turned into rows that the kernels may read."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._input.numbers import LARGEST, as_array, as_real, place, refuse_value
from sagopt._input.sparse import csr_parts, refuse_structure
from sagopt._problem.rows import Rows
from sagopt._workers import Workers

MOST_COLUMNS = 2**31 - 2  # kernels number columns with 32 bits


def check_matrix(X: Any, workers: Workers, first_row: int = 0) -> Rows:
    """Check X and measure its rows. Messages count rows from `first_row`."""
    names = None
    if hasattr(X, "columns") and hasattr(X, "dtypes"):
        names = list(X.columns)
        X = _from_frame(X, names, first_row)
    if not sp.issparse(X):
        X = as_array(X, "X", first_row)
    _check_shape(X.shape)
    if sp.issparse(X):
        values, columns, starts = csr_parts(X)
        if values.dtype.kind not in "biuf":
            column = f" (first in column {columns[0]})" if len(columns) else ""
            raise TypeError(f"X holds {values.dtype} values{column}, but must hold real numbers.")
        rows = Rows(X.shape, workers, _as_floats(values), columns, starts)
    else:
        rows = Rows(X.shape, workers, _as_floats(as_real(X, "X", first_row)))

    bad_row, repeats = rows.scan()
    if bad_row >= 0:
        raise refuse_structure(f"row {first_row + bad_row} has a column index out of range")
    if repeats:
        merged = sp.csr_array((rows.values, rows.columns, rows.starts), X.shape, copy=True)
        merged = merged.astype(np.float64, copy=False)
        merged.sum_duplicates()
        return check_matrix(merged, workers, first_row)
    if not rows.norms.max() <= LARGEST**2:
        row = int(np.argmin(rows.norms <= LARGEST**2))
        column, value = rows.largest_entry(row)
        named = f" ({names[column]!r})" if names else ""
        raise refuse_value("X", value, place((row, column), first_row) + named)
    return rows


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        remedy = "For a single column, use X.reshape(-1, 1)." if len(shape) == 1 else "Reshape it."
        raise ValueError(
            f"X must have two dimensions, rows by columns, but has shape {shape}. {remedy}"
        )
    if 0 in shape:
        missing = "rows" if shape[0] == 0 else "columns"
        raise ValueError(f"X is empty: it has no {missing} (shape {shape}). Give it at least one.")
    if shape[1] > MOST_COLUMNS:
        raise ValueError(
            f"X has {shape[1]} columns, above the limit of {MOST_COLUMNS}. Drop the empty ones."
        )


def _as_floats(values: Array) -> Array:
    """The values in place if kernels can read them; else in the smallest type that holds them."""
    dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    with np.errstate(over="ignore"):
        return np.require(values, dtype, ["C", "A"])


def _from_frame(frame: Any, names: list[Any], first_row: int) -> Any:
    """A pandas or Polars frame as an array, or as a sparse matrix if every column is sparse."""
    dtypes = list(frame.dtypes)
    if dtypes and all(str(d).startswith("Sparse") and d.fill_value in [0] for d in dtypes):
        return frame.sparse.to_coo()
    if {str(dtype).lower() for dtype in dtypes} in ({"float64"}, {"float32"}):
        array = np.asarray(frame)
        if array.dtype.kind == "f":
            return array
    # Column by column, because converting the whole can quietly turn dates into numbers.
    array = np.empty(frame.shape)
    for j, name in enumerate(names):
        column = frame.iloc[:, j] if hasattr(frame, "iloc") else frame[name]
        label = f"X column {j} ({name!r})"
        values = as_real(as_array(column, label, first_row), label, first_row)
        if values.ndim != 1:
            raise TypeError(f"{label} has several values per row. Give each its own column.")
        array[:, j] = values
    return array
