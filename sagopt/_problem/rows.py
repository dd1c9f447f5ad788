"""The data matrix, and products with it."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from scipy.sparse import csr_array

from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._kernels import core
from sagopt._memory import require_memory
from sagopt._workers import LARGEST_TEAM, Workers, slices


class Rows:
    """A C-ordered float array, or CSR arrays. Until `scan` finds no fault, call nothing else."""

    _aside: "tuple[Array, Rows] | None" = None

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
        self.sparse, self.center = starts is not None, center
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
        """A view with `center` taken off each row. It must be zero in columns with gaps."""
        return Rows((self.n, self.p), self.workers, self.values, self.columns, self.starts, center)

    def set_aside(self, chosen: Array) -> "Rows":
        """`of_columns`. A small copy is kept, for later calls and products that need no more."""
        rows = self.of_columns(chosen)
        if 8 * rows.values.size <= self.values.size:
            self._aside = chosen, rows
        return rows

    def of_columns(self, chosen: Array, scanned: bool = True) -> "Rows":
        """A copy of some columns, which must be in order. Only a `scanned` one has norms."""
        if self._aside is not None and np.array_equal(self._aside[0], chosen):
            return self._aside[1]
        if not chosen.size:
            none = np.empty(1), np.empty(1, np.int32), np.zeros(self.n + 1, np.int64)
            return Rows((self.n, 0), self.workers, *none)
        size = round(self.shares[chosen].sum() * self.n)
        require_memory(12 * size, "A copy of some columns of X", "Use method='point-saga'.")
        if self.sparse:
            rows = self.selected(chosen)[0]
        else:
            values = np.empty((self.n, len(chosen)), self.values.dtype)
            for piece in slices(0, self.n, 4 * len(chosen)):
                self.values[piece].take(chosen, axis=1, out=values[piece], mode="clip")
            rows = Rows(values.shape, self.workers, values)
        if scanned:
            rows.scan()
        return rows

    def selected(self, *groups: Array) -> list["Rows"]:
        """An unscanned copy of each group of sparse columns, which may be in any order."""
        n, numbers, copies = self.n, np.full((len(groups), self.p), -1, np.int32), []
        for line, chosen in zip(numbers, groups, strict=True):
            line[chosen] = np.arange(len(chosen))
            size = round(self.shares[chosen].sum() * n) + 1
            values, columns = np.empty(size, self.values.dtype), np.empty(size, np.int32)
            copies.append((values, columns, np.zeros(n + 1, np.int64)))

        def task(part: int, start: int, stop: int) -> None:
            first, last = start - part * n, stop - part * n
            core.select(first, last, self.kernel, numbers[part], *copies[part])

        self.workers.run(task, len(groups) * n, self.work(), len(groups))
        return [Rows((n, len(g)), self.workers, *c) for g, c in zip(groups, copies, strict=True)]

    def picked(self, rows: Array) -> Any:
        """A few sparse rows, as a SciPy array of float64."""
        assert self.starts is not None and self.columns is not None
        sizes = self.starts[rows + 1] - self.starts[rows]
        starts = np.append(0, sizes.cumsum())
        at = np.arange(starts[-1]) + np.repeat(self.starts[rows] - starts[:-1], sizes)
        arrays = self.values[at].astype(np.float64), self.columns[at], starts
        return csr_array(arrays, shape=(len(rows), self.p))

    def compacted(self, shares: Array) -> tuple["Rows", Array]:
        """An unscanned float32 copy, and the columns that it has.

        Sparse columns are numbered by their `shares`, so that the common ones share cache lines.
        """
        size, purpose = self.values.size, ("A float32 copy of X", "")
        if not self.sparse:
            if self.values.itemsize == 4:
                return self, np.arange(self.p)
            require_memory(4 * size, *purpose)
            values: Array = np.empty(self.values.shape, np.float32)
            for piece in slices(0, self.n, self.work()):
                block = self.values[piece]
                values[piece] = block if self.center is None else block - self.center
            return Rows((self.n, self.p), self.workers, values), np.arange(self.p)
        # A stable argsort would take ten times as long.
        keys = np.rint((1 - shares) * self.n).astype(np.int64) * self.p + np.arange(self.p)
        order = np.sort(keys)[: max(np.count_nonzero(shares), 1)] % self.p
        numbers = np.zeros(self.p, np.int32)
        numbers[order] = np.arange(len(order))
        require_memory(8 * size, *purpose)
        values = np.empty(size, np.float32)
        columns = np.empty(size, np.uint16 if len(order) <= 2**16 else np.int32)

        def task(part: int, start: int, stop: int) -> None:
            core.compact_rows(start, stop, self.kernel, numbers, values, columns)

        self.workers.run(task, self.n, self.work())
        return Rows((self.n, len(order)), self.workers, values, columns, self.starts), order

    def times(self, x: Array, rows: Array | None = None, power: int = 1) -> Array:
        """(X[rows] ** power) @ x, for x of shape (p, K)."""
        if self._aside and np.count_nonzero(x) == np.count_nonzero(few := x[self._aside[0]]):
            return self._aside[1].times(few, rows, power)
        table = np.asarray(x, order=self.order)
        u = np.empty((self.n if rows is None else len(rows), x.shape[1]))

        def task(part: int, start: int, stop: int) -> None:
            core.predict(start, stop, self.kernel, table, u, rows, power)

        work, sizes = self._listed_work(rows, x.shape[1])
        self.workers.run(task, len(u), work, sizes=sizes)
        return u

    def _listed_work(self, rows: Array | None, K: int) -> tuple[float, Array | None]:
        """`work`, and the rows' lengths. A choice of long rows can be far from typical."""
        if rows is None or self.starts is None or self.workers.count == 1 or not len(rows):
            return self.work(K), None
        sizes = self.starts[rows + 1] - self.starts[rows] + 10
        return float(sizes.mean()) * K, sizes

    def times_exactly(self, w: Array) -> Array:
        """X x + b, rounded only once."""
        w, u = np.ascontiguousarray(w), np.empty((self.n, w.shape[1]))

        def task(part: int, start: int, stop: int) -> None:
            core.predict_exactly(start, stop, self.kernel, w, u)

        self.workers.run(task, self.n, 10 * self.work(w.shape[1]))
        return u

    def transposed_times(self, factors: Array, rows: Array | None = None, power: int = 1) -> Array:
        """(X[rows] ** power).T @ factors, with the column sums of `factors` as a last row."""
        out, *others = self._sums_by_part(factors, rows, power, self.workers.count)
        for other in others:
            out += other
        out[-1] = factors.sum(axis=0)
        return out

    def _sums_by_part(
        self, factors: Array, rows: Array | None, power: int, most: int
    ) -> list[Array]:
        """Each thread adds its rows to a table of its own, shaped like w."""
        count, K = factors.shape
        work, sizes = self._listed_work(rows, K)
        parts = min(most, self.workers.parts(count, work, overhead=2 * self.p * K))
        sums = [np.zeros((self.p + 1, K)) for _ in range(parts)]
        tables = [np.asarray(one[:-1], order=self.order) for one in sums]

        def task(part: int, start: int, stop: int) -> None:
            core.accumulate(start, stop, self.kernel, factors, tables[part], rows, power)

        self.workers.run(task, count, work, parts, sizes)
        for one, table in zip(sums, tables, strict=True):
            if table.base is None:
                one[:-1] = table
        return sums

    def gram(self, weights: Callable[[slice], Array], center: Array, pairs: int) -> Array:
        """For each pair of classes, the sum of weight * r r^T over the rows r = (a - center, 1)."""
        work = self.work() + pairs * (10 + self.gram_work)
        H = np.zeros((pairs, self.p + 1, self.p + 1))
        parts = self.workers.parts(self.n, work, overhead=H.size)
        grams = [core.Gram(center, pairs) for _ in range(parts)]

        def task(part: int, start: int, stop: int) -> None:
            core.add_to_gram(start, stop, self.kernel, weights(slice(start, stop)), grams[part])

        self.workers.run(task, self.n, work, parts)
        for gram in grams:
            gram.move_to(H)
        return H

    @cached_property
    def gram_work(self) -> float:
        """The cost of adding a row to a Hessian. Dense rows run many entries to the instruction."""
        dense = self.p + self.p**2 / 40
        if self.starts is None:
            return dense
        lengths = np.diff(self.starts).astype(np.float64)
        return float(np.where(3 * lengths < self.p, 4 * lengths + lengths**2, dense).mean())

    @cached_property
    def shares(self) -> Any:
        """For each column, the share of rows that store an entry."""
        return self.counts.sum(axis=0) / self.n if self.sparse else np.ones(self.p)

    @cached_property
    def counts(self) -> Array:
        """Each column's entries in each band of rows. The bands are the parts of `Workers.run`."""
        if self.sparse:
            sums = self._sums_by_part(np.ones((self.n, 1)), None, 0, LARGEST_TEAM)
            return np.array([one[:-1, 0] for one in sums], np.int64)
        bands = min(self.workers.parts(self.n, self.work()), LARGEST_TEAM)
        sizes = np.diff(self.n * np.arange(bands + 1) // bands)
        return np.broadcast_to(sizes[:, None], (bands, self.p))
