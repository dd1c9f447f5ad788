"""The stored entries of X, and the kernels' products with them."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

import numpy as np

from sagopt import _memory
from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._kernels import core
from sagopt._linalg.dense import product, zeros
from sagopt._memory import SMALL, require_memory
from sagopt._threads.pool import Pool, slices


class Matrix:
    """A C-ordered float array, or CSR arrays. Until `scan` finds no fault, call nothing else."""

    def __init__(
        self,
        shape: tuple[int, int],
        pool: Pool,
        values: Array,
        columns: Array | None = None,
        starts: Array | None = None,
        center: Array | None = None,
    ) -> None:
        self.n, self.p = map(int, shape)
        self.pool, self.values, self.columns, self.starts = pool, values, columns, starts
        self.sparse, self.center = starts is not None, center
        self.per_row = values.size / self.n
        longest = self.p if starts is None else int(np.diff(starts).max())
        self.kernel = core.Matrix(self.n, self.p, longest, values, columns, starts, center)
        self.order: Literal["C", "F"] = "C" if self.sparse else "F"  # of tables; see simd.h
        self.checksum = 0
        # The caller's column count, and which of those columns these are if not all.
        self.full_p = self.p
        self.kept: Array | None = None

    def work(self, K: int = 1) -> float:
        """The cost of one product with one row."""
        return 10 + self.per_row * K

    def suits_blas(self, K: int) -> bool:
        """Whether products with K columns are quicker by blocks of rows than row by row."""
        return not self.sparse and K >= 6 and 16 <= self.p <= 2**15

    def _blocks(self, rows: Array | None, K: int) -> Iterator[tuple[slice, Array]]:
        """Dense rows in float64, less any centre, and their places among the listed ones."""
        size = max(2**17 // self.p, 64, min(K, 256))
        for part in slices(0, self.n if rows is None else len(rows), self.work(K) / 8, size):
            for first in range(part.start, part.stop, size):
                piece = slice(first, min(first + size, part.stop))
                block = self.values[piece if rows is None else rows[piece]]
                block = np.asarray(block, float) if self.center is None else block - self.center
                yield piece, block

    def scan(self) -> tuple[int, bool]:
        """Fill in norms and checksum. Returns a row out of range or -1, and if columns repeat."""
        parts = self.pool.parts(self.n, self.work())
        marks = [np.zeros(self.p * self.sparse, np.int64) for _ in range(parts)]
        found, norms = [], np.empty(self.n)

        def task(part: int, start: int, stop: int) -> None:
            found.append(core.scan(start, stop, self.kernel, norms, marks[part]))

        self.pool.run(task, self.n, self.work(), parts)
        checksums, bad_rows, repeats = zip(*found, strict=True)
        self.norms, self.checksum = norms, sum(checksums) % 2**64
        return min((row for row in bad_rows if row >= 0), default=-1), any(repeats)

    @cached_property
    def norms(self) -> Array:
        """The rows' squared norms."""
        self.scan()
        return self.norms

    def largest_entry(self, row: int) -> tuple[int, float]:
        """The column and value of a row's first NaN, or else of its largest entry."""
        if self.starts is None or self.columns is None:
            column = int(np.argmax(np.abs(self.values[row])))
            return column, float(self.values[row, column])
        first, last = self.starts[row : row + 2]
        at = first + np.argmax(np.abs(self.values[first:last]))
        return int(self.columns[at]), float(self.values[at])

    def without_empty_columns(self) -> "Matrix":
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
        rows = Matrix(shape, self.pool, self.values, numbers[self.columns], self.starts)
        rows.norms, rows.checksum, rows.full_p, rows.kept = self.norms, self.checksum, self.p, kept
        return rows

    def minus(self, center: Array) -> "Matrix":
        """A view with `center` taken off each row. It must be zero in columns with gaps."""
        return Matrix((self.n, self.p), self.pool, self.values, self.columns, self.starts, center)

    def take(self, chosen: Array) -> "Matrix":
        """A copy of some columns, which must be in order."""
        n, size = self.n, round(self.densities[chosen].sum() * self.n)
        require_memory(12 * size, "A copy of some columns of X", "Use method='point-saga'.")
        if not self.sparse and size:
            values = np.empty((n, len(chosen)), self.values.dtype)
            for piece in slices(0, n, 4 * len(chosen)):
                self.values[piece].take(chosen, axis=1, out=values[piece], mode="clip")
            return Matrix(values.shape, self.pool, values)
        numbers = np.full(self.p, -1, np.int32)
        numbers[chosen] = np.arange(len(chosen))
        values, columns = np.empty(size + 1, self.values.dtype), np.empty(size + 1, np.int32)
        starts = np.zeros(n + 1, np.int64)
        for piece in slices(0, n if size else 0, self.work()):
            core.select(piece.start, piece.stop, self.kernel, numbers, values, columns, starts)
        return Matrix((n, len(chosen)), self.pool, values, columns, starts)

    def has_room(self, size: float) -> bool:
        """For choices of method, which are made often: memory is looked up once for each matrix."""
        return size <= SMALL or size <= self._memory_limit

    @cached_property
    def _memory_limit(self) -> float:
        return _memory.memory_limit()

    def compacted(self, densities: Array) -> tuple["Matrix", Array]:
        """A float32 copy, and the columns that it has.

        Sparse columns are numbered by their `densities`, so that the common ones share cache lines.
        """
        size, purpose = self.values.size, ("A float32 copy of X", "")
        if not self.sparse:
            if self.values.itemsize == 4:
                return self, np.arange(self.p, dtype=np.int64)
            require_memory(4 * size, *purpose)
            values: Array = np.empty(self.values.shape, np.float32)
            for piece in slices(0, self.n, self.work()):
                block = self.values[piece]
                values[piece] = block if self.center is None else block - self.center
            return Matrix((self.n, self.p), self.pool, values), np.arange(self.p, dtype=np.int64)
        # A stable argsort would take ten times as long.
        keys = np.rint((1 - densities) * self.n).astype(np.int64) * self.p + np.arange(self.p)
        order = np.sort(keys)[: max(np.count_nonzero(densities), 1)] % self.p
        numbers = np.zeros(self.p, np.int32)
        numbers[order] = np.arange(len(order))
        require_memory(8 * size, *purpose)
        values = np.empty(size, np.float32)
        columns = np.empty(size, np.uint16 if len(order) <= 2**16 else np.int32)

        def task(part: int, start: int, stop: int) -> None:
            core.compact_rows(start, stop, self.kernel, numbers, values, columns)

        self.pool.run(task, self.n, self.work())
        return Matrix((self.n, len(order)), self.pool, values, columns, self.starts), order

    def times(self, x: Array, rows: Array | None = None, power: int = 1) -> Array:
        """(X[rows] ** power) @ x, for x of shape (p, K)."""
        u = np.empty((self.n if rows is None else len(rows), x.shape[1]))
        if power == 1 and self.suits_blas(x.shape[1]):
            for piece, block in self._blocks(rows, x.shape[1]):
                product(block, x, u[piece])
            return u
        table = np.asarray(x, order=self.order)

        def task(part: int, start: int, stop: int) -> None:
            core.predict(start, stop, self.kernel, table, u, rows, power)

        work, sizes = self._listed_work(rows, x.shape[1])
        self.pool.run(task, len(u), work, sizes=sizes)
        return u

    def _listed_work(self, rows: Array | None, K: int) -> tuple[float, Array | None]:
        """`work`, and the rows' lengths. A choice of long rows can be far from typical."""
        if rows is None or self.starts is None or self.pool.count == 1 or not len(rows):
            return self.work(K), None
        sizes = self.starts[rows + 1] - self.starts[rows] + 10
        return float(sizes.mean()) * K, sizes

    def times_exactly(self, w: Array) -> Array:
        """X x + b, rounded only once."""
        w, u = np.ascontiguousarray(w), np.empty((self.n, w.shape[1]))

        def task(part: int, start: int, stop: int) -> None:
            core.predict_exactly(start, stop, self.kernel, w, u)

        self.pool.run(task, self.n, 10 * self.work(w.shape[1]))
        return u

    def transposed_times(self, factors: Array, rows: Array | None = None, power: int = 1) -> Array:
        """(X[rows] ** power).T @ factors, with the column sums of `factors` as a last row."""
        count, K = factors.shape
        if power in (1, 2) and self.suits_blas(K):
            out = np.zeros((self.p + 1, K))
            for piece, block in self._blocks(rows, K):
                product((block if power == 1 else block**2).T, factors[piece], out[:-1], add=True)
            out[-1] = factors.sum(axis=0)
            return out
        work, sizes = self._listed_work(rows, K)
        parts = self.pool.parts(count, work, overhead=2 * self.p * K)
        sums = [np.zeros((self.p + 1, K)) for _ in range(parts)]
        tables = [np.asarray(one[:-1], order=self.order) for one in sums]

        def task(part: int, start: int, stop: int) -> None:
            core.accumulate(start, stop, self.kernel, factors, tables[part], rows, power)

        self.pool.run(task, count, work, parts, sizes)
        out = _total(sums, tables)
        out[-1] = factors.sum(axis=0)
        return out

    def hessian_times(self, v: Array, rows: Array, h: Array, P: Array | None) -> Array:
        """A^T H A v for A = [X, 1] on the listed rows, where h and P are those of a `Curvature`."""
        work = 2 * self.work(K := v.shape[1])
        if P is not None and self.suits_blas(K):
            out = np.zeros(v.shape)
            for piece, block in self._blocks(None if len(rows) == self.n else rows, K):
                u, own = product(block, v[:-1]) + v[-1], P[rows[piece]]
                u -= np.einsum("ik,ik->i", u, own)[:, None]
                u *= own * h[rows[piece], None]
                product(block.T, u, out[:-1], add=True)
                out[-1] += u.sum(axis=0)
            return out
        parts = self.pool.parts(len(rows), work, overhead=2 * v.size)
        x, sums = np.asarray(v[:-1], order=self.order), [np.zeros(v.shape) for _ in range(parts)]
        tables = [np.asarray(one[:-1], order=self.order) for one in sums]

        def task(part: int, start: int, stop: int) -> None:
            into = tables[part], sums[part][-1]
            core.hessian_product(start, stop, self.kernel, rows, h, P, x, v[-1], *into)

        self.pool.run(task, len(rows), work, parts, self._listed_work(rows, K)[1])
        return _total(sums, tables)

    def quadratic_forms(self, M: Array) -> Array:
        """r^T M r for each row r = (a, 1) of a sparse matrix, where M is symmetric."""
        out = np.empty(self.n)

        def task(part: int, start: int, stop: int) -> None:
            core.quadratic_forms(start, stop, self.kernel, M, out)

        self.pool.run(task, self.n, self.work() + self.per_row**2)
        return out

    def gram(self, weights: Callable[[slice], Array], center: Array, pairs: int) -> Array:
        """For each pair of classes, the sum of weight * r r^T over the rows r = (a - center, 1)."""
        work = self.work() + pairs * (10 + self.gram_work)
        H = zeros(pairs * (self.p + 1), self.p + 1).reshape(pairs, self.p + 1, -1)
        parts = self.pool.parts(self.n, work, overhead=H.size)
        grams = [core.Gram(center, pairs) for _ in range(parts)]

        def task(part: int, start: int, stop: int) -> None:
            core.add_to_gram(start, stop, self.kernel, weights(slice(start, stop)), grams[part])

        self.pool.run(task, self.n, work, parts)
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
    def densities(self) -> Any:
        """For each column, the fraction of rows that store an entry."""
        return self.counts / self.n

    @cached_property
    def counts(self) -> Array:
        """Each column's stored entries."""
        if not self.sparse:
            return np.full(self.p, self.n, np.int64)
        return self.transposed_times(np.ones((self.n, 1)), power=0)[:-1, 0].astype(np.int64)


def _total(sums: list[Array], tables: list[Array]) -> Array:
    """Add up the threads' sums. A kernel wrote each to a table, which may be in another order."""
    for one, table in zip(sums, tables, strict=True):
        if table.base is None:
            one[:-1] = table
    for other in sums[1:]:
        sums[0] += other
    return sums[0]
