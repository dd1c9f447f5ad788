"""Array-likes, turned into arrays of real numbers. Frames are recognised by their attributes."""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array

LARGEST = 1e150  # sums of squares of larger numbers can overflow


def place(index: tuple[int, ...], first_row: int = 0) -> str:
    if not index:
        return "its only entry"
    return f"row {first_row + index[0]}" + "".join(f", column {j}" for j in index[1:2])


def refuse_missing(name: str, what: str, where: str) -> ValueError:
    return ValueError(f"{name} has {what} at {where}. Drop that row or fill in the value.")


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
    if np.ma.is_masked(values):
        index = tuple(np.argwhere(np.ma.getmaskarray(values))[0])
        raise refuse_missing(name, "a masked (missing) entry", place(index, first_row))
    try:
        array = np.asarray(values)
        if array.dtype.kind in "US" and isinstance(values, list | tuple):
            return np.array(values, dtype=object)  # keep numbers and NaN from turning into text
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular: its rows must have one length.") from error
    return array


def is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating | Decimal) and value != value


def as_real(array: Array, name: str, first_row: int = 0) -> Array:
    """The array with a boolean, integer or floating type."""
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "O":
        numeric = (Real, Decimal, np.bool_)
        kinds = set(map(type, array.flat))
        if all(issubclass(kind, numeric) and kind is not np.timedelta64 for kind in kinds):
            try:
                return array.astype(np.float64)
            except OverflowError as error:
                raise ValueError(f"{name} has a number too large for float64.") from error
    for index in np.ndindex(array.shape):
        value = array[index]
        if is_missing(value):
            raise refuse_missing(name, f"a missing value ({value})", place(index, first_row))
        if isinstance(value, np.timedelta64) or not isinstance(value, Real | Decimal | np.bool_):
            raise TypeError(
                f"{name} has {_describe(value)} ({value!r}) at {place(index, first_row)}, but "
                "must hold real numbers. Encode that as numbers, or drop it."
            )
    return np.zeros(array.shape)  # it is empty


def _describe(value: Any) -> str:
    if isinstance(value, str | bytes):
        return "text"
    if isinstance(value, complex | np.complexfloating):
        return "a complex number"
    if any(word in type(value).__name__.lower() for word in ("date", "time")):
        return "a date or time"
    return f"an object of type {type(value).__name__}"


def as_finite(values: Any, name: str, first_row: int = 0) -> Array:
    """A C-ordered float64 array of finite numbers. It may be the caller's own: never write to it."""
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
