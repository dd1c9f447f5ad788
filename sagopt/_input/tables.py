"""pandas, Polars and Arrow tables, read through Narwhals. It is imported once a table is seen."""

from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._cached import cached_property

_POLARS_FLOATS = "Float32", "Float64"


def column_names(X: Any) -> list[Any] | None:
    """The names of a table's columns, or None if X is not a table. A Dask frame is one."""
    kind = type(X)  # a table also offers its columns as attributes, so ask its class
    if not hasattr(kind, "columns"):
        return None
    if hasattr(kind, "collect"):
        raise TypeError(f"X is a {kind.__name__}, which holds no values yet. Pass X.collect().")
    return list(X.column_names if hasattr(kind, "column_names") else X.columns)


class Table:
    """A table in memory. Its columns go by position, since their names may repeat."""

    def __init__(self, native: Any, names: list[Any]) -> None:
        self.native, self.names, self.shape = native, names, (len(native), len(names))
        self._is_polars = hasattr(type(native), "to_arrow")

    @cached_property
    def _frame(self) -> Any:
        import narwhals.stable.v2 as nw

        numbers = list(map(str, range(len(self.names))))
        if nw.dependencies.is_pandas_like_dataframe(self.native):
            return nw.from_native(self.native.set_axis(numbers, axis=1))
        if hasattr(type(self.native), "rename_columns"):  # Arrow's, which may be a record batch
            return nw.from_arrow(self.native.rename_columns(numbers), backend="pyarrow")
        return nw.from_native(self.native, eager_only=True)

    @cached_property
    def columns(self) -> list[Any]:
        """As Narwhals series."""
        return list(self._frame.iter_columns())

    @cached_property
    def is_plain(self) -> bool:
        """Whether all columns have one type of number, so that none need be looked at."""
        if len(types := set(getattr(self.native, "dtypes", ()))) != 1:
            return False
        kind = types.pop()
        return (
            kind.kind in "biuf"
            if isinstance(kind, np.dtype)
            else self._is_polars and str(kind) in _POLARS_FLOATS
        )

    def whole(self) -> Array:
        """A plain table as an array. Any other could quietly turn dates and nulls into numbers."""
        return self.native.to_numpy(order="c") if self._is_polars else np.asarray(self.native)

    def positions_of(self, *types: str) -> list[int]:
        """Of the columns whose type has one of these names in Narwhals."""
        columns = () if self.is_plain else self.columns
        return [j for j, column in enumerate(columns) if type(column.dtype).__name__ in types]

    def is_ordered(self, j: int) -> bool:
        import narwhals.stable.v2 as nw

        return nw.is_ordered_categorical(self.columns[j])

    def factorize(self, j: int) -> tuple[list[Any], Array]:
        """A column's distinct values and each row's code. Missing values are last.

        The order is the categories' own if they declare one, and otherwise sorted.
        """
        column = self.columns[j]
        if column.implementation.is_pandas_like():  # Narwhals would join two tables for this
            codes, values = column.to_native().factorize(sort=True)
            if codes.min() >= 0:
                return values.tolist(), codes
            return [*values.tolist(), None], np.where(codes < 0, len(values), codes)
        values = column.unique().to_list()
        known = [value for value in values if value is not None and value == value]
        if self.is_ordered(j):
            order = {one: k for k, one in enumerate(column.cat.get_categories().to_list())}
            known.sort(key=order.__getitem__)
        else:
            known.sort()
        values = known + [value for value in values if value is None or value != value]
        return values, column.replace_strict(values, list(range(len(values)))).to_numpy()


def as_table(X: Any) -> Table | None:
    return None if (names := column_names(X)) is None else Table(X, names)


def declared_order(values: Any) -> list[Any] | None:
    """The categories of a pandas or Polars column, or a table of one, if its type orders them."""
    kind: Any = getattr(values, "dtype", None)
    if column_names(values):
        kind = next(iter(getattr(values, "dtypes", [None])))
    is_ordered = getattr(kind, "ordered", type(kind).__name__ == "Enum")
    return list(kind.categories) if is_ordered else None
