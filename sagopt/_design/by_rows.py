"""The design of a dense or CSR matrix in memory. The row methods can also read its `matrix`."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from sagopt._arrays import CANCELLATION, Array, column_dots, dot, largest, sample_rows, weighted
from sagopt._cached import cached_property
from sagopt._design.base import Design, HessianOperator, Moments, RowHessians
from sagopt._design.by_columns import ColumnStore
from sagopt._design.matrix import Matrix
from sagopt._memory import TooLargeError


class RowDesign(Design):
    """Large means are taken off each entry as it is read, and the rest of the centre afterwards.

    The weights, which have mean 1, enter only the facts about the columns.
    """

    def __init__(self, matrix: Matrix, weights: Array | None, fit_intercept: bool) -> None:
        self.matrix, self.weights, self.fit_intercept = matrix, weights, fit_intercept
        self.n, self.p, self.row_work = matrix.n, matrix.p, matrix.work()
        self.memo: dict[str, object] = {}  # what is dear, and the same for any targets and penalty

    def matvec(self, v: Array) -> Array:
        u = self.shifted.times(v[:-1])
        u += v[-1] - column_dots(self.center_left, v[:-1])
        return u

    def rmatvec(self, r: Array) -> Array:
        return self.center_sums(self.shifted.transposed_times(r))

    def center_sums(self, sums: Array) -> Array:
        """From sums over the `shifted` rows to sums over the centred ones, in place."""
        if self.is_centered:
            sums[:-1] -= self.center_left * sums[-1]
        return sums

    def weighted_gram(self, weights: Callable[[slice], Array], count: int) -> Array:
        return self.matrix.gram(weights, self.center[:, 0], count)

    def column_moments(self, h: Array) -> Moments:
        return _moments(self.shifted, self.center_left, np.ascontiguousarray(h), None)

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
        moments = partial(_moments, X, center, diagonal[rows] / n, rows)
        return HessianOperator(times, moments, len(rows), places)

    @cached_property
    def _compact(self) -> tuple[Matrix, Array | None]:
        """A float32 copy if there is room, and the columns that it has if it is sparse."""
        if 1e-60 < self.row_size < 1e60:  # within the range of float32
            with suppress(TooLargeError):
                copy, order = self.shifted.compacted(self.matrix.densities)
                return copy, order if copy.sparse else None
        return self.shifted, None

    def take(self, columns: Array) -> "RowDesign":
        part = RowDesign(self.matrix.take(columns), self.weights, self.fit_intercept)
        part.share_columns(self, columns)
        return part

    def predict(
        self, x: Array, times: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Array]:
        """If the terms of X x cancel, or leave little but a constant, it is summed again exactly.

        `times` is another way to multiply by the `shifted` matrix.
        """
        base = np.zeros(x.shape[1])
        if not ((size := dot(x, x)) or largest(x)):
            return np.zeros((self.n, x.shape[1])), base
        product = (times or self.shifted.times)(x)
        mean = product.sum(axis=0)
        mean /= self.n
        limit = CANCELLATION**2 * (dot(product, product) / self.n - dot(mean, mean))
        if self.has_large_means:
            base -= column_dots(self.large_means, x)
        if self.row_size * size > limit and dot(self._shifted_squares * x, x) > limit:
            base -= mean
            return self.matrix.times_exactly(np.vstack([x, base])), base
        if self.has_large_means:  # what the base lost to rounding
            means = Matrix((1, self.p), self.matrix.pool, self.large_means)
            product += means.times_exactly(np.vstack([x, base]))
        return product, base

    @cached_property
    def store(self) -> ColumnStore:
        return ColumnStore(self, self.shifted)

    @cached_property
    def shifted(self) -> Matrix:
        """The matrix less its `large_means`."""
        return self.matrix.minus(self.large_means[:, 0]) if self.has_large_means else self.matrix

    @cached_property
    def center_left(self) -> Array:
        """What is still to be taken off the `shifted` matrix."""
        return self.center - self.large_means

    @cached_property
    def gram_work(self) -> float:  # type: ignore[override]
        return self.matrix.gram_work

    @cached_property
    def row_size(self) -> float:
        return float(weighted(self.matrix.norms, self.weights).sum()) / self.n

    @cached_property
    def mean_squares(self) -> Array:  # type: ignore[override]
        return self._mean_squares(self.matrix)

    @cached_property
    def _shifted_squares(self) -> Array:
        return self._mean_squares(self.shifted) if self.has_large_means else self.mean_squares

    def _mean_squares(self, X: Matrix) -> Array:
        weights = weighted(np.ones((self.n, 1)), self.weights)
        return X.transposed_times(weights, power=2)[:-1] / self.n

    # Any centre gives the same problem, so a sample of the rows is enough to choose it.

    @cached_property
    def sample(self) -> Array:
        return sample_rows(self.n, self.weights)

    def _sample_mean(self, X: Matrix, power: int = 1) -> Array:
        factors = np.ones(len(self.sample)) if self.weights is None else self.weights[self.sample]
        listed = None if len(self.sample) == self.n else self.sample
        sums = X.transposed_times(factors[:, None], listed, power)
        return sums[:-1] / sums[-1]

    @cached_property
    def sample_squares(self) -> Array:
        return self._sample_mean(self.matrix, 2)

    @cached_property
    def means(self) -> Array:  # type: ignore[override]
        if not self.fit_intercept:
            return np.zeros((self.p, 1))
        means = self._sample_mean(self.matrix)
        if (level := self._is_level(means, self.sample_squares)).any():
            # Taken about one of its entries, a constant column's mean is exact.
            entries = self.matrix.transposed_times(np.ones((1, 1)), self.sample[:1])[:-1] * level
            means[level] = (entries + self._sample_mean(self.matrix.minus(entries[:, 0])))[level]
        return means

    @cached_property
    def center(self) -> Array:  # type: ignore[override]
        if not (self.matrix.sparse and self.fit_intercept):
            return self.means
        # Only a nearly constant column needs centring, and only a full one allows it.
        needed = self.means**2 > 0.99 * self.sample_squares
        return self.means * (needed & (self.matrix.densities[:, None] == 1) if needed.any() else 0)

    @cached_property
    def large_means(self) -> Array:  # type: ignore[override]
        if not self.is_centered:
            return self.center
        large = self.center * self._is_level(self.center, self.sample_squares)
        if large.any():  # a rare indicator, once centred, is constant in a sample too
            large *= self._mean_squares(self.matrix.minus(large[:, 0])) < 1e-4 * large**2
        return large

    @staticmethod
    def _is_level(means: Array, squares: Array) -> Array:
        return means**2 > (1 - CANCELLATION**-2) * squares


def _moments(X: Matrix, center: Array, h: Array, rows: Array | None) -> Moments:
    sums, squares = (X.transposed_times(h, rows, power) for power in (1, 2))
    if center.any():
        centered = squares[:-1] - center * (2 * sums[:-1] - center * sums[-1])
        squares[:-1] = np.maximum(centered, 1e-12 * squares[:-1])
        sums[:-1] -= center * sums[-1]
    return Moments(sums, squares)
