"""Compile a plain Python loss with Numba, and hold it to what Python computes."""

import copy
import importlib
import inspect
import pickle
from threading import Lock
from typing import Any

import numpy as np
from scipy import LowLevelCallable

from sagopt._arrays import Array
from sagopt._extras import require
from sagopt._kernels import core
from sagopt.losses._contract import METHODS, Loss
from sagopt.losses._native import Native
from sagopt.losses._places import place, trial_points, usual_targets, with_steps
from sagopt.losses._python import agree
from sagopt.losses._translate import Translation, is_data

_TRIED = 30.0  # the largest target on which a loss is tried as it is compiled

_rebuilt: dict[Any, "Compiled"] = {}  # the latest last
_lock = Lock()


class Compiled:
    """A frozen copy of a loss whose methods are compiled. Unpickling compiles it again."""

    _source: Any
    _source_name: str
    _translation: Translation
    _methods: dict[str, Any]
    _outdated: bool  # it was unpickled where its class has other code

    def __init__(self, source: Any, constants: dict[str, Any] | None = None) -> None:
        """Only translate. `compiled` and `_rebuild` go on to compile."""
        require("numba", "jit")
        translation = Translation(importlib.import_module("sagopt.losses._numba"), constants or {})
        source = _frozen_copy(source)
        methods = {
            name: translation.of(getattr(source, name), f"self.{name}", [])
            for name, function in zip(METHODS, Loss(source).functions, strict=True)
            if isinstance(function, core.Callback)
        }
        name = type(source).__name__
        vars(self).update(_source=source, _source_name=name, _translation=translation)
        vars(self).update(_methods=methods, _outdated=False)

    def _compile(self) -> "Compiled":
        for name, method in self._methods.items():
            columns = self._python_loss().columns + (name == "prox")
            try:
                pointer = self._translation.backend.pointer_to(method, columns)
            except Exception as error:  # Numba's own have no common base
                raise TypeError(
                    f"Numba cannot compile {self._source_name}.{name}, at "
                    f"{self._translation.line_of(error)}; its reason is above. Use only numbers, "
                    "arrays, `math`, NumPy and scipy.special on one row at a time, or register "
                    "the loss without jit=True."
                ) from error
            vars(self)[name] = Native(core.Pointer(pointer, columns))
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._source, name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(
            f"A compiled loss is frozen, so it would ignore a new `{name}`. Change the original, "
            "and register it again with overwrite=True."
        )

    def __repr__(self) -> str:
        return f"<compiled {self._source!r}>"

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (self._source, self._translation.constants, self._translation.digest())

    def __deepcopy__(self, memo: Any) -> "Compiled":
        return self

    def _python_loss(self) -> Loss:
        return Loss(self._source)

    def _compare_if_beyond(self, points: Array) -> None:
        """Compare again on a fit's targets, if they are larger than any that were tried."""
        if np.abs(points[:, 1:]).max() > _TRIED:
            self._compare_with_python(points)

    def _compare_with_python(self, points: Array) -> None:
        """Raise ValueError if a compiled method differs from its source at a row of (u, *y)."""
        plain = self._python_loss()
        for name in self._methods:
            tried = with_steps(points) if name == "prox" else points
            u, y = tried[:, 0], tried[:, 1] if tried.shape[1] == 2 else tried[:, 1:]
            order, found = METHODS.index(name), vars(self)[name](*tried.T)
            expected = _in_python(plain, order, u, y)
            for i in np.flatnonzero(~agree(found, expected)):
                # A formula may magnify rounding, and a kink may fall on either side of a point.
                around = u[i] + 1e-4 * (1 + abs(u[i])) * np.arange(-1, 2)
                near = _in_python(plain, order, around, y[[i] * 3])
                slack = 1e-5 * abs(expected[i]) + 1e-12 * np.nanmedian(np.abs(expected))
                if np.isnan(near).any() or near.min() - slack <= found[i] <= near.max() + slack:
                    continue
                if self._still_reads_the_same():
                    raise ValueError(
                        f"The compiled {self._source_name}.{name} differs from Python's at "
                        f"{place(u[i], y[i])}: {found[i]:.9g} against {expected[i]:.9g}. Integers "
                        "may have overflowed: make them floats, or register without jit=True."
                    )

    def _still_reads_the_same(self) -> bool:
        """Whether the globals that Python now reads are those that were frozen."""
        now, then = Compiled(self._source)._translation.constants, self._translation.constants
        return all(pickle.dumps(now[path]) == pickle.dumps(then.get(path)) for path in now)


def compiled(source: Any) -> Compiled:
    loss = Compiled(source)._compile()
    plain = loss._python_loss()
    targets = usual_targets(loss._source, plain.columns)
    if not plain.two_class:
        others = np.outer([2.0, 7.0, -7.0, _TRIED], np.ones(plain.columns))
        targets = np.concatenate([targets.ravel(), others.ravel()])
    with np.errstate(all="ignore"):
        loss._compare_with_python(trial_points(targets.reshape(-1, plain.columns)))
    return loss


def _rebuild(source: Any, constants: dict[str, Any] | None = None, digest: str = "") -> Compiled:
    # A worker unpickles the same loss for every task, and compiling takes a good part of a second.
    loss = Compiled(source, constants)
    translation = loss._translation
    vars(loss)["_outdated"] = digest not in ("", translation.digest())
    try:
        data = pickle.dumps((loss._source.__getstate__(), translation.constants))
        key = type(source), data, translation.digest(), loss._outdated, *translation.foreign
        hash(key)
    except (pickle.PicklingError, AttributeError, TypeError):
        return loss._compile()
    with _lock:
        _rebuilt[key] = _rebuilt.pop(key) if key in _rebuilt else loss._compile()
        if len(_rebuilt) > 32:
            del _rebuilt[next(iter(_rebuilt))]
        return _rebuilt[key]


def _frozen_copy(source: Any) -> Any:
    """A deep copy that also has its own copies of its class's data."""
    methods = [getattr(source, name, None) for name in METHODS]
    # Pointers cannot be copied, and never change.
    shared = {id(m): m for m in methods if isinstance(m, LowLevelCallable | Native)}
    twin = copy.deepcopy(source, shared)
    for name in dir(type(source)) if hasattr(twin, "__dict__") else ():
        value = inspect.getattr_static(source, name, None)
        if not name.startswith("__") and is_data(value):
            vars(twin).setdefault(name, copy.deepcopy(value))
    return twin


def _in_python(loss: Loss, order: int, u: Array, y: Array) -> Array:
    """A method's finite results, with NaN for the others and for its exceptions."""
    found = loss.probe(order, u, y, (Exception,))
    return np.where(np.isfinite(found), found, np.nan)
