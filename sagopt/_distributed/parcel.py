"""Carry a loss to workers that have never heard of it."""

import pickle
import sys
from contextlib import suppress
from functools import lru_cache
from threading import Lock
from typing import Any

import cloudpickle

from sagopt.losses._contract import Loss

_registry_lock = Lock()


class Parcel:
    """A loss object that is pickled only if it leaves this process, and unpickled only by tasks.

    The scheduler unpickles every graph, and should not have to import or compile a loss.
    """

    def __init__(self, loss: Loss) -> None:
        self._source, self._name, self._builtin = loss.source, loss.name, loss.builtin is not None
        self._pickles: tuple[bytes, ...] = ()

    def open(self) -> Loss:
        """A Loss for one task, since it records the errors of the kernels that use it."""
        return Loss(_unpickle(self._pickles) if self._source is None else self._source)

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
            if module is not None and not self._builtin and module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                try:
                    pickles.append(cloudpickle.dumps(self._source))
                finally:
                    cloudpickle.unregister_pickle_by_value(module)
        self._pickles = tuple(pickles)


@lru_cache(maxsize=8)
def _unpickle(pickles: tuple[bytes, ...]) -> Any:
    with suppress(ImportError, AttributeError):
        return pickle.loads(pickles[0])
    return pickle.loads(pickles[-1])
