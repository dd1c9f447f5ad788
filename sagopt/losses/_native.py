"""Compiled loss methods that Python can call too."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sagopt._kernels import core


class Native:
    """A method that kernels call directly. From Python it takes floats or arrays."""

    def __init__(self, function: core.Function) -> None:
        self.function = function

    def __call__(self, u: ArrayLike, y: ArrayLike) -> Any:
        if isinstance(u, float | int) and isinstance(y, float | int):
            return self.function.at(u, y)
        u, y = np.broadcast_arrays(np.asarray(u, np.float64), np.asarray(y, np.float64))
        out = np.empty(u.shape)
        self.function.map(u.flatten(), y.flatten(), out.reshape(-1))
        return out[()]
