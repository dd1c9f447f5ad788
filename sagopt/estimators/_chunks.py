"""Row-by-row work on arrays that may be Dask's. An array in memory is a single chunk.

Dask is imported only once one of its collections has been seen.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from sagopt._arrays import Array


def is_dask(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "dask"


def as_rows(data: Any) -> Any:
    """A Dask collection as an array of whole rows in chunks of known size; else a NumPy array."""
    if not is_dask(data):
        return np.asarray(data)
    if hasattr(data, "map_partitions"):  # `to_dask_array` warns of strings and categories
        data = data.map_partitions(np.asarray)
    if np.isnan(data.shape).any():
        data = data.copy().compute_chunk_sizes()  # which works in place
    return data.rechunk({1: -1}) if data.ndim == 2 else data


def gathered(*arrays: Any) -> tuple[Any, ...]:
    """The arrays, with any of Dask's computed. Only for those with a few numbers to a row."""
    # One at a time, because Dask warns if arrays and frames are computed together.
    return tuple(array.compute() if is_dask(array) else array for array in arrays)


def take_rows(X: Any, rows: Array) -> Any:
    """X[rows] for sorted rows. Dask's own indexing would move rows between chunks."""
    if not is_dask(X):
        return X[rows]
    import dask
    import dask.array as da

    edges = np.cumsum([0, *X.chunks[0]])
    picks = np.split(rows, np.searchsorted(rows, edges[1:-1]))
    pieces = (
        da.from_delayed(
            dask.delayed(_pick)(block, pick - first), (len(pick), X.shape[1]), meta=X._meta
        )
        for block, pick, first in zip(X.to_delayed().ravel(), picks, edges[:-1], strict=True)
    )
    return da.concatenate(list(pieces))


def _pick(block: Any, rows: Array) -> Any:
    return (block.tocsr() if sp.issparse(block) else block)[rows]


def summarize(function: Callable[..., Any], *arrays: Any) -> list[Any]:
    """function(first_row, *chunks) for each chunk that has rows."""
    if not any(map(is_dask, arrays)):
        return [function(0, *arrays)]
    import dask

    return list(dask.compute(*(task for _, task in _tasks(function, arrays))))


def map_rows(
    function: Callable[..., Any], *arrays: Any, dtype: DTypeLike, tail: tuple[int, ...] = ()
) -> Any:
    """The results of function(first_row, *chunks), stacked. On Dask that is lazy.

    `dtype` and `tail` give the type and shape of one row of the result.
    """
    if not any(map(is_dask, arrays)):
        return function(0, *arrays)
    import dask.array as da

    meta = np.empty((0, *tail), dtype)
    pieces = [da.from_delayed(task, (n, *tail), meta=meta) for n, task in _tasks(function, arrays)]
    return da.concatenate(pieces) if pieces else da.from_array(meta)


def _tasks(function: Callable[..., Any], arrays: tuple[Any, ...]) -> Iterator[tuple[int, Any]]:
    """The length and delayed result of each chunk, cut as the first Dask array is. None passes."""
    import dask
    import dask.array as da

    lengths = next(filter(is_dask, arrays)).chunks[0]

    def blocks(array: Any) -> Any:
        if array is None:
            return [None] * len(lengths)
        chunks = (lengths, *array.shape[1:])
        array = array.rechunk(chunks) if is_dask(array) else da.from_array(array, chunks)
        return array.to_delayed().ravel()

    shared = dask.delayed([function], traverse=False)  # it may hold coefficients: send them once
    first_row = 0
    for length, *chunks in zip(lengths, *map(blocks, arrays), strict=True):
        if length:
            yield length, dask.delayed(_call)(shared, first_row, *chunks)
        first_row += length


def _call(shared: list[Callable[..., Any]], *arguments: Any) -> Any:
    return shared[0](*arguments)
