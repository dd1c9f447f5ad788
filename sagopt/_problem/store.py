"""Copies of the columns of X that coordinate descent has asked for."""

import numpy as np

from sagopt._arrays import Array, nonzero_lines
from sagopt._kernels import core
from sagopt._memory import require_memory
from sagopt._problem.rows import Rows


class ColumnStore:
    """The columns are the rows of `lines`, in the order they came. At most it is one copy of X."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.slots = np.full(rows.p, -1, np.int64)  # each column's row in `lines`
        self.lengths = rows.counts.sum(axis=0)
        self.starts = np.zeros(1, np.int64)
        self.values, self.places = np.empty(0, rows.values.dtype), np.empty(0, np.int32)
        self.lines: Rows

    def fetch(self, columns: Array) -> None:
        """Copy those of the columns, which must be in order, that are not here yet."""
        rows, new = self.rows, columns[self.slots[columns] < 0]
        if not new.size:
            return
        used, count = int(self.starts[-1]), len(self.starts) - 1
        starts = np.append(self.starts, used + np.cumsum(self.lengths[new]))
        self._make_room(used, int(starts[-1]))
        if rows.sparse:
            self._gather(new, starts[count:-1])
            arrays = self.values[: starts[-1]], self.places, starts
            self.lines = Rows((len(starts) - 1, rows.n), rows.workers, *arrays)
        else:
            lines = self.values[: starts[-1]].reshape(-1, rows.n)
            self._transpose(new, lines[count:])
            self.lines = Rows(lines.shape, rows.workers, lines)
        self.slots[new], self.starts = np.arange(count, count + len(new)), starts

    def _gather(self, new: Array, starts: Array) -> None:
        rows, counts = self.rows, self.rows.counts[:, new]
        numbers = np.full(rows.p, -1, np.int32)
        numbers[new] = np.arange(len(new))
        ends = np.ascontiguousarray(starts + counts.cumsum(axis=0) - counts)

        def task(band: int, start: int, stop: int) -> None:
            core.gather_columns(
                start, stop, rows.kernel, numbers, ends[band], self.values, self.places
            )

        rows.workers.run(task, rows.n, rows.work(), len(counts))

    def _transpose(self, new: Array, lines: Array) -> None:
        def task(part: int, start: int, stop: int) -> None:
            for first in range(start, stop, 256):  # in blocks that stay in cache
                block = slice(first, min(first + 256, stop))
                lines[:, block] = self.rows.values[block].take(new, axis=1).T

        self.rows.workers.run(task, self.rows.n, 4 * len(new))

    def _make_room(self, used: int, size: int) -> None:
        if size <= len(self.values):
            return
        # Pages that are never written cost nothing, so growth can be generous.
        size = min(4 * size, int(self.lengths.sum())) + 1
        entry = self.values.itemsize + 4 * self.rows.sparse
        require_memory(entry * size, "A copy of some columns of X", "Use method='point-saga'.")
        values, places = self.values, self.places
        self.values = np.empty(size, values.dtype)
        self.values[:used] = values[:used]
        if self.rows.sparse:
            self.places = np.empty(size, np.int32)
            self.places[:used] = places[:used]

    def times(self, x: Array) -> Array:
        """X x, in a time that depends only on the columns in use."""
        columns = nonzero_lines(x)
        if not columns.size:
            return np.zeros((self.rows.n, x.shape[1]))
        self.fetch(columns)
        return self.lines.transposed_times(x[columns], self.slots[columns])[:-1]
