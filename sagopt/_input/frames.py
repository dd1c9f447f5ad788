"""The columns of a table as a matrix of numbers."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._input.numbers import as_array, as_real, is_missing, require_room
from sagopt._input.tables import Table


def from_frame(
    table: Table, first_row: int = 0, parse: bool = False, chosen: Sequence[int] | None = None
) -> Any:
    """The `chosen` columns or all, as an array, or as a sparse matrix if most are sparse.

    With `parse`, text that spells numbers is read as those numbers.
    """
    if chosen is None and table.is_plain:
        return table.whole()
    chosen = range(table.shape[1]) if chosen is None else chosen
    pairs = [(table.columns[j].to_native(), f"X column {j} ({table.names[j]!r})") for j in chosen]
    shape = table.shape[0], len(pairs)
    if 2 * sum(_omits_zeros(column) for column, _ in pairs) > len(pairs):
        rows, values = zip(*(_entries(*pair, first_row, parse) for pair in pairs), strict=True)
        starts = np.cumsum([0, *map(len, rows)])
        return sp.csc_array((np.concatenate(values), np.concatenate(rows), starts), shape)
    require_room(shape, np.float64)
    array = np.empty(shape)
    for j, pair in enumerate(pairs):
        array[:, j] = _numbers(*pair, first_row, parse)
    return array


def _omits_zeros(column: Any) -> bool:
    """Whether it is one of pandas' sparse columns, which Narwhals does not know."""
    fill = getattr(getattr(column, "dtype", None), "fill_value", None)
    return not is_missing(fill) and fill == 0 and column.dtype.subtype.kind in "biuf"


def _entries(column: Any, label: str, first_row: int, parse: bool) -> tuple[Array, Array]:
    """The rows and values of the entries that a column stores."""
    if _omits_zeros(column):
        return column.array.sp_index.to_int_index().indices, column.array.sp_values
    values = _numbers(column, label, first_row, parse)
    rows = np.flatnonzero(values)
    return rows, values[rows]


def _numbers(column: Any, label: str, first_row: int, parse: bool) -> Array:
    values = as_array(column, label, first_row)
    if parse and values.dtype.kind in "OUT" and all(isinstance(v, str | Real) for v in values.flat):
        with suppress(ValueError, OverflowError):
            values = values.astype(np.float64)
    values = as_real(values, label, first_row)
    if values.ndim != 1:
        raise TypeError(f"{label} has several values per row. Give each its own column.")
    return values
