"""The design of a matrix, wherever that is stored. It owns the one centre."""

from collections.abc import Callable
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np

from sagopt._arrays import (
    CANCELLATION,
    Array,
    column_dots,
    dot,
    golden_fractions,
    largest,
    sample_rows,
    weighted,
)
from sagopt._cached import cached_property
from sagopt._design.base import Design, Moments
from sagopt._design.matrix import Matrix


class Products(Protocol):
    """What a design asks of its matrix. `Matrix` says what each member means."""

    @property
    def n(self) -> int: ...
    @property
    def p(self) -> int: ...
    @property
    def sparse(self) -> bool: ...
    @property
    def pool(self) -> Any: ...
    @property
    def norms(self) -> Array: ...
    @property
    def densities(self) -> Array: ...
    @property
    def gram_work(self) -> float: ...

    def work(self, K: int = 1) -> float: ...
    def times(self, x: Array, *, power: int = 1) -> Array: ...
    def times_exactly(self, w: Array) -> Array: ...
    def transposed_times(
        self, factors: Array, rows: Array | None = None, power: int = 1
    ) -> Array: ...
    def gram(self, weights: Callable[[slice], Array], center: Array, pairs: int) -> Array: ...
    def minus(self, center: Array) -> Self: ...
    def take(self, chosen: Array) -> Self: ...


M = TypeVar("M", bound=Products)


class MatrixDesign(Design, Generic[M]):
    """Large means are taken off each entry as it is read, and the rest of the centre afterwards.

    The weights, which have mean 1, enter only the facts about the columns.
    """

    def __init__(self, matrix: M, weights: Array | None, fit_intercept: bool) -> None:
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
        return moments(self.shifted, self.center_left, np.ascontiguousarray(h), None)

    def take(self, columns: Array) -> Self:
        part = type(self)(self.matrix.take(columns), self.weights, self.fit_intercept)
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
    def sketch(self) -> list[float]:
        """Two numbers that tell X from other matrices, and that rounding barely moves."""
        sizes = np.sqrt(self.mean_squares) + 1e-300
        x = (0.5 + golden_fractions(1, self.p + 1)[:, None]) / sizes * (self.mean_squares > 0)
        mixed = dot(self.matrix.times(x), golden_fractions(1, self.n + 1)) / self.n
        return [float(mixed) / self.p, float(np.log(sizes).mean())]

    @cached_property
    def shifted(self) -> M:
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

    def _mean_squares(self, X: Products) -> Array:
        weights = weighted(np.ones((self.n, 1)), self.weights)
        return X.transposed_times(weights, power=2)[:-1] / self.n

    # Any centre gives the same problem, so a sample of the rows is enough to choose it.

    @cached_property
    def sample(self) -> Array:
        return sample_rows(self.n, self.weights)

    def _sample_mean(self, X: Products, power: int = 1) -> Array:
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


def moments(X: Products, center: Array, h: Array, rows: Array | None) -> Moments:
    sums, squares = (X.transposed_times(h, rows, power) for power in (1, 2))
    if center.any():
        centered = squares[:-1] - center * (2 * sums[:-1] - center * sums[-1])
        squares[:-1] = np.maximum(centered, 1e-12 * squares[:-1])
        sums[:-1] -= center * sums[-1]
    return Moments(sums, squares)
