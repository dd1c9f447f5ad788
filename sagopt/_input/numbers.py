"""Array-likes, turned into arrays of real numbers."""

import math
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array
from sagopt._input.devices import device_of, to_host
from sagopt._input.tables import as_table
from sagopt._memory import require_memory

LARGEST = 1e150  # sums of squares of larger numbers can overflow


def place(index: tuple[Any, ...], first_row: int = 0) -> str:
    if not index:
        return "its only entry"
    return f"row {first_row + index[0]}" + "".join(f", column {j}" for j in index[1:2])


def refuse_missing(name: str, what: str, where: str) -> ValueError:
    remedy = "Replace it" if name in ("x0", "lipschitz") else "Drop that row or fill in the value"
    return ValueError(f"{name} has {what} at {where}. {remedy}.")


def refuse_value(name: str, value: float, where: str) -> ValueError:
    if np.isfinite(value):
        return ValueError(
            f"{name} has {value:g} at {where}, which is too large: sums of squares would "
            f"overflow. Rescale {name}."
        )
    return refuse_missing(name, "NaN (a missing value)" if value != value else "infinity", where)


def as_array(values: Any, name: str, first_row: int = 0) -> Array:
    """Any array-like as a plain ndarray, of whatever type."""
    if sp.issparse(values):
        raise TypeError(f"{name} must be dense, not a sparse matrix. Call .toarray() on it.")
    if device_of(values):
        return to_host(values)
    if isinstance(values, list | tuple) and np.ma.MaskedArray in set(map(type, values)):
        for row, entry in enumerate(values):  # np.asarray would drop the rows' masks
            _refuse_masked(entry, name, first_row, row)
    _refuse_masked(values, name, first_row)
    if (table := as_table(values)) is not None and not table.is_plain:
        columns = [as_array(column.to_native(), name, first_row) for column in table.columns]
        return _side_by_side(columns, len(values))
    try:
        array = np.asarray(_decoded(values))
        if array.dtype.kind in "US" and isinstance(values, list | tuple):
            return np.array(values, dtype=object)  # keep numbers and NaN from turning into text
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows must have one length.") from error
    except NotImplementedError as error:  # Arrow's, for a type that NumPy lacks
        raise TypeError(f"{name} has a type that cannot be read ({error}).") from error
    return array


def _side_by_side(columns: list[Array], n: int) -> Array:
    if not columns:
        return np.empty((n, 0))
    if any(column.dtype.kind not in "biuf" for column in columns):
        columns = [np.fromiter(column, object, n) for column in columns]
    return np.column_stack(columns)


def _decoded(values: Any) -> Any:
    """An Arrow or Polars column in a form that NumPy reads rightly. Anything else passes."""
    kind = type(values)
    if hasattr(kind, "combine_chunks") and hasattr(values.type, "index_type"):
        return values.cast(values.type.value_type)  # or a null would become some other value
    if hasattr(kind, "to_arrow") and str(getattr(values, "dtype", "")).endswith("Int128"):
        return values.to_list()
    return values


def _refuse_masked(values: Any, name: str, first_row: int, *outer: int) -> None:
    if isinstance(values, np.ma.MaskedArray) and not values.dtype.names and values.mask.any():
        index = (*outer, *np.unravel_index(values.mask.argmax(), values.shape))
        raise refuse_missing(name, "a masked (missing) entry", place(index, first_row))


def require_room(shape: tuple[int, ...], dtype: Any) -> None:
    """Refuse a converted copy of X that cannot fit."""
    require_memory(
        math.prod(shape) * np.dtype(dtype).itemsize,
        f"Converting X to {np.dtype(dtype)} rows",
        "Pass a C-ordered array or a CSR matrix of float32 or float64, which is used in place.",
    )


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(value, Decimal):
        return value.is_nan()
    return isinstance(value, float | np.floating | np.datetime64) and bool(value != value)


def as_real(array: Array, name: str, first_row: int = 0) -> Array:
    """The array with a boolean, integer or floating type."""
    if array.dtype.kind in "biuf":
        return array
    if not array.size:
        return np.zeros(array.shape)
    if array.dtype.kind == "O":
        kinds = set(map(type, array.flat))
        wrong = {kind for kind in kinds if not _is_real(kind)}
        if not wrong:
            try:
                return array.astype(np.float64)
            except (OverflowError, ValueError) as error:
                raise ValueError(f"{name} has a number that float64 cannot hold.") from error
        at = next(at for at, value in enumerate(array.flat) if type(value) in wrong)
    else:  # one entry can turn a whole array into text or complex numbers, so look for it
        at = next((at for at, value in enumerate(array.flat[:100_000]) if _stands_out(value)), 0)
    value, where = array.flat[at], place(np.unravel_index(at, array.shape), first_row)
    if is_missing(value):
        raise refuse_missing(name, f"a missing value ({value})", where)
    raise TypeError(
        f"{name} has {_describe(value)} ({value!r:.60}) at {where}, but must hold real numbers. "
        "Encode that as numbers, or drop it."
    )


def _is_real(kind: type) -> bool:
    return issubclass(kind, Real | Decimal | np.bool_) and kind is not np.timedelta64


def _stands_out(value: Any) -> bool:
    if isinstance(value, np.complexfloating):
        return bool(value.imag != 0)
    try:
        float(value)
    except (TypeError, ValueError):
        return True
    return False


def _describe(value: Any) -> str:
    if isinstance(value, str | bytes):
        return "text"
    if isinstance(value, complex | np.complexfloating):
        return "a complex number"
    if any(word in type(value).__name__.lower() for word in ("date", "time")):
        return "a date or time"
    return f"an object of type {type(value).__name__}"


def as_finite(values: Any, name: str, first_row: int = 0) -> Array:
    """A C-ordered float64 array of finite numbers. It may be the caller's: never write to it."""
    array = as_real(as_array(values, name, first_row), name, first_row)
    with np.errstate(over="ignore"):
        array = np.require(array, np.float64, ["C", "A"])
    if array.size and not -LARGEST <= array.min() <= array.max() <= LARGEST:
        index = tuple(np.argwhere(~(np.abs(array) <= LARGEST))[0])
        raise refuse_value(name, array[index], place(index, first_row))
    return array


def one_per_row(array: Array, name: str, n: int) -> Array:
    """The array as a vector of length n. A single column will do."""
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (n,):
        raise ValueError(
            f"{name} has shape {array.shape}, but X has {n} rows. Give {name} one entry per row, "
            f"so that its length is {n}."
        )
    return array
