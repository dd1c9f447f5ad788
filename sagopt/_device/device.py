"""One device of one array library: the way there and back, and what may go wrong on it."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._extras import require
from sagopt._input.devices import to_host
from sagopt._memory import TooLargeError


class Device:
    """`xp` is the library's namespace. Use it only inside `working`."""

    def __init__(self, X: Any) -> None:
        self.compat = require("array_api_compat", "gpu")
        self.xp, self.place = self.compat.array_namespace(X), self.compat.device(X)
        with self.working():
            types = self.xp.__array_namespace_info__().dtypes(device=self.place)
        if "float64" not in types:
            raise TypeError(
                f"X is on the device {self.place}, which has no float64. The proof needs it, so "
                "move X to the CPU or to another device."
            )

    def put(self, array: Array, dtype: Any = None) -> Any:
        """The result may share memory with the array, so never write to it."""
        array = np.require(array, requirements=["C", "W"])
        return self.xp.asarray(array, dtype=dtype, device=self.place)

    def get(self, array: Any) -> Array:
        return np.require(to_host(array), np.float64, ["C", "W"])

    @contextmanager
    def working(self) -> Iterator[None]:
        """Whatever it sets belongs to this thread, and is put back."""
        with ExitStack() as stack:
            if self.compat.is_jax_namespace(self.xp):
                stack.enter_context(require("jax", "gpu").enable_x64(True))
            elif self.compat.is_cupy_namespace(self.xp):
                stack.enter_context(self.place)
            try:
                yield
            except (MemoryError, RuntimeError) as error:
                is_memory = re.search("out of memory|RESOURCE_EXHAUSTED", str(error), re.IGNORECASE)
                if isinstance(error, TooLargeError) or not (
                    is_memory or isinstance(error, MemoryError)
                ):
                    raise
                raise TooLargeError(
                    f"The device {self.place} ran out of memory. Beside X, a fit needs up to about "
                    "1.5 GiB there. Free some, use fewer rows, or move X to the CPU."
                ) from error
