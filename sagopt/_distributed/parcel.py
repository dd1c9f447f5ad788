"""Carry a loss to workers that have never heard of it."""

import pickle
import sys
from contextlib import suppress
from functools import lru_cache
from threading import Lock
from typing import Any

import cloudpickle
import numpy as np

from sagopt._arrays import Array
from sagopt.losses._contract import Loss
from sagopt.losses._jit import Compiled
from sagopt.losses._places import usual_targets

_registry_lock = Lock()


class Parcel:
    """A loss object that is pickled only if it leaves this process, and unpickled only by tasks.

    The scheduler unpickles every graph, and should not have to import or compile a loss.
    """

    def __init__(self, loss: Loss) -> None:
        self._source, self._name, self._is_own = loss.source, loss.name, loss.needs_audit
        self._pickles: tuple[bytes, ...] = ()
        self._marks = b""  # what a plain loss computes in the caller

    def open(self) -> Loss:
        """A Loss for one task, since it records the errors of the kernels that use it."""
        return Loss(_unpickle(self._pickles, self._marks) if self._source is None else self._source)

    def __getstate__(self) -> dict[str, Any]:
        self.seal()
        return vars(self) | {"_source": None}

    def seal(self) -> None:
        """Pickle the loss by reference to its module, then whole for workers that lack that."""
        if self._pickles:
            return
        try:
            pickles = [cloudpickle.dumps(self._source)]
        except Exception as error:  # pickling runs the loss's own code
            raise TypeError(
                f"The loss {self._name} cannot be pickled ({error}), so it cannot reach the "
                "workers. Give it a __reduce__ method that builds it again."
            ) from error
        module = sys.modules.get(type(getattr(self._source, "_source", self._source)).__module__)
        with _registry_lock, suppress(Exception):
            registered = cloudpickle.list_registry_pickle_by_value()
            if module is not None and self._is_own and module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                try:
                    pickles.append(cloudpickle.dumps(self._source))
                finally:
                    cloudpickle.unregister_pickle_by_value(module)
        if len(pickles) > 1 and not isinstance(self._source, Compiled):
            self._marks = _marks(self._source).tobytes()
        self._pickles = tuple(pickles)


def _marks(source: Any) -> Array:
    """A loss's results at fixed places of every scale, by which to tell two versions apart."""
    loss = Loss(source)
    y = usual_targets(source, loss.columns)[:5]
    u = np.outer([-1.1, 0.9], np.geomspace(1e-3, 1e6, 10)).ravel()
    u, y = np.tile(u, len(y)), y.repeat(len(u), axis=0)
    return np.concatenate([loss.probe(k, u, y, (Exception,)) for k in range(not loss.has_value, 2)])


def _is_current(source: Any, marks: bytes) -> bool:
    if isinstance(source, Compiled):
        return not source._outdated
    if not marks:
        return True
    here, there = _marks(source), np.frombuffer(marks)
    return here.shape == there.shape and np.allclose(here, there, 1e-9, 0, equal_nan=True)


# Only the latest: unpickling a class by value resets the class that earlier copies belong to.
@lru_cache(maxsize=1)
def _unpickle(pickles: tuple[bytes, ...], marks: bytes) -> Any:
    """By reference, unless this process lacks the loss's module or has another version of it."""
    with suppress(ImportError, AttributeError):
        if _is_current(source := pickle.loads(pickles[0]), marks):
            return source
    if isinstance(source := pickle.loads(pickles[-1]), Compiled) and source._outdated:
        raise RuntimeError(
            f"The compiled loss {source._source_name} calls code of which this worker has another "
            "version. Install the same code everywhere and restart the workers."
        )
    return source
