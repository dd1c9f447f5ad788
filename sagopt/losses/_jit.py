"""Compile a plain Python loss with Numba.

Numba cannot take an arbitrary object as `self`, but it reads a module's attributes as constants.
So `self` becomes a module that holds the loss's attributes, and its methods already bound.
"""

import copy
import ctypes
import inspect
import math
import pickle
from functools import lru_cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from sagopt._extras import require
from sagopt._kernels import core
from sagopt.losses._contract import METHODS
from sagopt.losses._native import Native

_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double, ctypes.c_double, ctypes.c_void_p)


class Compiled:
    """A copy of a loss whose methods are compiled. Unpickling compiles it again."""

    def __init__(self, source: Any) -> None:
        methods = [getattr(source, name, None) for name in METHODS]
        # Pointers cannot be copied, and never change.
        shared = {id(m): m for m in methods if isinstance(m, LowLevelCallable | Native)}
        self._source = copy.deepcopy(source, shared)
        self._source_name = type(source).__name__
        for name in METHODS:
            method = getattr(self._source, name, None)
            if callable(method) and not isinstance(method, Native):
                setattr(self, name, _compile(self._source, name))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._source, name)

    def __repr__(self) -> str:
        return f"<compiled {self._source!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._source,)

    def __deepcopy__(self, memo: Any) -> "Compiled":
        return self

    def _rerun(self, u: float, y: float) -> None:
        for name in METHODS:
            if name in vars(self):
                getattr(self._source, name)(u, y)


class _Key:
    """Equal for losses of one class with equal attributes."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.identity = type(source), pickle.dumps(source.__getstate__())

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: Any) -> bool:
        return bool(self.identity == other.identity)


@lru_cache(maxsize=32)
def _compile_once(key: _Key) -> Compiled:
    return Compiled(key.source)


def _rebuild(source: Any) -> Compiled:
    # A worker unpickles the same loss for every task, and compiling takes a good part of a second.
    try:
        key = _Key(source)
    except (pickle.PicklingError, AttributeError, TypeError):
        return Compiled(source)
    return _compile_once(key)


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _bind(numba: ModuleType, method: Any, source: Any, stand_in: ModuleType) -> Any:
    """A Numba function that calls `method`, with `stand_in` for `self`."""
    jit = numba.njit(error_model="numpy")
    if not inspect.ismethod(method):
        return jit(method) if inspect.isfunction(method) else method
    for name in _names(method.__func__.__code__) - set(vars(stand_in)):
        if hasattr(source, name):
            setattr(stand_in, name, None)  # ends the recursion if methods refer to each other
            attribute = getattr(source, name)
            if isinstance(attribute, list):
                attribute = np.array(attribute)
            setattr(stand_in, name, _bind(numba, attribute, source, stand_in))
    unbound = jit(method.__func__)
    return jit(lambda *arguments: unbound(stand_in, *arguments))


def _compile(source: Any, name: str) -> Native:
    numba = require("numba", "jit")
    method = _bind(numba, getattr(source, name), source, ModuleType("loss"))

    def entry(u: float, y: float, context: Any) -> float:
        try:
            return method(u, y)
        except Exception:
            return math.nan

    try:
        compiled = numba.cfunc("float64(float64, float64, voidptr)", error_model="numpy")(entry)
    except numba.core.errors.NumbaError as error:
        raise TypeError(
            f"Numba cannot compile {type(source).__name__}.{name}; its reason is above. Use only "
            "numbers, arrays, `math` and NumPy in it, or register it without jit=True."
        ) from error
    pointer = _PROTOTYPE(compiled.address)
    pointer.owner = compiled  # type: ignore[attr-defined]  # the machine code lives in it
    return Native(core.Pointer(LowLevelCallable(pointer)))
