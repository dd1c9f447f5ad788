"""Copies of some columns of X, for methods whose work should depend only on the columns in use."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from sagopt._arrays import Array, column_dots, nonzero_lines
from sagopt._cached import cached_property
from sagopt._design.base import Columns, Design, Moments
from sagopt._design.matrix import Matrix
from sagopt._kernels import core
from sagopt._linalg.dense import row_products
from sagopt._memory import require_memory
from sagopt._threads.pool import slices


class ColumnStore:
    """The columns are the rows of `lines`, in the order they came. At most it is one copy of X.

    `source` is X less its large means.
    """

    def __init__(self, columns: Columns, source: Matrix) -> None:
        self.source, self.counts = source, source.counts
        self.slots = np.full(source.p, -1, np.int64)  # each column's row in `lines`
        self.starts = np.zeros(1, np.int64)
        self.values = np.empty(0, np.float64 if columns.has_large_means else source.values.dtype)
        self.places = np.empty(0, np.int32)
        self.lines: Matrix

    def fetch(self, columns: Array) -> None:
        """Copy those of the columns, which must be in order, that are not here yet."""
        source, new = self.source, columns[self.slots[columns] < 0]
        if not new.size:
            return
        used, count = int(self.starts[-1]), len(self.starts) - 1
        starts = np.append(self.starts, used + np.cumsum(self.counts[new]))
        self._make_room(used, int(starts[-1]))
        if source.sparse:
            self._gather(new, starts[count:-1].copy())
            arrays = self.values[: starts[-1]], self.places, starts
            self.lines = Matrix((len(starts) - 1, source.n), source.pool, *arrays)
        else:
            lines = self.values[: starts[-1]].reshape(-1, source.n)
            self._transpose(new, lines[count:])
            self.lines = Matrix(lines.shape, source.pool, lines)
        self.slots[new], self.starts = count + np.arange(len(new), dtype=np.int64), starts

    def _gather(self, new: Array, ends: Array) -> None:
        source, numbers = self.source, np.full(self.source.p, -1, np.int32)
        numbers[new] = np.arange(len(new))
        for piece in slices(0, source.n, source.work()):
            into = ends, self.values, self.places
            core.gather_columns(piece.start, piece.stop, source.kernel, numbers, *into)

    def _transpose(self, new: Array, lines: Array) -> None:
        source = self.source

        def task(part: int, start: int, stop: int) -> None:
            for first in range(start, stop, 256):  # in blocks that stay in cache
                block = slice(first, min(first + 256, stop))
                entries = source.values[block].take(new, axis=1)
                lines[:, block] = (
                    entries if source.center is None else entries - source.center[new]
                ).T

        source.pool.run(task, source.n, 4 * len(new))

    def _make_room(self, used: int, size: int) -> None:
        if size <= len(self.values):
            return
        # Pages that are never written cost nothing, so growth can be generous.
        size = min(2 * size, int(self.counts.sum())) + 1
        entry = self.values.itemsize + 4 * self.source.sparse
        require_memory(entry * size, "A copy of some columns of X", "Use method='point-saga'.")
        values, places = self.values, self.places
        self.values = np.empty(size, values.dtype)
        self.values[:used] = values[:used]
        if self.source.sparse:
            self.places = np.empty(size, np.int32)
            self.places[:used] = places[:used]

    def times(self, x: Array) -> Array:
        """source @ x, from the columns where x is not zero."""
        columns = nonzero_lines(x)
        self.fetch(columns)
        return self.lines.transposed_times(x[columns], self.slots[columns])[:-1]


class ColumnDesign(Design):
    """The design of some of the `whole`'s columns, read from a store that already has them."""

    def __init__(self, whole: Design, store: ColumnStore, columns: Array) -> None:
        self.whole, self.store, self.columns = whole, store, columns
        self.n, self.p, self.fit_intercept = whole.n, len(columns), whole.fit_intercept
        self.weights = whole.weights
        self.slots, self.counts = store.slots[columns], store.counts[columns]
        self.share_columns(whole, columns)
        self.center_left = self.center - self.large_means
        per_row = float(self.counts.sum()) / self.n
        self.row_work, self.gram_work = 10 + per_row, gram_work(self.p, per_row)

    def stored_times(self, x: Array) -> Array:
        """The columns as they are stored, times x."""
        used = nonzero_lines(x)
        return self.store.lines.transposed_times(x[used], self.slots[used])[:-1]

    def predict(self, x: Array) -> tuple[Array, Array]:
        return self.stored_times(x), np.zeros(x.shape[1]) - column_dots(self.large_means, x)

    def matvec(self, v: Array) -> Array:
        u = self.stored_times(v[:-1])
        u += v[-1] - column_dots(self.center_left, v[:-1])
        return u

    def rmatvec(self, r: Array) -> Array:
        sums = np.empty((self.p + 1, r.shape[1]))
        sums[-1] = r.sum(axis=0)
        np.subtract(self.store.lines.times(r, self.slots), self.center_left * sums[-1], sums[:-1])
        return sums

    def stored_moments(self, h: Array) -> Array:
        """For each line of h and each column a as it is stored, the sums of h a and of h a^2."""
        lines, sums = self.store.lines, np.empty((2, len(h), self.p))

        def task(part: int, start: int, stop: int) -> None:
            for arrays in zip(h, *sums, strict=True):
                core.measure_columns(start, stop, lines.kernel, self.slots, *arrays)

        sizes = self.counts + 10
        lines.pool.run(task, self.p, float(sizes.mean()) * len(h), sizes=sizes)
        return sums

    def column_moments(self, h: Array) -> Moments:
        (sums, squares), total = self.stored_moments(np.ascontiguousarray(h.T)), h.sum(axis=0)
        c = self.center_left
        centered = np.maximum(squares.T - c * (2 * sums.T - c * total), 1e-12 * squares.T)
        return Moments(np.vstack([sums.T - c * total, total]), np.vstack([centered, total]))

    def weighted_gram(self, weights: Callable[[slice], Array], count: int) -> Array:
        if self.store.lines.sparse:
            return self._by_rows.gram(weights, self.center_left[:, 0], count)
        size = self.p + 1
        grams = np.zeros((count, size, size))
        for piece in slices(0, self.n, size * (50 + count * size / 400)):
            A = np.ones((size, piece.stop - piece.start))
            np.subtract(self.store.lines.values[self.slots, piece], self.center_left, out=A[:-1])
            for gram, h in zip(grams, weights(piece).T, strict=True):
                gram += row_products(A * np.sqrt(h))
        return grams

    @cached_property
    def _by_rows(self) -> Matrix:
        lines, store = self.store.lines, self.store
        arrays = lines.values, store.places[: len(lines.values)], store.starts.copy()
        A = csr_array(arrays, shape=(lines.n, self.n))[self.slots].tocsc()
        return Matrix(
            (self.n, self.p), lines.pool, A.data, np.asarray(A.indices, np.int32), A.indptr
        )

    def take(self, columns: Array) -> "ColumnDesign":
        return ColumnDesign(self.whole, self.store, self.columns[columns])


def gram_work(p: int, per_row: float) -> float:
    """The cost of adding to a Gram matrix a row with so many of p entries."""
    return min(p * (2 + p / 40), 10 + per_row * (5 + 1.5 * per_row))
