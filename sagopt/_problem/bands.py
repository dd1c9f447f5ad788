"""Some columns from the store, cut into bands of rows that each stay with one thread."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from itertools import pairwise

import numpy as np

from sagopt._arrays import Array
from sagopt._kernels import core
from sagopt._problem.bends import Bends
from sagopt._problem.store import ColumnStore
from sagopt._workers import slices

# Entries that outweigh a meeting of the threads. With more, descent needed more sweeps.
BLOCK_ENTRIES = 4000
SHORTER = 4  # blocks let threads share columns that are this many times shorter
SHORT = 16  # entries in a band, below which a loop takes longer to start and end than to run


class Bands:
    """Its methods take `listed` places in `columns`. Call them inside `team` to keep it awake."""

    def __init__(self, store: ColumnStore, columns: Array, K: int) -> None:
        self.lines, self.workers, self.K = store.lines, store.rows.workers, K
        self.slots, self.lengths = store.slots[columns], store.lengths[columns]
        step = 2 * float(self.lengths.mean()) * (SHORTER if self.lines.sparse else 1)
        counts = store.rows.counts[:, columns]
        self.count = min(self.workers.team_size(len(columns), step), len(counts))
        # Where each column starts in `lines`, and where each of its bands ends.
        places = np.vstack([store.starts[self.slots], counts]).cumsum(axis=0)
        ends = len(counts) * np.arange(self.count + 1) // self.count
        self.cuts = np.ascontiguousarray(places[ends].T)
        self.row_ends = (store.rows.n * ends // len(counts)).tolist()
        # Dense columns are too often correlated to move together.
        self.block_entries = BLOCK_ENTRIES * (self.lines.sparse and self.count > 1)

    def team(self) -> AbstractContextManager[core.Team]:
        return self.workers.team(self.count, max(core.DESCENT_MAIL, 3 + self.K))

    def pieces(self, listed: Array, visits: int) -> Iterator[slice]:
        """Of `listed`, for a kernel that visits each entry so many times."""
        entries = float(self.lengths[listed].sum())
        return slices(0, len(listed), 20 + visits * entries / max(len(listed), 1))

    def moments(self, h: Array) -> Array:
        """For each line of h and each column a, the sums of h a and of h a^2."""
        sums = np.empty((2, len(h), len(self.slots)))

        def task(part: int, start: int, stop: int) -> None:
            for lines in zip(h, *sums, strict=True):
                core.measure_columns(start, stop, self.lines.kernel, self.slots, *lines)

        sizes = self.lengths + 10
        self.workers.run(task, len(sizes), float(sizes.mean()) * len(h), sizes=sizes)
        return sums

    def times(self, listed: Array, d: Array) -> Array:
        """X[:, listed] @ d."""
        v = np.zeros((self.lines.p, d.shape[1]), order=self.lines.order)
        self._multiply(listed, v, [np.ascontiguousarray(d)] * self.count, False)
        return v

    def transposed_times(self, listed: Array, u: Array) -> Array:
        """X[:, listed].T @ u."""
        sums = np.empty((self.count, len(listed), u.shape[1]))
        self._multiply(listed, np.asarray(u, order=self.lines.order), list(sums), True)
        return sums.sum(axis=0)

    def hessians(self, listed: Array, bends: Bends) -> tuple[list[core.BandHessian], list[slice]]:
        """Each band's part of the Hessian in some columns, and a product's items in pieces."""
        h, v = bends.h[:, 0], np.empty((self.lines.p, self.K), order=self.lines.order)
        bands = zip(self._products(listed, v), pairwise(self.row_ends), strict=True)
        count = int(np.flatnonzero(~self._short(listed)).max(initial=0)) + 1
        pieces = list(self.pieces(np.tile(listed[:count], 2), self.K))
        return [core.BandHessian(band, count, h, bends.P, *ends) for band, ends in bands], pieces

    def short_last(self, listed: Array) -> Array:
        """The order that suits `hessians`."""
        return listed[np.lexsort([listed, self._short(listed)])]

    def _short(self, listed: Array) -> Array:
        return (self.lengths[listed] <= SHORT * self.count) & (self.lines.sparse and self.K == 1)

    def _products(self, listed: Array, by_row: Array) -> list[core.BandProduct]:
        columns = self.lines.kernel, self.cuts, listed
        return [core.BandProduct(*columns, part, by_row) for part in range(self.count)]

    def _multiply(self, listed: Array, by_row: Array, tables: list[Array], back: bool) -> None:
        bands = self._products(listed, by_row)
        with self.team() as team:
            for piece in self.pieces(listed, self.K):
                core.multiply_bands(team, bands, piece.start, piece.stop, tables, back)
