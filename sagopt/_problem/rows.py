"""The data matrix, and products with it."""

from functools import cached_property
from typing import Any, Literal

import numpy as np

from sagopt._arrays import Array
from sagopt._kernels import core
from sagopt._memory import require_memory
from sagopt._workers import Workers, slices


class Rows:
    """A C-ordered float array, or CSR arrays. Until `scan` finds no fault, call nothing else."""

    def __init__(
        self,
        shape: tuple[int, int],
        workers: Workers,
        values: Array,
        columns: Array | None = None,
        starts: Array | None = None,
        center: Array | None = None,
    ) -> None:
        self.n, self.p = map(int, shape)
        self.workers, self.values, self.columns, self.starts = workers, values, columns, starts
        self.sparse = starts is not None
        self.per_row = values.size / self.n
        longest = self.p if starts is None else int(np.diff(starts).max())
        self.kernel = core.Matrix(self.n, self.p, longest, values, columns, starts, center)
        self.order: Literal["C", "F"] = "C" if self.sparse else "F"  # of tables; see simd.h
        self.norms = np.empty(self.n)
        self.checksum = 0
        # The caller's column count, and which of those columns these are if not all.
        self.full_p = self.p
        self.kept: Array | None = None

    def work(self, K: int = 1) -> float:
        """The cost of one product with one row."""
        return 10 + self.per_row * K

    def scan(self) -> tuple[int, bool]:
        """Fill in norms and checksum. Returns a row out of range or -1, and if columns repeat."""
        parts = self.workers.parts(self.n, self.work())
        marks = [np.zeros(self.p * self.sparse, np.int64) for _ in range(parts)]
        found = []

        def task(part: int, start: int, stop: int) -> None:
            found.append(core.scan(start, stop, self.kernel, self.norms, marks[part]))

        self.workers.run(task, self.n, self.work(), parts)
        checksums, bad_rows, repeats = zip(*found, strict=True)
        self.checksum = sum(checksums) % 2**64
        return min((row for row in bad_rows if row >= 0), default=-1), any(repeats)

    def largest_entry(self, row: int) -> tuple[int, float]:
        """The column and value of a row's first NaN, or else of its largest entry."""
        if self.starts is None or self.columns is None:
            column = int(np.argmax(np.abs(self.values[row])))
            return column, float(self.values[row, column])
        first, last = self.starts[row : row + 2]
        at = first + np.argmax(np.abs(self.values[first:last]))
        return int(self.columns[at]), float(self.values[at])

    def without_empty_columns(self) -> "Rows":
        """Renumber the columns if most are empty, so that O(p) work is at most O(entries)."""
        if self.columns is None or self.p < max(2**16, self.values.size / 2):
            return self
        used = np.zeros(self.p, bool)
        used[self.columns] = used[0] = True
        kept = np.flatnonzero(used)
        if 2 * len(kept) > self.p:
            return self
        numbers = np.empty(self.p, np.int32)
        numbers[kept] = np.arange(len(kept), dtype=np.int32)
        shape = self.n, len(kept)
        rows = Rows(shape, self.workers, self.values, numbers[self.columns], self.starts)
        rows.norms, rows.checksum, rows.full_p, rows.kept = self.norms, self.checksum, self.p, kept
        return rows

    def minus(self, center: Array) -> "Rows":
        """A scanned view with `center` taken off each row. It must be zero in columns with gaps."""
        rows = Rows((self.n, self.p), self.workers, self.values, self.columns, self.starts, center)
        rows.scan()
        return rows

    def of_columns(self, chosen: Array) -> "Rows":
        """A scanned copy of some columns, which must be in order."""
        size = round(self.shares[chosen].sum() * self.n)
        require_memory(12 * size, "A copy of some columns of X", "Use method='point-saga'.")
        if self.sparse:
            numbers = np.full(self.p, -1, np.int32)
            numbers[chosen] = np.arange(len(chosen))
            parts = np.empty(size + 1), np.empty(size + 1, np.int32), np.zeros(self.n + 1, np.int64)
            for piece in slices(0, self.n, self.work()):
                core.select(piece.start, piece.stop, self.kernel, numbers, *parts)
            rows = Rows((self.n, len(chosen)), self.workers, *parts)
        else:
            values = np.empty((self.n, len(chosen)), self.values.dtype)
            for piece in slices(0, self.n, 4 * len(chosen)):
                self.values[piece].take(chosen, axis=1, out=values[piece], mode="clip")
            rows = Rows(values.shape, self.workers, values)
        rows.scan()
        return rows

    def times(self, x: Array, rows: Array | None = None, power: int = 1) -> Array:
        """(X[rows] ** power) @ x, for x of shape (p, K)."""
        table = np.asarray(x, order=self.order)
        u = np.empty((self.n if rows is None else len(rows), x.shape[1]))

        def task(part: int, start: int, stop: int) -> None:
            core.predict(start, stop, self.kernel, table, u, rows, power)

        self.workers.run(task, len(u), self.work(x.shape[1]))
        return u

    def transposed_times(self, factors: Array, rows: Array | None = None, power: int = 1) -> Array:
        """(X[rows] ** power).T @ factors, with the column sums of `factors` as a last row."""
        count, K = factors.shape
        parts = self.workers.parts(count, self.work(K), overhead=2 * self.p * K)
        sums = [np.zeros((self.p, K), order=self.order) for _ in range(parts)]

        def task(part: int, start: int, stop: int) -> None:
            core.accumulate(start, stop, self.kernel, factors, sums[part], rows, power)

        self.workers.run(task, count, self.work(K), parts)
        out = np.empty((self.p + 1, K))
        out[:-1], out[-1] = sum(sums[1:], sums[0]), factors.sum(axis=0)
        return out

    @cached_property
    def shares(self) -> Any:
        """For each column, the share of rows that store an entry."""
        if not self.sparse:
            return np.ones(self.p)
        return self.transposed_times(np.ones((self.n, 1)), power=0)[:-1, 0] / self.n
