"""Encode X's factors with a column for each level, and take out its offset."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._input.frames import from_frame
from sagopt._input.names import Names, by_name, unknown_name
from sagopt._input.numbers import as_finite, as_real, is_missing
from sagopt._input.tables import Table, as_table


@dataclass(frozen=True)
class Encoder:
    """A fitted estimator keeps this, so its fields are a stored format."""

    inputs: list[Any]  # the names of X's columns
    levels: dict[int, list[Any]]  # of each factor, by its position. None is a missing value
    drop_first: bool
    offset: int | None  # the position of the offset

    @property
    def sources(self) -> Array:
        """The position in X that each encoded column comes from."""
        widths = np.ones(len(self.inputs), np.int64)
        widths[list(self.levels)] = [len(own) - self.drop_first for own in self.levels.values()]
        if self.offset is not None:
            widths[self.offset] = 0
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def names(self) -> Names:
        columns = []
        for j, name in enumerate(self.inputs):
            if j in self.levels:
                own = self.levels[j][self.drop_first :]
                columns += [f"{name}[{'<missing>' if one is None else one}]" for one in own]
            elif j != self.offset:
                columns.append(name)
        return Names(columns, [self.inputs[j] for j in self.sources])

    def widened(self, given: Any) -> Any:
        """If `given` has an entry for each column of X, one for each encoded column."""
        sources = self.sources
        if isinstance(given, str) or by_name(given, self.names) is not None or np.ndim(given) != 1:
            return given
        if not len(given) == len(self.inputs) != len(sources):
            return given
        entries = list(given)
        return [entries[j] for j in sources]

    def transform(
        self, X: Any, ignore_unknown: bool, coded: dict[int, tuple[list[Any], Array]] | None = None
    ) -> tuple[Any, Array | None]:
        """The encoded matrix and the offset. `coded` may hold what `codes_of` gave for this X."""
        plain = [j for j in range(len(self.inputs)) if j not in self.levels and j != self.offset]
        offset = None
        if self.offset is not None:
            name = f"The offset_column {self.inputs[self.offset]!r}"
            offset = as_finite(_dense(_numbers(X, [self.offset]))[:, 0], name)
        if not self.levels:
            return _numbers(X, plain), offset
        sources, numbers = self.sources, _numbers(X, plain)
        places = sources.searchsorted(np.arange(len(self.inputs))).astype(np.int32)
        # Each of these columns of X gives one entry to a row. Zeros are dropped at the end.
        slots = sorted([*self.levels, *([] if sp.issparse(numbers) else plain)])
        columns = np.empty((len(slots), X.shape[0]), np.int32)
        values = np.ones(columns.shape)
        for k, j in enumerate(slots):
            if j in self.levels:
                levels, codes = coded[j] if coded else codes_of(X, j)
                own = self._matched(j, levels, codes, ignore_unknown) - self.drop_first
                columns[k] = np.where(own < 0, 0, own + places[j])[codes]
                if own.min() < 0:
                    values[k] = own[codes] >= 0
            else:
                columns[k], values[k] = places[j], numbers[:, plain.index(j)]
        encoded = _rows(values.T, columns.T, len(sources))
        encoded.eliminate_zeros()
        if sp.issparse(numbers):
            numbers = sp.csr_array(numbers)
            parts = numbers.data, places[plain][numbers.indices], numbers.indptr
            encoded += sp.csr_array(parts, encoded.shape)
        return encoded, offset

    def _matched(self, j: int, values: list[Any], codes: Array, ignore_unknown: bool) -> Array:
        """Each value's place among the factor's levels, or -1."""
        known = {level: k for k, level in enumerate(self.levels[j])}
        places = np.array([known.get(value, -1) for value in values], np.int32)
        if not ignore_unknown and (places < 0).any():
            value = values[codes[row := int(np.argmax(places[codes] < 0))]]
            what = "a missing value" if value is None else f"the level {value!r}"
            raise ValueError(
                f"The factor {self.inputs[j]!r} has {what} at row {row}, which it did not have "
                "when the model was fitted. With handle_unknown='ignore' that counts as zero."
            )
        return places


def as_columns(X: Any) -> Any:
    """X as a `Table`, a CSC matrix or an array, whose columns can be read one by one."""
    if sp.issparse(X):
        return sp.csc_array(X)
    X = as_table(X) or (X if isinstance(X, np.ndarray) else np.array(X, object))
    if len(X.shape) != 2 or not X.shape[0]:
        raise ValueError(f"X must have rows and columns, but has shape {X.shape}.")
    return X


def learn_encoder(
    X: Any, categorical_features: Any, drop_first: bool, offset_column: Any
) -> tuple[Encoder, dict[int, tuple[list[Any], Array]]]:
    """For an X from `as_columns`. The factors' codes come with it."""
    inputs = X.names if isinstance(X, Table) else [f"x{j}" for j in range(X.shape[1])]
    offset = None if offset_column is None else _position(X, offset_column, "offset_column")
    coded = {j: codes_of(X, j) for j in _factors(X, categorical_features)}
    if offset in coded:
        raise ValueError(f"offset_column {offset_column!r} is also among the categorical_features.")
    # A dict keeps one of the ways in which a value can be missing.
    levels = {j: list(dict.fromkeys(values)) for j, (values, _) in coded.items()}
    return Encoder(inputs, levels, drop_first, offset), coded


def _factors(X: Any, given: Any) -> list[int]:
    if given is None:
        return []
    if isinstance(given, str) and given == "from_dtype":
        return X.positions_of("Categorical", "Enum", "String") if isinstance(X, Table) else []
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(
            "categorical_features must be None, 'from_dtype', or a list of names or positions, "
            f"not {given!r}."
        )
    keys = list(given)
    if len(keys) == X.shape[1] and all(isinstance(key, bool | np.bool_) for key in keys):
        return np.flatnonzero(keys).tolist()
    return sorted({_position(X, key, "categorical_features") for key in keys})


def _position(X: Any, key: Any, option: str) -> int:
    p = X.shape[1]
    if isinstance(key, bool | np.bool_):
        raise ValueError(
            f"{option} has {key}, but needs names, positions, or a mask of length {p}."
        )
    if isinstance(key, Integral):
        if not -p <= int(key) < p:
            raise ValueError(f"{option} has the position {key}, but X has {p} columns.")
        return int(key) % p
    if not isinstance(X, Table):
        raise ValueError(f"{option} has {key!r}, but X has no names. Pass a frame, or positions.")
    if key not in X.names:
        raise unknown_name(option, key, X.names)
    if X.names.count(key) > 1:
        raise ValueError(f"{option} has {key!r}, which names several columns. Use a position.")
    return X.names.index(key)


def codes_of(X: Any, j: int) -> tuple[list[Any], Array]:
    """A column's distinct values, in order with None last for a missing one, and each row's."""
    if isinstance(X, Table):
        values, codes = X.factorize(j)
    elif (column := _dense(X[:, [j]])[:, 0]).dtype != object:
        distinct, codes = np.unique(column, return_inverse=True)
        values = distinct.tolist()
    else:
        entries = [None if is_missing(entry) else entry for entry in column]
        values = sorted(set(entries), key=lambda one: (one is None, isinstance(one, str), one))
        codes = np.array(list(map({one: k for k, one in enumerate(values)}.get, entries)))
    return [None if is_missing(value) else value for value in values], codes


def _dense(X: Any) -> Array:
    return X.toarray() if sp.issparse(X) else np.asarray(X)


def _numbers(X: Any, chosen: list[int]) -> Any:
    if isinstance(X, Table):
        return from_frame(X, parse=True, chosen=chosen)
    if sp.issparse(X):
        return X[:, chosen]
    return as_real(X[:, chosen].astype(float) if X.dtype.kind == "U" else X[:, chosen], "X")


def _rows(values: Array, columns: Array, p: int) -> Any:
    """A CSR matrix whose rows all have one number of entries."""
    n, count = values.shape
    starts = np.arange(n + 1, dtype=np.int32 if values.size < 2**31 else np.int64) * count
    return sp.csr_array((values.ravel(), columns.ravel(), starts), (n, p))


def warn_of_categoricals(X: Any) -> None:
    table = as_table(X)
    assert table is not None
    if names := [
        table.names[j] for j in table.positions_of("Categorical") if not table.is_ordered(j)
    ]:
        warnings.warn(
            f"The unordered categorical columns {names} of X are read as numbers, with one slope "
            "each. To give each level a coefficient, pass categorical_features='from_dtype'.",
            stacklevel=5,
        )
