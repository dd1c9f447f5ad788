"""Cut y, the weights and the offsets where X's rows are cut. No chunk comes to the caller."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._input.matrix import MOST_COLUMNS
from sagopt._input.numbers import as_array

Graph = dict[Any, Any]


@dataclass(frozen=True)
class Chunk:
    """Some consecutive rows. `X` and `rest` are tasks in Dask's tuple form, or keys."""

    span: range
    X: Any
    rest: dict[str, Any]  # y, and sample_weight and offset if given


def constant(value: Any) -> Any:
    """A task that gives `value`. Dask would search a bare one for keys and tasks."""
    return (partial(_same, value),)


def _same(value: Any) -> Any:
    return value


def lay_out(
    X: Any, rest: dict[str, Any], compute: Callable[[Graph, list[Any]], Any]
) -> tuple[Graph, list[Chunk], int]:
    """The graph behind the collections, the chunks that have rows, and the number of columns.

    `compute` is called once if some collection does not know how long its chunks are.
    """
    p = _count_columns(X)
    graph: Graph = {}
    keys, lengths = {}, {}
    for name, values in {"X": X, **rest}.items():
        if hasattr(values, "npartitions"):
            keys[name], lengths[name] = _blocks(values, name, graph)
    if unknown := [name for name in keys if lengths[name] is None]:
        counted = compute(graph, [(_length, key) for name in unknown for key in keys[name]])
        for name in unknown:
            lengths[name], counted = counted[: len(keys[name])], counted[len(keys[name]) :]

    edges = {name: np.cumsum([0, *lengths[name]]) for name in keys}
    n = int(edges["X"][-1])
    if n == 0:
        raise ValueError(f"X is empty: it has no rows (shape {(n, p)}). Give it at least one.")
    arrays = {name: as_array(values, name) for name, values in rest.items() if name not in keys}
    for name in rest:
        shape = arrays[name].shape if name in arrays else (int(edges[name][-1]),)
        if shape[:1] != (n,):
            raise ValueError(
                f"{name} has shape {shape}, but X has {n} rows. Give {name} one entry per row, "
                f"so that its length is {n}."
            )

    def rows_of(name: str, start: int, stop: int) -> Any:
        if name in arrays:
            return constant(arrays[name][start:stop])
        return _rows_of_blocks(name, keys[name], edges[name], start, stop)

    chunks = [
        # With X's own task in place of its key, a chunk is read where it is used.
        Chunk(range(start, stop), graph[key], {name: rows_of(name, start, stop) for name in rest})
        for key, (start, stop) in zip(keys["X"], pairwise(edges["X"].tolist()), strict=True)
        if stop > start
    ]
    return graph, chunks, p


def _count_columns(X: Any) -> int:
    if (dimensions := getattr(X, "ndim", 1)) != 2:
        raise ValueError(
            f"X must have two dimensions, rows by columns, but this {type(X).__name__} has "
            f"{dimensions}. Pass a Dask DataFrame or a two-dimensional Dask array."
        )
    p = X.shape[1] if hasattr(X, "chunks") else len(X.columns)
    if math.isnan(p):
        raise ValueError("X has an unknown number of columns. Call X.compute_chunk_sizes() first.")
    if not 0 < p <= MOST_COLUMNS:
        raise ValueError(f"X has {p} columns, but must have from 1 to {MOST_COLUMNS}.")
    return int(p)


def _blocks(values: Any, name: str, graph: Graph) -> tuple[list[Any], Any]:
    """Add a collection to the graph. Returns its row blocks' keys, and their lengths if known."""
    lengths = None
    if hasattr(values, "chunks"):
        if values.ndim == 0:
            raise ValueError(f"{name} is a single number. Give {name} one entry per row.")
        if math.prod(values.numblocks[1:]) > 1:
            values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
        lengths = None if math.isnan(values.shape[0]) else values.chunks[0]
    blocks = values.to_delayed()
    blocks = blocks if isinstance(blocks, list) else blocks.ravel()
    graph.update(blocks[0].dask)  # they all share one
    # Optimising that graph dropped the futures of any chunks that the caller has persisted.
    graph.update((key, v) for key, v in values.__dask_graph__().items() if hasattr(v, "client"))
    return [block.key for block in blocks], lengths


def _length(block: Any) -> int:
    return block.shape[0]


def _rows_of_blocks(name: str, keys: list[Any], edges: Array, start: int, stop: int) -> Any:
    first, last = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)
    if (edges[first], edges[first + 1]) == (start, stop):
        return keys[first]
    used = [i for i in range(first, last) if edges[i + 1] > edges[i]]
    return (partial(_join, name, edges[used].tolist(), start, stop), *(keys[i] for i in used))


def _join(name: str, firsts: list[int], start: int, stop: int, *blocks: Any) -> Array:
    return np.concatenate(
        [
            as_array(block, name, first)[max(start - first, 0) : stop - first]
            for first, block in zip(firsts, blocks, strict=True)
        ]
    )
