"""The design of a dense or CSR matrix in host memory, whose rows the kernels can read."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from sagopt._arrays import Array, column_dots
from sagopt._cached import cached_property
from sagopt._design.base import HessianOperator, RowHessians
from sagopt._design.by_columns import ColumnStore
from sagopt._design.matrix import Matrix
from sagopt._design.of_matrix import MatrixDesign, moments
from sagopt._memory import TooLargeError

BLOCK = 2**16  # entries of X and of what goes with them in a block of rows, to stay in cache


class RowDesign(MatrixDesign[Matrix]):
    def hessian_operator(self, curvature: RowHessians, negligible: float = 0.0) -> HessianOperator:
        """If some rows are negligible, so is rounding to float32, which halves the reading."""
        if not curvature.is_separable:
            return super().hessian_operator(curvature)
        n, diagonal = self.n, curvature.diagonal()
        X, order = self._compact if negligible and curvature.P is None else (self.shifted, None)
        center = self.center_left if order is None else self.center_left[order]
        parts = diagonal.sum(axis=1) * (self.matrix.norms + self.fit_intercept)
        rows = np.flatnonzero(parts > n * negligible)
        # The unpenalised intercept feels every row, so they must not all be left out.
        if not diagonal[rows].sum() > 0.9 * diagonal.sum():
            rows = np.arange(n, dtype=np.int64)
        h = curvature.h[:, 0] / n

        def times(v: Array) -> Array:
            if not self.is_centered:
                return X.hessian_times(v, rows, h, curvature.P)
            v = v.copy()
            v[-1] -= column_dots(center, v[:-1])
            sums = X.hessian_times(v, rows, h, curvature.P)
            sums[:-1] -= center * sums[-1]
            return sums

        places = slice(None) if order is None else np.append(order, self.p)
        on_rows = partial(moments, X, center, diagonal[rows] / n, rows)
        return HessianOperator(times, on_rows, len(rows), places)

    def blocks(self, beside: int) -> Iterator[tuple[slice, Any]]:
        """The `shifted` rows as arrays or CSR matrices of float64, with room for more numbers each.

        A block outweighs its O(p) sums.
        """
        X, means = self.matrix, self.large_means[:, 0]
        length = int(max(BLOCK / (X.per_row + beside), 256, 32 * X.p / (X.per_row + 1)))
        for first in range(0, X.n, length):
            piece = slice(first, min(first + length, X.n))
            if X.columns is None or X.starts is None:
                block = X.values[piece]
                yield piece, block - means if self.has_large_means else np.asarray(block, float)
            else:
                starts = X.starts[first : piece.stop + 1]
                values, columns = (a[starts[0] : starts[-1]] for a in (X.values, X.columns))
                parts = values - means[columns], columns, starts - starts[0]
                yield piece, sp.csr_array(parts, (len(starts) - 1, X.p))

    @cached_property
    def _compact(self) -> tuple[Matrix, Array | None]:
        """A float32 copy if there is room, and the columns that it has if it is sparse."""
        if 1e-60 < self.row_size < 1e60:  # within the range of float32
            with suppress(TooLargeError):
                copy, order = self.shifted.compacted(self.matrix.densities)
                return copy, order if copy.sparse else None
        return self.shifted, None

    @cached_property
    def store(self) -> ColumnStore:
        return ColumnStore(self, self.shifted)
