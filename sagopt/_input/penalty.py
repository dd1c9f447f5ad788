"""Penalty factors, bounds and groups of columns."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from sagopt._arrays import Array
from sagopt._input.names import Names, by_name, in_order
from sagopt._input.numbers import LARGEST, as_array, as_real, is_missing


def check_shape_of_penalty(
    penalty_factor: Any, bounds: Any, column_groups: Any, p: int, names: Names | None
) -> dict[str, Array]:
    """The fields of the penalty that these options set. An option with no effect sets none."""
    fields = {}
    if penalty_factor is not None:
        factors = check_factors(penalty_factor, p, names)
        if (factors != 1).any():
            fields["factors"] = factors
    if bounds is not None:
        lower, upper = _check_bounds(bounds, p, names)
        if np.isfinite(lower).any() or np.isfinite(upper).any():
            fields |= {
                "lower": np.broadcast_to(lower, (p, 1)),
                "upper": np.broadcast_to(upper, (p, 1)),
            }
    if column_groups is not None:
        fields["groups"] = _check_groups(column_groups, fields, p, names)
    return fields


def _column(j: int, names: Names | None) -> str:
    return f"column {j}" + ("" if names is None else f" ({names.columns[j]!r})")


def _check_groups(given: Any, fields: dict[str, Array], p: int, names: Names | None) -> Array:
    """The number of each column's group."""
    if "lower" in fields:
        raise ValueError("column_groups cannot be used with bounds. Leave out one of them.")
    if isinstance(given, str):
        raise ValueError(
            f"column_groups must have a label for each column, not be {given!r}. Only the "
            "estimators take 'factors'."
        )
    alone, numbers = object(), dict[Any, int]()
    given = in_order(given, "column_groups", p, names, alone)
    labels = given if isinstance(given, list | tuple) else as_array(given, "column_groups").tolist()
    if not isinstance(labels, list | tuple) or not all(
        kind.__hash__ for kind in set(map(type, labels))
    ):
        raise ValueError("column_groups must have one label for each column, not lists of columns.")
    if any(map(is_missing, set(labels))):
        j = list(map(is_missing, labels)).index(True)
        raise ValueError(f"column_groups[{j}] is missing. Give that column a label of its own.")
    keys = ((alone, j) if label is alone else label for j, label in enumerate(labels))
    groups = np.array([numbers.setdefault(key, len(numbers)) for key in keys], np.int64)
    _one_per_column(groups, "column_groups", p)
    if "factors" in fields:
        factors, firsts = fields["factors"][:, 0], np.unique(groups, return_index=True)[1][groups]
        if (differs := factors != factors[firsts]).any():
            j = int(differs.argmax())
            raise ValueError(
                f"penalty_factor differs within the group {labels[j]!r} of column_groups: it is "
                f"{factors[firsts[j]]:g} at {_column(firsts[j], names)} and {factors[j]:g} at "
                f"{_column(j, names)}. Give the columns of a group one factor."
            )
    return groups


def check_factors(given: Any, p: int, names: Names | None) -> Array:
    name = "penalty_factor"
    given = in_order(given, name, p, names, 1.0)
    factors = _one_per_column(as_real(as_array(given, name), name), name, p)
    if (wrong := ~((factors >= 0) & (factors <= LARGEST))).any():
        at = int(wrong.argmax())
        cure = " To leave a column out, give it the bounds 0 and 0." * bool(factors[at, 0] > 0)
        key = at if names is None else names.columns[at]
        raise ValueError(
            f"{name}[{key!r}] is {factors[at, 0]:g}, but must lie between 0 and {LARGEST:g}.{cure}"
        )
    return factors


def _check_bounds(bounds: Any, p: int, names: Names | None) -> tuple[Array, Array]:
    if (entries := by_name(bounds, names)) is not None:
        for label, pair in entries.items():
            if np.shape(np.array(pair, object)) != (2,):
                raise ValueError(f"bounds[{label!r}] must be a pair (lower, upper), not {pair!r}.")
        bounds = tuple(zip(*in_order(entries, "bounds", p, names, (None, None)), strict=True))
    if isinstance(bounds, Bounds):  # it turns a number into a vector of one entry
        bounds = [np.squeeze(end) if np.size(end) == 1 else end for end in (bounds.lb, bounds.ub)]
    if isinstance(bounds, np.ndarray) and bounds.ndim:
        bounds = list(bounds)
    # With two columns, SciPy's list of pairs would pass for a pair of ends, and mean another box.
    pairs = p == 2 and isinstance(bounds, list) and all(isinstance(b, tuple) for b in bounds)
    if pairs or not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a scipy.optimize.Bounds, or a pair (lower, upper) in which each is a "
            "number or has one value for each column. A list of pairs, one for each column, is "
            "not taken: pass tuple(zip(*pairs))."
        )
    lower, upper = (in_order(end, "bounds", p, names, None) for end in bounds)
    lower, upper = _check_end(lower, "lower", p), _check_end(upper, "upper", p)
    lower, upper = np.broadcast_arrays(lower, upper)  # two numbers stay so, however wide X is
    if (crossed := ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
        at = int(crossed.argmax())
        raise ValueError(
            f"bounds are crossed at {_column(at, names)}: no finite number is at least the lower "
            f"bound {lower[at, 0]:g} and at most the upper bound {upper[at, 0]:g}."
        )
    return lower, upper


def _check_end(end: Any, side: str, p: int) -> Array:
    name, infinity = f"The {side} end of bounds", math.inf if side == "upper" else -math.inf
    values = as_array(infinity if end is None else end, name)
    if values.dtype.kind == "O":
        values = np.array([infinity if v is None else v for v in values.flat]).reshape(values.shape)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}.")
    values = _one_per_column(values, name, p) if values.ndim else np.full((1, 1), float(values))
    if np.isnan(values).any():
        at = int(np.isnan(values).argmax())
        raise ValueError(f"{name} is NaN at column {at}. For no bound, use {infinity}.")
    # Some programs write the largest float for no bound.
    return np.where(np.abs(values) > LARGEST, np.copysign(math.inf, values), values) + 0.0


def _one_per_column(values: Array, name: str, p: int) -> Array:
    if values.shape != (p,):
        raise ValueError(
            f"{name} has shape {values.shape}, but must have one value for each of the {p} "
            "columns of X. It does not include the intercept."
        )
    return values.astype(np.float64)[:, None]
