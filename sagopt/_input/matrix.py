"""X, in any ordinary form, turned into rows that the kernels may read."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._design.matrix import Matrix
from sagopt._input.frames import from_frame
from sagopt._input.numbers import LARGEST, as_array, as_real, place, refuse_value, require_room
from sagopt._input.sparse import csr_parts, refuse_structure, summed
from sagopt._input.tables import as_table
from sagopt._memory import require_memory
from sagopt._threads.pool import Pool

MOST_COLUMNS = 2**31 - 2  # kernels number columns with 32 bits


def check_matrix(X: Any, pool: Pool, first_row: int = 0, names: list[Any] | None = None) -> Matrix:
    """Check X and measure its rows.

    Messages count rows from `first_row`, and use `names` for an array that was once a table.
    """
    if (table := as_table(X)) is not None:
        X, names = from_frame(table, first_row), table.names
    if hasattr(X, "matvec"):
        raise TypeError(
            f"X is a linear operator ({type(X).__name__}), but a fit needs its rows. Pass an array "
            "or a SciPy sparse matrix."
        )
    if not sp.issparse(X):
        X = as_array(X, "X", first_row)
    check_shape(X.shape)
    values, *structure = csr_parts(X) if sp.issparse(X) else [as_real(X, "X", first_row)]
    rows = Matrix(X.shape, pool, _as_floats(values, pool), *structure)

    bad_row, repeats = rows.scan()
    if bad_row >= 0:
        raise refuse_structure(f"row {first_row + bad_row} has a column index out of range")
    if repeats:
        values, *structure = summed(X.shape, values, *structure)
        rows = Matrix(X.shape, pool, _as_floats(values, pool), *structure)
        rows.scan()
    check_values(rows, first_row, names)
    return rows


def check_values(rows: Any, first_row: int = 0, names: list[Any] | None = None) -> None:
    """The rows' norms show any entry that is not finite, or is too large."""
    if not rows.norms.max() <= LARGEST**2:
        row = int(np.argmin(rows.norms <= LARGEST**2))
        column, value = rows.largest_entry(row)
        named = f" ({names[column]!r})" if names else ""
        raise refuse_value("X", value, place((row, column), first_row) + named)


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        remedies = "Pass an array or a sparse matrix.", "For a single column, use X.reshape(-1, 1)."
        remedy = remedies[len(shape)] if len(shape) < 2 else "Reshape it."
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
    require_memory(  # a sparse matrix can be tiny whatever its shape
        8 * (4 * int(shape[0]) + int(shape[1])),
        f"A problem with {shape[0]} rows and {shape[1]} columns",
        "Check the shape of X, or drop its empty rows and columns.",
    )


def _as_floats(values: Array, pool: Pool) -> Array:
    """The values in place if kernels can read them; else in the smallest type that holds them."""
    dtype = np.float32 if np.can_cast(values.dtype, np.float32) else np.float64
    if values.dtype == dtype and values.flags.c_contiguous and values.flags.aligned:
        return values
    require_room(values.shape, dtype)
    copy = np.empty(values.shape, dtype)

    def task(part: int, start: int, stop: int) -> None:
        with np.errstate(over="ignore"):  # the scan reports it
            copy[start:stop] = values[start:stop]

    pool.run(task, len(values), 4 * math.prod(values.shape[1:]))
    return copy
