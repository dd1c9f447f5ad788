"""Put a question to every chunk and add up the answers. The only module that runs Dask."""

import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import dask.base
import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull

from sagopt._distributed.layout import Graph, constant, lay_out
from sagopt._memory import _memory_limit

FAN_IN = 8
# Dask starts to spill at 0.6 of a worker's memory, and the tasks need room too.
CLUSTER_SHARE, LOCAL_SHARE = 0.4, 0.25

Piece = dict[str, Any]  # a chunk's X, y, sample_weight and offset, as the caller gave them


class Rounds:
    """The caller's data on whichever scheduler Dask would use for it."""

    def __init__(self, X: Any, rest: dict[str, Any]) -> None:
        self._get: Any = dask.base.get_scheduler(collections=[X])
        owner = getattr(self._get, "__self__", None)
        self.client: Any = owner if hasattr(owner, "who_has") else None
        self.count = 0  # the times that this process has waited for the chunks
        self._graph, self.chunks, self.p = lay_out(X, rest, self._compute)
        self._pieces: list[Any] = [_piece_task(chunk.rest) for chunk in self.chunks]

    def ask(
        self, task: Callable[..., Any], question: Any, combine: Callable[[Any, Any], Any]
    ) -> Any:
        """Combine task(piece, rows, question) over the chunks, always in the same order."""
        token = uuid.uuid4().hex
        shared = f"sagopt-question-{token}"
        graph = self._graph | {shared: constant(question)}
        homes, keys = self._homes(), []
        for chunk, piece, home in zip(self.chunks, self._pieces, homes, strict=True):
            keys.append((f"sagopt-{task.__name__}-{token}", len(keys)))
            rows = range(chunk.first_row, chunk.first_row + chunk.n)
            # A shared question reaches each worker once. But it draws tasks to the worker that
            # has it, and their data after them, unless they are tied to a home.
            asked = shared if home else graph[shared]
            graph[keys[-1]] = (partial(_answer, task, rows), chunk.X, piece, asked)
        places, level = dict(zip(keys, homes, strict=True)), 0
        while len(keys) > 1:
            groups = [keys[first : first + FAN_IN] for first in range(0, len(keys), FAN_IN)]
            keys = [(f"sagopt-combine-{token}", level, i) for i in range(len(groups))]
            for key, group in zip(keys, groups, strict=True):
                graph[key] = (partial(_combine, combine), *group)
            level += 1
        self.count += 1
        return self._run(graph, keys, places)[0]

    def hold(self, size: float) -> None:
        """Keep the data in memory between rounds if its `size` in bytes allows.

        Otherwise every round reads X again, and a cluster keeps only the rest. This does not wait
        for a cluster, and what it keeps can be made again if a worker dies.
        """
        fits = size <= self._room()
        if not fits and self.client is None:
            return
        token = uuid.uuid4().hex
        graph, keys = dict(self._graph), []
        for index, chunk in enumerate(self.chunks):
            keys.append((f"sagopt-hold-{token}", index))
            if fits and not self._is_future(chunk.X):
                graph[keys[-1]] = _piece_task({"X": chunk.X, **chunk.rest})
                self.chunks[index] = replace(chunk, X=None)
            else:
                graph[keys[-1]] = _piece_task(chunk.rest)
        if self.client is None:
            self._pieces = [constant(piece) for piece in self._run(graph, keys, {})]
        else:
            places = dict(zip(keys, self._homes(), strict=True))
            self._pieces = self._run(graph, keys, places, sync=False)
        if fits:
            self._graph = {}

    def _room(self) -> float:
        if self.client is None:
            return LOCAL_SHARE * _memory_limit()
        info = self.client.scheduler_info()
        limits = (worker["memory_limit"] or 0 for worker in info["workers"].values())
        return CLUSTER_SHARE * (info.get("total_memory") or sum(limits) or _memory_limit())

    def _is_future(self, task: Any) -> bool:
        return self.client is not None and getattr(task, "client", None) is self.client

    def _homes(self) -> list[list[str]]:
        """For each chunk, the workers that hold it now."""
        anchors = [
            next(filter(self._is_future, (chunk.X, piece)), None)
            for chunk, piece in zip(self.chunks, self._pieces, strict=True)
        ]
        futures = [anchor for anchor in anchors if anchor is not None]
        holders = self.client.who_has(futures) if futures else {}
        return [[] if anchor is None else list(holders.get(anchor.key, ())) for anchor in anchors]

    def _compute(self, graph: Graph, tasks: list[Any]) -> list[Any]:
        name = f"sagopt-count-{uuid.uuid4().hex}"
        named = {(name, index): task for index, task in enumerate(tasks)}
        self.count += 1
        return list(self._run(graph | named, list(named), {}))

    def _run(self, graph: Graph, keys: list[Any], places: dict[Any, list[str]], **how: Any) -> Any:
        if self.client is None:
            return self._get(cull(graph, keys)[0], keys)
        places = {key: workers for key, workers in places.items() if workers}
        tied = MaterializedLayer(
            {key: graph.pop(key) for key in places},
            annotations={"workers": places.get, "allow_other_workers": True},
        )
        layers = {"free": MaterializedLayer(graph), "tied": tied}
        return self._get(HighLevelGraph(layers, {"free": set(), "tied": set()}), keys, **how)


def _piece_task(parts: dict[str, Any]) -> Any:
    return (partial(_piece, list(parts)), *parts.values())


def _piece(names: list[str], *values: Any) -> Piece:
    return dict(zip(names, values, strict=True))


def _answer(task: Callable[..., Any], rows: range, X: Any, piece: Piece, question: Any) -> Any:
    with np.errstate(all="ignore"):  # as in the pass loop, whose setting does not reach here
        return task({"X": X, **piece}, rows, question)


def _combine(combine: Callable[[Any, Any], Any], *answers: Any) -> Any:
    with np.errstate(all="ignore"):
        return reduce(combine, answers)
