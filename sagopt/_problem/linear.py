"""A linear model on data held in memory."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from sagopt._arrays import Array, dot, golden_fractions
from sagopt._kernels import core
from sagopt._problem.intercept import InterceptTerms
from sagopt._problem.models import Models
from sagopt._problem.objective import Objective, Sweep
from sagopt._problem.rows import Rows
from sagopt._problem.terms import Terms
from sagopt.losses._contract import Loss


class LinearProblem(Objective):
    """The mean over rows of weight * loss(a.x + b + offset, y). The weights have mean 1."""

    def __init__(
        self,
        rows: Rows,
        y: Array,
        weights: Array | None,
        offsets: Array | None,
        loss: Loss,
        classes: Array | None,
        *,
        l2: float,
        l1: float,
        fit_intercept: bool,
    ) -> None:
        self.rows, self.loss, self.classes = rows, loss, classes
        self.n, self.p, self.kept = rows.n, rows.p, rows.kept
        self.K = len(classes) if classes is not None and loss.multinomial else 1
        self.x_shape = (rows.full_p, self.K) if loss.multinomial else (rows.full_p,)
        self.l2, self.l1, self.fit_intercept = l2, l1, fit_intercept
        self.terms = Terms(y, weights, offsets, loss, self.K, rows.workers)
        self.has_value = loss.has_value
        self.attains_minimum = loss.builtin is not None and loss.builtin._attains_minimum
        self._last_product: tuple[Array, Array] | None = None

    def predictions(self, w: Array) -> Array:
        """X x + b. A check asks for one x with several b, so the last X x is remembered."""
        x = w[:-1]
        if self._last_product is None or not np.array_equal(x, self._last_product[0]):
            product = self.rows.times(x) if x.any() else np.zeros((self.n, self.K))
            self._last_product = x.copy(), product
        return self._last_product[1] + w[-1] if self.fit_intercept else self._last_product[1]

    def sweep(self, w: Array, curvature: str | None = None, floor: float = 0.0) -> Sweep:
        self.n_passes += 1
        u = self.predictions(w)
        slopes = self.terms.derivatives(u)
        second = None
        if curvature == "diagonal":
            h = np.ascontiguousarray(self.terms.diagonal_curvatures(u))
            second = self.rows.transposed_times(h, power=2) / self.n
        elif curvature == "full":
            models = Models(self.rows, self.terms, self.gram_center)
            models.refresh(models.runs, w, floor=floor)
            second = models.H / self.n
        gradient = self.rows.transposed_times(slopes) / self.n
        value = self.terms.values(u).mean() if self.has_value else math.nan
        return Sweep(w, value, gradient, dot(slopes, slopes) / self.n, second)

    def stored_gradients(self, w: Array) -> tuple[Array, Array]:
        """SAG's table, and its sum d, with every row up to date at w."""
        self.n_passes += 1
        table = self.terms.derivatives(self.predictions(w))
        return table, self.rows.transposed_times(table)

    def restricted(self, columns: Array) -> "LinearProblem":
        """The problem on a copy of these columns, which must be in order."""
        return self._on(self.rows.of_columns(columns))

    @cached_property
    def centered(self) -> tuple["LinearProblem | None", Array]:
        """The data less the means that would ill-condition it, if any would, and those means."""
        if not self.fit_intercept:
            return None, self.gram_center
        center = self.gram_center * (2 * self.gram_center**2 > self._sample_mean(2)[:, 0])
        return self._on(self.rows.minus(center)) if center.any() else None, center

    def _on(self, rows: Rows) -> "LinearProblem":
        data = self.terms.y, self.terms.weights, self.terms.offsets, self.loss, self.classes
        return LinearProblem(rows, *data, l2=self.l2, l1=self.l1, fit_intercept=self.fit_intercept)

    def mean_loss(self, w: Array) -> float:
        if not self.has_value:
            return math.nan
        terms, u = self._distinct_terms(w)
        return terms.values(u).mean()

    def along(self, w: Array, direction: Array) -> Callable[[float], float]:
        self.n_passes += 1
        u, change = self.predictions(w), self.rows.times(direction[:-1]) + direction[-1]
        return lambda t: dot(self.terms.derivatives(u + t * change), change) / self.n

    def intercept_terms(self, w: Array) -> InterceptTerms:
        terms, u = self._distinct_terms(w)

        def at(shift: Array) -> tuple[Array, float, Callable[[], Array]]:
            shifted = u + shift if shift.any() else u
            slopes = terms.derivatives(shifted)
            # Contiguous sums are pairwise, and so exact enough for the certificate.
            mean = np.ascontiguousarray(slopes.T).sum(axis=1) / len(u)
            return mean, np.abs(slopes).sum() / len(u), lambda: terms.mean_curvatures(shifted)

        return at

    def _distinct_terms(self, w: Array) -> tuple[Terms, Array]:
        """Terms and predictions with the same mean loss at w. At x = 0, a class is one term."""
        if self.classes is None or self.terms.offsets is not None or w[:-1].any():
            return self.terms, self.predictions(w)
        return self._class_terms, np.tile(w[-1], (len(self._class_terms.y), 1))

    @cached_property
    def _class_terms(self) -> Terms:
        y, weights = self.terms.y, self.terms.weights
        if self.K > 1:
            targets, totals = np.arange(float(self.K)), np.bincount(y.astype(int), weights, self.K)
        elif weights is None:
            targets, totals = np.array([-1.0, 1.0]), (self.n + np.array([-1, 1]) * y.sum()) / 2
        else:
            targets, totals = np.array([-1.0, 1.0]), np.bincount(y > 0, weights, 2)
        shares = totals * (len(totals) / self.n)
        return Terms(targets, shares, None, self.loss, self.K, self.rows.workers)

    @cached_property
    def null(self) -> Array:
        guess, terms = self.zeros(), self.terms
        if self.fit_intercept and self.classes is None and self.loss.builtin is not None:
            guess[-1] = self.loss.builtin._link(terms.weighted(terms.y).mean())
            guess[-1] -= 0.0 if terms.offsets is None else terms.weighted(terms.offsets).mean()
        return self.settled(guess)

    @cached_property
    def sample(self) -> Array:
        """A few hundred rows that count, spread without a period that the data could share."""
        counted = None if self.terms.weights is None else np.flatnonzero(self.terms.weights)
        n = self.n if counted is None else len(counted)
        rows = np.arange(n) if n <= 256 else np.sort(golden_fractions(0, 256)) * n
        return rows.astype(np.int64) if counted is None else counted[rows.astype(np.int64)]

    def _sample_mean(self, power: int) -> Array:
        weights = self.terms.weights
        factors = np.ones(len(self.sample)) if weights is None else weights[self.sample]
        sums = self.rows.transposed_times(factors[:, None], self.sample, power)
        return sums[:-1] / sums[-1]

    @cached_property
    def center(self) -> Array:
        return self._sample_mean(1) if self.fit_intercept else np.zeros((self.p, 1))

    @cached_property
    def gram_center(self) -> Array:
        center = self.center[:, 0]
        if not (self.rows.sparse and self.fit_intercept):
            return center
        # Only a nearly constant column needs centring, and only a full one allows it.
        needed = center**2 > 0.99 * self._sample_mean(2)[:, 0]
        return center * (needed & (self.rows.shares == 1) if needed.any() else 0)

    @cached_property
    def column_sizes(self) -> Array:
        weights = self.terms.weighted(np.ones((self.n, 1)))
        return self.rows.transposed_times(weights, power=2)[:-1] / self.n

    @cached_property
    def least_loss(self) -> float | None:
        if self.loss.builtin is None:
            return None
        least = self.loss.builtin._least(self.terms.y)
        return least if isinstance(least, float) else float(self.terms.weighted(least).mean())

    def is_separated(self, sweep: Sweep) -> bool:
        if self.classes is None or self.loss.builtin is None or self.attains_minimum:
            return False
        u = self.predictions(sweep.w)
        if self.K == 1:
            right = self.terms.y * u[:, 0] > 0
        else:
            own = np.take_along_axis(u, self.terms.y.astype(int)[:, None], axis=1)
            right = (u >= own).sum(axis=1) == 1
        return not self.terms.weighted(~right).any()

    def identity(self) -> dict[str, Any]:
        return {"l2": self.l2, "l1": self.l1, **self._data_identity}

    @cached_property
    def _data_identity(self) -> dict[str, Any]:
        arrays = {"y": self.terms.y, "sample_weight": self.terms.weights}
        arrays["offset"] = self.terms.offsets
        return {
            "shape": [self.n, self.rows.full_p, self.K],
            "loss": self.loss.name if self.loss.builtin is None else repr(self.loss.builtin),
            "fit_intercept": self.fit_intercept,
            "X": self.rows.checksum,
            **{name: 0 if a is None else core.checksum(a.ravel()) for name, a in arrays.items()},
        }
