"""A dense matrix on a device, and its products with arrays in host memory.

Rows are turned into float64 a chunk at a time, so X itself may have any real type.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._device.device import Device
from sagopt._threads.pool import Pool

# A chunk has about 1/CHUNKS of the rows, within these limits on the entries of X and predictions.
CHUNKS, FEWEST, MOST = 32, 2**16, 2**25


@dataclass(frozen=True, eq=False)
class DeviceMatrix:
    """The `span` of rows and the `chosen` columns of `values`, less a `center`. None is a copy."""

    values: Any
    device: Device
    pool: Pool
    span: range
    chosen: Array | None = None
    center: Array | None = None

    sparse = False

    @property
    def n(self) -> int:
        return len(self.span)

    @property
    def p(self) -> int:
        return int(self.values.shape[1]) if self.chosen is None else len(self.chosen)

    @property
    def densities(self) -> Array:
        return np.ones(self.p)

    @property
    def gram_work(self) -> float:
        return self.p + self.p**2 / 40

    def work(self, K: int = 1) -> float:
        return 10 + self.p * K

    def minus(self, center: Array) -> "DeviceMatrix":
        return replace(self, center=center)

    def take(self, chosen: Array) -> "DeviceMatrix":
        return replace(self, chosen=chosen if self.chosen is None else self.chosen[chosen])

    def take_rows(self, rows: slice) -> "DeviceMatrix":
        return replace(self, span=self.span[rows])

    def pieces(self, width: int) -> Iterator[slice]:
        """The rows of each chunk, if a row comes with this many other numbers."""
        width += self.p
        size = max(min(max(self.values.shape[0] // CHUNKS, FEWEST // width), MOST // width), 1)
        return (slice(first, min(first + size, self.n)) for first in range(0, self.n, size))

    def chunks(
        self, width: int, rows: Array | None = None, dtype: Any = None
    ) -> Iterator[tuple[slice, Any]]:
        """Each chunk and its place, or a few listed `rows` as one. Never write to a chunk."""
        xp, put, first = self.device.xp, self.device.put, self.span.start
        dtype = xp.float64 if dtype is None else dtype
        chosen = None if self.chosen is None else put(self.chosen)
        center = None if self.center is None else put(self.center, dtype)
        for piece in self.pieces(width) if rows is None else [slice(0, len(rows))]:
            if rows is None:
                A = self.values[first + piece.start : first + piece.stop, :]
            else:
                A = xp.take(self.values, put(first + rows), axis=0)
            A = xp.astype(A if chosen is None else xp.take(A, chosen, axis=1), dtype, copy=False)
            yield piece, A if center is None else A - center

    def _raised(self, A: Any, power: int) -> Any:
        """As `raised` in _kernels/products.pxi."""
        A = self.device.xp.sign(A) if power < 0 else A
        return A * A if abs(power) == 2 else A

    def _with_ones(self, A: Any) -> Any:
        ones = self.device.xp.ones((A.shape[0], 1), dtype=A.dtype, device=self.device.place)
        return self.device.xp.concat([A, ones], axis=1)

    def _by_chunks(self, function: Callable[[Any], Any], width: int) -> Array:
        parts = [function(A) for _, A in self.chunks(width)]
        return self.device.get(self.device.xp.concat(parts, axis=0))

    @cached_property
    def norms(self) -> Array:
        """The rows' squared norms."""
        with self.device.working():
            return self._by_chunks(lambda A: self.device.xp.sum(A * A, axis=1), 0)

    def largest_entry(self, row: int) -> tuple[int, float]:
        """The column and value of a row's first NaN, or else of its largest entry."""
        with self.device.working():
            values = self.take_rows(slice(row, row + 1))._by_chunks(lambda A: A, 0)[0]
        column = int(np.argmax(np.abs(values)))
        return column, float(values[column])

    def times(self, x: Array, *, power: int = 1) -> Array:
        """(X ** power) @ x, for x of shape (p, K)."""
        with self.device.working():
            there = self.device.put(x)
            return self._by_chunks(lambda A: self._raised(A, power) @ there, x.shape[1])

    def times_exactly(self, w: Array) -> Array:
        """X x + b, with twice the digits of float64 until it is rounded."""
        xp = self.device.xp
        with self.device.working():
            there = self.device.put(w)

            def predict(A: Any) -> Any:
                A = self._with_ones(A)
                return xp.stack([_exact_dots(xp, A, x) for x in xp.unstack(there, axis=1)], axis=1)

            return self._by_chunks(predict, w.shape[1] + 2 * self.p)

    def transposed_times(self, factors: Array, rows: Array | None = None, power: int = 1) -> Array:
        """(X[rows] ** power).T @ factors, with the column sums of `factors` as a last row."""
        with self.device.working():
            there, chunks = self.device.put(factors), self.chunks(factors.shape[1], rows)
            sums = sum(self._raised(A, power).T @ there[piece, :] for piece, A in chunks)
            return np.vstack([self.device.get(sums), factors.sum(axis=0)])

    def gram(self, weights: Callable[[slice], Array], center: Array, pairs: int) -> Array:
        """For each pair of classes, the sum of weight * r r^T over the rows r = (a - center, 1)."""
        xp, size = self.device.xp, self.p + 1
        with self.device.working():
            total: Any = 0
            for piece, A in self.minus(center).chunks(pairs * size):
                A, h = self._with_ones(A), weights(piece)
                weighted = self.device.put(h)[:, :, None] * A[:, None, :]
                total += xp.reshape(weighted, (len(h), pairs * size)).T @ A
            H = self.device.get(total).reshape(pairs, size, size)
        return (H + H.transpose(0, 2, 1)) / 2


def _exact_dots(xp: Any, A: Any, x: Any) -> Any:
    """A @ x by error-free transformations (Dekker 1971; Rump, Ogita and Oishi 2008)."""
    terms, (A_high, A_low), (x_high, x_low) = A * x, _halves(A), _halves(x)
    errors = ((A_high * x_high - terms) + A_high * x_low + A_low * x_high) + A_low * x_low
    # Rounded to the last place of a number above their sum, the terms add up exactly.
    above = 4 * xp.sum(xp.abs(terms), axis=1, keepdims=True)
    leading = (above + terms) - above
    return xp.sum(leading, axis=1) + xp.sum((terms - leading) + errors, axis=1)


def _halves(a: Any) -> tuple[Any, Any]:
    """Two numbers of 26 bits each that add up to a."""
    scaled = a * (2.0**27 + 1)
    high = scaled - (scaled - a)
    return high, a - high
