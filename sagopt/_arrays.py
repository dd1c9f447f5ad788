"""Small array helpers that the whole package shares."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sagopt._kernels import core

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)

dot, absolute_sum, largest = core.dot, core.absolute_sum, core.largest


def column_sums(array: Array) -> Array:
    """As exact as a pairwise sum. NumPy adds the rows of a wide array one after another."""
    while array.shape[1] > 1 and (size := len(array) // 16) > 16:
        whole = array[: 16 * size].reshape(16, size, -1).sum(axis=0)
        array = np.vstack([whole, array[16 * size :]])
    return np.ascontiguousarray(array.T).sum(axis=1)


def nonzero_lines(x: Array) -> Array:
    """The numbers of the lines of a table that are not all zero."""
    return np.nonzero(x[:, 0] != 0 if x.shape[1] == 1 else x.any(axis=1))[0]


def golden_fractions(start: int, stop: int) -> Array:
    """Numbers spread evenly over [0, 1) with no period: multiples of the golden ratio, modulo 1."""
    multiples = np.arange(start, stop) * 0.6180339887
    return multiples - np.floor(multiples)


def shrink(x: Array, threshold: float | Array) -> Array:
    """Move x towards zero by `threshold`, and no further than zero."""
    return x - np.clip(x, -threshold, threshold)
