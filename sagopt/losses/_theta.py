"""Call the methods of a loss that learns theta. They always take arrays, and get their own."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt.losses._contract import Loss
from sagopt.losses._python import is_arithmetic, link


def _columns(y: Array) -> list[Array]:
    return list(y.reshape(len(y), -1).T.copy())


def initial_theta(loss: Loss, y: Array) -> Array:
    theta = np.array(loss.source.initial_theta(*_columns(y)), np.float64, ndmin=1)
    if theta.ndim > 1 or not theta.size or not np.isfinite(theta).all():
        raise ValueError(
            f"{loss.name}.initial_theta must return a vector of finite numbers, not {theta}."
        )
    return theta


def call(loss: Loss, method: str, u: Array, y: Array, theta: Array) -> Array:
    """A method of (u, *y, theta). Overflow gives inf or NaN."""
    shape = (len(u), len(theta)) if method == "theta_derivative" else (len(u),)
    try:
        with np.errstate(all="ignore"):
            found = getattr(loss.source, method)(u.copy(), *_columns(y), theta.copy())
    except Exception as error:
        if is_arithmetic(error):  # as from math.log(theta[0]), beyond the domain
            return np.full(shape, np.nan)
        raise
    if (found := np.asarray(found, np.float64)).shape == shape:
        return found
    if method == "value" and not found.ndim and not np.isfinite(found):
        return np.full(shape, found)
    raise ValueError(
        f"{loss.name}.{method} returned the shape {found.shape}, but for {len(u)} rows and "
        f"{len(theta)} parameters it must be {shape}."
    )


def link_at(source: Any, name: str, theta: Array | None) -> Callable[[Array], Array] | None:
    """As `link`, for a method that may take theta after u."""
    method = getattr(source, name, None)
    if theta is None or method is None or isinstance(method, np.ufunc):
        return link(source, name)
    if len(signature(method).parameters) < 2:
        return link(source, name)
    return lambda u: np.asarray(method(u.copy(), theta.copy()), np.float64)
