"""The design of a dense or CSR matrix in host memory, whose rows the kernels can read."""

from contextlib import suppress
from functools import partial

import numpy as np

from sagopt._arrays import Array, column_dots
from sagopt._cached import cached_property
from sagopt._design.base import HessianOperator, RowHessians
from sagopt._design.by_columns import ColumnStore
from sagopt._design.matrix import Matrix
from sagopt._design.of_matrix import MatrixDesign, moments
from sagopt._memory import TooLargeError


class RowDesign(MatrixDesign[Matrix]):
    def hessian_operator(self, curvature: RowHessians, negligible: float = 0.0) -> HessianOperator:
        """If some rows are negligible, so is rounding to float32, which halves the reading."""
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
