"""The rows' losses as functions of their predictions."""

import numpy as np

from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._kernels import core
from sagopt._workers import Workers
from sagopt.losses._contract import Loss


class Terms:
    """Encoded targets, weights with mean 1, offsets and a loss. Results include the weights.

    Where a prediction is so far out that the loss overflows, they are quietly inf or NaN.
    """

    def __init__(
        self,
        y: Array,
        weights: Array | None,
        offsets: Array | None,
        loss: Loss,
        K: int,
        workers: Workers,
    ) -> None:
        self.y, self.weights, self.offsets, self.loss = y, weights, offsets, loss
        self.K, self.workers = K, workers
        loss.adapt(y, weights)
        value, derivative, second = loss.functions
        bounded = loss.curvature is not None
        self.kernel = core.Terms(
            y, weights, offsets, K, value, derivative, second, loss.step, bounded
        )
        self.in_kernels = not loss.holds_gil  # so that a call for one row is cheap
        self._latest: dict[int, tuple[Array, Array]] = {}  # u and the results, by order

    def values(self, u: Array) -> Array:
        return self._evaluate(u, 0, 1)

    def derivatives(self, u: Array, rows: Array | None = None) -> Array:
        return self._evaluate(u, 1, self.K, rows)

    def curvatures(self, u: Array, rows: Array | None = None) -> Array:
        """One for each row and pair of classes."""
        return self._evaluate(u, 2, self.kernel.pairs, rows)

    def mean_curvatures(self, u: Array) -> Array:
        if self.loss.quadratic:
            return np.array([1.0])
        if self.K == 1:
            return self.curvatures(u).sum(axis=0) / len(u)
        P = self.probabilities(u)
        return ((self.weighted(P).T @ P) / len(u))[np.tril_indices(self.K, -1)]

    def probabilities(self, u: Array) -> Array:
        """Of the classes, without the weights."""
        return self._compute(np.ascontiguousarray(u), 3, self.K)

    def less_offsets(self) -> Array:
        """The targets that least squares leaves for X x + b to fit, as a column."""
        return (self.y if self.offsets is None else self.y - self.offsets.ravel())[:, None]

    def weighted(self, array: Array) -> Array:
        """An array with one line per row, times the rows' weights."""
        return array if self.weights is None else (array.T * self.weights).T

    def raise_faults(self) -> None:
        """Raise whatever went wrong with the loss inside the last kernel."""
        self.loss.raise_pending()
        if (row := self.kernel.nan_row) >= 0:
            self.loss.raise_nan(self.kernel.nan_u, self.y[row])

    def _evaluate(self, u: Array, order: int, width: int, rows: Array | None = None) -> Array:
        if rows is not None:
            weights, offsets = (a if a is None else a[rows] for a in (self.weights, self.offsets))
            chosen = Terms(self.y[rows], weights, offsets, self.loss, self.K, self.workers)
            return chosen._evaluate(u, order, width)
        if self.in_kernels:
            return self._compute(u, order, width)
        # A loss in Python is dear, and a solver and its certificate ask about the same points.
        at, found = self._latest.get(order, (u[:0], u[:0]))
        if not (np.array_equal(at[:8], u[:8]) and np.array_equal(at, u) and len(u)):
            differenced = order == 2 and self.loss.functions[2] is None
            found = self._compute(u, order, width, self.derivatives(u) if differenced else None)
            self._latest[order] = u.copy(), found
        return found.copy()

    def _compute(self, u: Array, order: int, width: int, slopes: Array | None = None) -> Array:
        out = np.empty((len(u), width))

        def task(part: int, start: int, stop: int) -> None:
            self.kernel.evaluate(start, stop, u, order, out, slopes)
            self.loss.raise_pending()

        work = 10 * self.K + width
        if self.in_kernels:
            self.workers.run(task, len(u), work)
        else:
            with np.errstate(all="ignore"):
                self.workers.run(task, len(u), work, parts=1)
        if (row := self.kernel.nan_row) >= 0:
            called = order if self.loss.functions[order] is not None else 1
            if not self.loss.overflows(called, self.kernel.nan_u, self.y[row]):
                self.raise_faults()
            self.kernel.nan_row = -1
        return out


class Point:
    """Predictions, and what has been worked out at them. Its arrays are shared: write to none."""

    def __init__(self, terms: Terms, u: Array) -> None:
        self.terms, self.u = terms, u

    @cached_property
    def mean_value(self) -> float:
        return float(self.terms.values(self.u).sum()) / len(self.u)

    @cached_property
    def slopes(self) -> Array:
        return self.terms.derivatives(self.u)

    @cached_property
    def curvatures(self) -> Array:
        return self.terms.curvatures(self.u)
