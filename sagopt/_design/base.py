"""The `Design`: all that Newton's method and the certificate ask of X.

A point `w` has shape (p + 1, K), with the intercept in its last row. K is 1, or the number of
classes. Gradients and Hessians belong to the centred design A = [X - center, 1], which has the same
predictions under another intercept and is far better conditioned if columns have large means.
`to_raw` and `to_centered` take a step from one set of coordinates to the other.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sagopt._arrays import Array, column_dots, weighted
from sagopt._cached import cached_property


class Columns:
    """What is known of the columns without a further look at the rows. Arrays are (p, 1)."""

    SHARED = "means", "center", "large_means", "mean_squares"  # by the parts of a whole

    n: int
    p: int
    fit_intercept: bool
    means: Array  # roughly, if there is an intercept to absorb them; else zeros
    center: Array  # `means`, but zero where taking it off would fill a sparse column
    large_means: Array  # `center` where it takes three digits or more from a column; else zero
    mean_squares: Array

    @cached_property
    def row_size(self) -> float:
        """The mean squared norm of a row."""
        return float(self.mean_squares.sum())

    @cached_property
    def variances(self) -> Array:
        """Roughly each column's mean square about `means`, and never zero."""
        squares = self.mean_squares
        variances, least = squares - self.means**2, 1e-12 * squares
        return np.where(variances > least, variances, np.where(squares > 0, least, 1.0))

    @cached_property
    def is_centered(self) -> bool:
        return bool(self.center.any())

    @cached_property
    def has_large_means(self) -> bool:
        return bool(self.large_means.any())

    @cached_property
    def _means_left(self) -> Array | None:
        left = self.means - self.center
        return left if left.any() else None

    def to_raw(self, step: Array) -> Array:
        """A change in the centred coordinates as a change in w. It is overwritten."""
        if self.is_centered:
            step[-1] -= column_dots(self.center, step[:-1])
        return step

    def to_centered(self, step: Array) -> Array:
        if self.is_centered:
            step = step.copy()
            step[-1] += column_dots(self.center, step[:-1])
        return step

    def reduced(self, gradient: Array) -> Array:
        """The gradient in x, were the intercept to follow x so as to keep the mean prediction."""
        if self._means_left is None:
            return gradient[:-1]
        shift = self._means_left * gradient[-1]
        return np.subtract(gradient[:-1], shift, out=shift)


class RowHessians(Protocol):
    """The part of a datafit's `Curvature` that kernels read."""

    h: Array
    P: Array | None
    is_separable: bool

    def times(self, v: Array) -> Array: ...
    def diagonal(self) -> Array: ...


class Moments(NamedTuple):
    """For weights h, the sums of h a and of h a^2 down each column a of the centred design."""

    sums: Array
    squares: Array


class HessianOperator(NamedTuple):
    times: Callable[[Array], Array]
    moments: Callable[[], Moments]  # under the diagonal of the rows' Hessians
    rows: int  # that a product reads
    places: Array | slice = slice(None)  # the lines of w that its arrays have, in their order


class Design(Columns):
    """Arrays `v` are shaped like w, and arrays `r` and `h` have a line for each row.

    Products are sums over the rows, not means. Work is counted as in _threads/pool.py.
    """

    weights: Array | None  # of the rows, with mean 1
    row_work: float  # of one product with one row
    gram_work: float  # of adding one row to a Gram matrix

    @abstractmethod
    def matvec(self, v: Array) -> Array:
        """A v."""

    @abstractmethod
    def rmatvec(self, r: Array) -> Array:
        """A^T r."""

    @abstractmethod
    def weighted_gram(self, weights: Callable[[slice], Array], count: int) -> Array:
        """A^T diag(h) A for each of the `count` columns h that `weights` gives for some rows."""

    @abstractmethod
    def column_moments(self, h: Array) -> Moments: ...

    @abstractmethod
    def take(self, columns: Array) -> "Design":
        """The design of some columns, which must be in order, about the same centre."""

    @abstractmethod
    def predict(self, x: Array) -> tuple[Array, Array]:
        """X x + base, and a base that keeps it clear of cancellation."""

    @cached_property
    def gram(self) -> Array:
        """The Hessian of least squares, which no penalty or target changes."""
        weights = weighted(np.ones((self.n, 1)), self.weights)
        return self.weighted_gram(weights.__getitem__, 1)[0] / self.n

    @cached_property
    def mean_row(self) -> Array:
        """Of A, under the weights. It is the intercept's column of `gram`."""
        return self.rmatvec(weighted(np.ones((self.n, 1)), self.weights)) / self.n

    def hessian_operator(self, curvature: RowHessians, negligible: float = 0.0) -> HessianOperator:
        """Products with A^T H A / n. It may leave out rows whose part is under `negligible`."""
        return HessianOperator(
            lambda v: self.rmatvec(curvature.times(self.matvec(v))) * (1 / self.n),
            lambda: self.column_moments(curvature.diagonal() / self.n),
            self.n,
        )

    def share_columns(self, other: Columns, columns: Array | slice = slice(None)) -> None:
        """Take the facts about these columns from a whole of which this is a part."""
        for name in Columns.SHARED:
            setattr(self, name, getattr(other, name)[columns])
