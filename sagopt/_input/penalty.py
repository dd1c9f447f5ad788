"""Penalty factors and bounds."""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from sagopt._arrays import Array
from sagopt._input.numbers import LARGEST, as_array, as_real


def check_shape_of_penalty(penalty_factor: Any, bounds: Any, p: int) -> dict[str, Array]:
    """The fields of `ElasticNet` that these options set. An option with no effect sets none."""
    fields = {}
    if penalty_factor is not None:
        factors = _check_factors(penalty_factor, p)
        if (factors != 1).any():
            fields["factors"] = factors
    if bounds is not None:
        lower, upper = _check_bounds(bounds, p)
        if np.isfinite(lower).any() or np.isfinite(upper).any():
            fields |= {
                "lower": np.broadcast_to(lower, (p, 1)),
                "upper": np.broadcast_to(upper, (p, 1)),
            }
    return fields


def _check_factors(given: Any, p: int) -> Array:
    name = "penalty_factor"
    factors = _one_per_column(as_real(as_array(given, name), name), name, p)
    if (wrong := ~((factors >= 0) & (factors <= LARGEST))).any():
        at = int(wrong.argmax())
        cure = " To leave a column out, give it the bounds 0 and 0." * bool(factors[at, 0] > 0)
        raise ValueError(
            f"{name}[{at}] is {factors[at, 0]:g}, but must lie between 0 and {LARGEST:g}.{cure}"
        )
    return factors


def _check_bounds(bounds: Any, p: int) -> tuple[Array, Array]:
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
    lower, upper = _check_end(bounds[0], "lower", p), _check_end(bounds[1], "upper", p)
    lower, upper = np.broadcast_arrays(lower, upper)  # two numbers stay so, however wide X is
    if (crossed := ~((lower <= upper) & (lower < math.inf) & (upper > -math.inf))).any():
        at = int(crossed.argmax())
        raise ValueError(
            f"bounds are crossed at column {at}: no finite number is at least the lower bound "
            f"{lower[at, 0]:g} and at most the upper bound {upper[at, 0]:g}."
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
