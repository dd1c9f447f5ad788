"""A loss's methods in Python: whether they take floats or arrays, and what their errors mean."""

import dis
import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sagopt._arrays import Array, golden_fractions

Method = Callable[..., Any]


def is_arithmetic(error: BaseException) -> bool:
    """Whether Python raised this where C or NumPy would have given inf or NaN."""
    from_math = str(error).startswith(("math domain", "expected a positive", "expected argument"))
    return isinstance(error, ArithmeticError) or (type(error) is ValueError and from_math)


def rescue(order: int, bounded: bool, error: BaseException, u: float) -> float | None:
    """What stands in for an error of arithmetic, which searches meet as they probe far out."""
    if not is_arithmetic(error):
        return None
    if isinstance(error, OverflowError) and order == 0:
        return math.inf
    if isinstance(error, OverflowError) and not bounded and abs(u) > 100:
        return math.copysign(math.inf, u) if order == 1 else math.inf
    return math.nan


def on_arrays(method: Method, u: Array, *y: Array) -> Array:
    found = method(u, *y)
    if type(found) is np.ndarray and found.shape == u.shape and found.dtype == np.float64:
        return np.ascontiguousarray(found)
    out = np.empty(u.shape)
    np.copyto(out, found)
    return out


def through_arrays(method: Method, *floats: float) -> float:
    """One row of a method that takes only arrays."""
    return float(on_arrays(method, *np.array(floats)[:, None])[0])


def choose_calls(
    method: Method, vectorized: bool | None, points: Array
) -> tuple[Method, Method | None]:
    """Try a method at `points`, rows of (u, *y). Returns its forms for floats and for arrays."""
    whole = None if vectorized is False else _attempt(lambda: on_arrays(method, *points.T.copy()))
    row, takes_arrays = method, bool(vectorized)
    if whole is not None or vectorized:
        single = partial(through_arrays, method)
        floats = _attempt(lambda: _each(method, points))
        if whole is not None and floats is not None and agree(whole, floats).all():
            takes_arrays = True
        elif vectorized:
            row = single
        # `~` negates an array of flags, but makes -1 and -2 of Python's own.
        elif floats is None or _inverts(method):
            singles = _attempt(lambda: _each(single, points))
            if whole is not None and singles is not None:
                row, takes_arrays = single, bool(agree(whole, singles).all())
    return row, partial(on_arrays, method) if takes_arrays else None


def agree(found: Array, expected: Array) -> Array:
    """Where two ways to compute one formula differ by no more than rounding and overflow."""
    known = np.isfinite(expected)
    typical = np.median(np.abs(expected[known])) if known.any() else 0.0
    return ~known | (np.abs(found - expected) <= 1e-7 * np.abs(expected) + 1e-9 * typical)


def _each(method: Method, points: Array) -> Array:
    found = np.full(len(points), math.nan)
    for i, point in enumerate(points.tolist()):
        try:
            found[i] = method(*point)
        except Exception as error:
            if not is_arithmetic(error):
                raise
    return found


def _attempt(call: Callable[[], Array]) -> Array | None:
    """Any error may mean that the method was given the wrong kind of argument."""
    try:
        return call()
    except Exception:
        return None


def _inverts(method: Method) -> bool:
    """Whether `~` occurs in a method, or in another of its class."""
    kind = type(getattr(method, "__self__", None))
    functions = [method, *(f for base in kind.__mro__ for f in vars(base).values())]
    return any(
        step.opname == "UNARY_INVERT"
        for function in functions
        if inspect.isfunction(function) or inspect.ismethod(function)
        for step in dis.get_instructions(function)
    )


def link(source: Any, name: str) -> Callable[[Array], Array] | None:
    """A loss's method of one argument, such as `prediction`, as a function of arrays."""
    method = getattr(source, name, None)
    if method is None or isinstance(method, np.ufunc):
        return method
    return partial(_apply, method, getattr(source, "vectorized", None))


def _apply(method: Callable[..., Any], vectorized: bool | None, u: Array) -> Array:
    if not u.size:
        return u
    flat = u.flatten()
    tried = np.r_[flat.min(), flat.max(), flat[(golden_fractions(1, 31) * u.size).astype(int)]]
    with np.errstate(all="ignore"):
        row, whole = choose_calls(method, vectorized, tried[:, None])
    return (whole or np.vectorize(row, [np.float64]))(flat).reshape(u.shape)
