"""A linear model on data held in memory."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from sagopt._arrays import Array, absolute_sum, column_sums, dot, golden_fractions, largest
from sagopt._cached import cached_property
from sagopt._kernels import core
from sagopt._memory import TooLargeError
from sagopt._problem.bends import Bends
from sagopt._problem.intercept import InterceptTerms
from sagopt._problem.models import Models
from sagopt._problem.objective import CANCELLATION, Answer, LinearObjective, Sweep
from sagopt._problem.penalty import Penalty
from sagopt._problem.row_space import factorise_rows
from sagopt._problem.rows import Rows
from sagopt._problem.store import ColumnStore
from sagopt._problem.terms import Point, Terms
from sagopt.losses._contract import Loss


class LinearProblem(LinearObjective):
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
        self.penalty = self.given = Penalty(l2, l1)
        self.fit_intercept, self.quadratic = fit_intercept, loss.quadratic
        self.terms = Terms(y, weights, offsets, loss, self.K, rows.workers)
        self.has_value = loss.has_value
        self.attains_minimum = loss.builtin is not None and loss.builtin._attains_minimum
        if offsets is not None:
            self.offset_size = math.sqrt(dot(offsets, offsets) / self.n)
        self._last_product: tuple[Array, Array, Array] | None = None
        self._last_point: tuple[Array, bytes, Point] | None = None
        self._shared: dict[str, Any] = {}  # with the same data under other penalties

    def multiply(self, x: Array, times: Callable[[Array], Array]) -> tuple[Array, Array]:
        """X x + base, and base. A check asks for one x with several b, so the last is remembered.

        If the terms of X x cancel, or leave little but a constant, it is computed again exactly.
        """
        if self._last_product is None or not core.identical(x, self._last_product[0]):
            if not ((size := dot(x, x)) or largest(x)):
                return self._zero_product
            product, base = times(x), np.zeros(self.K)
            mean = product.sum(axis=0)
            mean /= self.n
            limit = CANCELLATION**2 * (dot(product, product) / self.n - dot(mean, mean))
            if self.row_size * size > limit and dot(self.column_sizes * x, x) > limit:
                base = -mean
                product = self.rows.times_exactly(np.vstack([x, base]))
            self._last_product = x.copy(), product, base
        return self._last_product[1:]

    @cached_property
    def _zero_product(self) -> tuple[Array, Array]:
        return np.zeros((self.n, self.K)), np.zeros(self.K)

    def forget(self) -> None:
        """Another `times` rounds differently, and a resumed run must round as this one does."""
        self._last_product = self._last_point = None

    def predictions(self, w: Array) -> Array:
        """X x + b."""
        return self.point(w).u

    def point(self, w: Array) -> Point:
        return self._point(*self.multiply(w[:-1], self.rows.times), w[-1])

    def _point(self, product: Array, base: Array, b: Array) -> Point:
        """A line search, the intercept's search and a sweep each begin where the last one ended."""
        last, key = self._last_point, b.tobytes()
        if last is None or last[0] is not product or last[1] != key:
            shift = b - base
            u = product + shift if self.fit_intercept or shift.any() else product
            last = self._last_point = product, key, Point(self.terms, u)
        return last[2]

    def gradient_from(self, factors: Array) -> tuple[Array, Array]:
        """The mean of the rows times `factors`, as `Sweep.gradient` and as `Sweep.pull`."""
        gradient = self.near.transposed_times(factors)
        gradient *= 1 / self.n
        if self.near is self.rows:
            return gradient, self.centered(gradient)
        far = self.far[:, None]
        pull = gradient[:-1] - (self.center - far) * gradient[-1]
        gradient[:-1] += far * gradient[-1]
        return gradient, pull

    def sweep(self, w: Array, curvature: str | None = None, floor: float = 0.0) -> Sweep:
        self.n_passes += 1
        point = self.point(w)
        u, slopes = point.u, point.slopes
        second = None
        if curvature == "diagonal":
            h = np.ascontiguousarray(Bends.at(self.terms, u).diagonal())
            second = self.rows.transposed_times(h, power=2) / self.n
        elif curvature == "full":
            models = Models(self.rows, self.terms, self.gram_center)
            models.refresh(models.runs, w, floor=floor)
            second = models.H / self.n
        gradient, pull = self.gradient_from(slopes)
        value = self._mean_value(w) if self.has_value else math.nan
        return Sweep(w, value, gradient, dot(slopes, slopes) / self.n, pull, second, slopes)

    def _mean_value(self, w: Array) -> Callable[[], float]:
        """A large intercept rounds the predictions, so what that lost is put back."""
        point, n = self.point(w), self.n
        product, base = self.multiply(w[:-1], self.rows.times)
        shift = w[-1] - base

        def value() -> float:
            mean = point.mean_value
            if dot(shift, shift) > CANCELLATION**2 * dot(product, product) / n > 0:
                mean += dot(point.slopes, product - (point.u - shift)) / n
            return mean

        return value

    def pearson(self, sweep: Sweep) -> float:
        """Pearson's statistic, the mean squared derivative over the curvature.

        It serves where a row's gap is a Kullback-Leibler divergence, which chi-squared bounds.
        """
        builtin, slopes = self.loss.builtin, sweep.slopes
        if self.quadratic or not (self.l1 and builtin and builtin._entropic):
            return super().pearson(sweep)
        if sweep.pearson is None and slopes is not None:
            point, terms = self.point(sweep.w), self.terms
            h = point.curvatures if self.K == 1 else terms.weighted(terms.probabilities(point.u))
            sweep.pearson = core.squares_over(slopes.ravel(), h.ravel()) / self.n
        return math.inf if sweep.pearson is None else sweep.pearson

    def ask(self, question: Callable[..., Answer], **arguments: Any) -> Answer:
        self.n_passes += 1
        return question(self, **arguments)

    def hessian(self, bends: Bends, true: bool = False) -> Array:
        """About `gram_center`. That of least squares is kept, if the bends are the `true` ones."""
        if true and self.quadratic and "hessian" in self._shared:
            return self._shared["hessian"]
        H = self.rows.gram(bends.pairs, self.gram_center, self.terms.kernel.pairs)
        H *= 1 / self.n
        if true:
            self.keep_hessian(H)
        return H

    def keep_hessian(self, H: Array) -> None:
        if self.quadratic:
            self._shared["hessian"] = H

    def learn_from(self, other: "LinearProblem") -> None:
        """Take what was worked out for other targets, on the same rows, weights and options."""
        for name in ("store", "row_space", "center", "gram_center", "far", "column_sizes"):
            if name in vars(other):
                vars(self)[name] = vars(other)[name]
        if "hessian" in other._shared:
            self.keep_hessian(other._shared["hessian"])

    @cached_property
    def compact(self) -> tuple[Rows, Array]:
        """`near` in the form that multiplies fastest, and its columns followed by p for b."""
        rows, order = self.near, np.arange(self.p)
        if self.K == 1 and 1e-60 < self.row_size < 1e60:  # within the range of float32
            with suppress(TooLargeError):
                rows, order = rows.compacted(self.rows.shares)
        return rows, np.append(order, self.p)

    @property
    def has_copy(self) -> bool:
        """Whether `compact` or `store` has been made, so that another copy would be a second."""
        return "compact" in vars(self) or "store" in vars(self)

    @cached_property
    def fixed_bends(self) -> Bends:
        return Bends(self.terms.weighted(np.ones((self.n, 1))))

    @cached_property
    def store(self) -> ColumnStore:
        return ColumnStore(self.rows)

    @cached_property
    def row_space(self) -> tuple[Array, Array]:
        return factorise_rows(self.rows, self.far, self.penalty.factors)

    def stored_gradients(self, w: Array) -> tuple[Array, Array]:
        """SAG's table, and its sum d, with every row up to date at w."""
        self.n_passes += 1
        table = self.terms.derivatives(self.predictions(w))
        return table, self.rows.transposed_times(table)

    @cached_property
    def near(self) -> Rows:
        """The rows less `far`."""
        return self.rows.minus(self.far) if self.has_far else self.rows

    @cached_property
    def recentered(self) -> tuple["LinearProblem | None", Array]:
        """The data less the means that would ill-condition it, if any would, and those means."""
        if not self.fit_intercept:
            return None, self.gram_center
        center = self.gram_center * (2 * self.gram_center**2 > self._sample_squares)
        if not center.any():
            return None, center
        rows = self.rows.minus(center)
        rows.scan()
        return self.on(rows, self.penalty), center

    def on(self, rows: Rows, penalty: Penalty, offsets: Array | None = None) -> "LinearProblem":
        """The same targets and loss on other columns, with these offsets added."""
        terms = self.terms
        if offsets is None:
            offsets = terms.offsets
        elif terms.offsets is not None:
            offsets = terms.offsets + offsets.reshape(terms.offsets.shape)
        elif self.K == 1:
            offsets = offsets[:, 0]
        data = terms.y, terms.weights, offsets, self.loss, self.classes
        problem = LinearProblem(rows, *data, l2=0.0, l1=0.0, fit_intercept=self.fit_intercept)
        return problem.with_penalty(penalty)

    def mean_loss(self, w: Array) -> float:
        if not self.has_value:
            return math.nan
        terms, u = self._distinct_terms(w)
        return self._mean_value(w)() if terms is self.terms else terms.values(u).mean()

    def along(self, w: Array, direction: Array) -> Callable[[float], float]:
        self.n_passes += 1
        u, change = self.predictions(w), self.rows.times(direction[:-1]) + direction[-1]
        return lambda t: dot(self.terms.derivatives(u + t * change), change) / self.n

    def intercept_terms(self, w: Array) -> InterceptTerms:
        terms, u = self._distinct_terms(w)
        product = self.multiply(w[:-1], self.rows.times) if terms is self.terms else None
        b = w[-1].copy()

        def at(shift: Array) -> tuple[Array, float, Callable[[], Array]]:
            point = self._point(*product, b + shift) if product else Point(terms, u + shift)
            slopes = point.slopes
            mean = column_sums(slopes) / len(u)
            return mean, absolute_sum(slopes) / len(u), lambda: terms.mean_curvatures(point.u)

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
        guess, terms = self.feasible(self.zeros()), self.terms
        if self.fit_intercept and self.K == 1 and self.loss.builtin is not None:
            guess[-1] = self.loss.builtin._link(terms.weighted(terms.y).sum() / self.n)
            guess[-1] -= 0.0 if terms.offsets is None else terms.weighted(terms.offsets).mean()
        return self.settled(guess)

    @cached_property
    def sample(self) -> Array:
        """A few hundred rows that count, spread without a period that the data could share."""
        counted = None if self.terms.weights is None else np.flatnonzero(self.terms.weights)
        n = self.n if counted is None else len(counted)
        rows = np.arange(n) if n <= 256 else np.sort(golden_fractions(0, 256)) * n
        return rows.astype(np.int64) if counted is None else counted[rows.astype(np.int64)]

    def _sample_mean(self, rows: Rows, power: int = 1) -> Array:
        weights = self.terms.weights
        factors = np.ones(len(self.sample)) if weights is None else weights[self.sample]
        listed = None if len(self.sample) == self.n else self.sample
        sums = rows.transposed_times(factors[:, None], listed, power)
        return sums[:-1] / sums[-1]

    @cached_property
    def _sample_means(self) -> Array:
        return self._sample_mean(self.rows)

    @cached_property
    def _is_far(self) -> Array:
        return self._sample_means[:, 0] ** 2 > (1 - CANCELLATION**-2) * self._sample_squares

    @cached_property
    def _sample_squares(self) -> Array:
        return self._sample_mean(self.rows, 2)[:, 0]

    @cached_property
    def center(self) -> Array:
        if not self.fit_intercept:
            return np.zeros((self.p, 1))
        mean, far = self._sample_means.copy(), self._is_far
        if far.any():  # taken about one of its entries, a constant column's mean is exact
            entries = self.rows.transposed_times(np.ones((1, 1)), self.sample[:1])[:-1]
            mean[far] = (entries + self._sample_mean(self.rows.minus(entries[:, 0] * far)))[far]
        return mean

    @cached_property
    def gram_center(self) -> Array:
        center = self.center[:, 0]
        if not (self.rows.sparse and self.fit_intercept):
            return center
        # Only a nearly constant column needs centring, and only a full one allows it.
        needed = center**2 > 0.99 * self._sample_squares
        return center * (needed & (self.rows.shares == 1) if needed.any() else 0)

    @cached_property
    def far(self) -> Array:
        center = self.gram_center
        if not self.fit_intercept:
            return center
        return center * self._is_far

    @cached_property
    def row_size(self) -> float:
        return float(self.terms.weighted(self.rows.norms).sum()) / self.n

    @cached_property
    def typical_curvature(self) -> float:
        if self.loss.curvature is not None:
            return self.loss.curvature
        mean = float(self.terms.curvatures(self.predictions(self.null)).mean())
        return mean if 0 < mean < math.inf else 1.0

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

    def identity(self) -> dict[str, Any]:
        return self.given.identity() | self._data_identity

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
