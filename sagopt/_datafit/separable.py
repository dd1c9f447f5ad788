"""Datafits that are a sum over the rows, and so have a kernel that the row methods can call."""

import math
from typing import Self

import numpy as np
from scipy.special import entr

from sagopt._arrays import EPS, Array, absolute_sum, dot, sample_rows, weighted
from sagopt._cached import cached_property
from sagopt._datafit.base import FARTHEST, Datafit, Traits
from sagopt._datafit.curvature import ClassCurvature, Curvature
from sagopt._kernels import core
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss


def traits_of(loss: Loss, K: int) -> Traits:
    return Traits(K, loss.has_value, loss.least_squares, loss.curvature, loss.unitless)


def separable(
    loss: Loss, K: int, y: Array, weights: Array | None, offsets: Array | None, pool: Pool
) -> "Separable":
    return (ScalarFit if K == 1 else MultinomialFit)(loss, K, y, weights, offsets, pool)


def class_totals(y: Array, weights: Array | None, K: int) -> Array:
    """Each class's weight, for targets that are the numbers of classes or their probabilities."""
    if y.ndim == 1:
        return np.bincount(y.astype(np.int64), weights, K)
    return y.sum(axis=0) if weights is None else np.einsum("i,ik->k", weights, y)


BLOCK = 2**15  # rows whose temporaries stay in cache


class Separable(Datafit):
    def __init__(
        self, loss: Loss, K: int, y: Array, weights: Array | None, offsets: Array | None, pool: Pool
    ) -> None:
        super().__init__(loss, K, y, weights, offsets, pool)
        self.traits = traits_of(loss, K)
        loss.adapt(y, weights)
        value, derivative, second, prox = loss.functions
        bounded = loss.curvature is not None
        self.kernel = core.Terms(
            y, weights, offsets, K, value, derivative, second, loss.step, bounded, prox
        )

    def value(self, u: Array) -> float:
        return float(self._evaluate(u, 0, 1).sum()) / self.n

    def derivatives(self, u: Array) -> Array:
        return self._evaluate(u, 1, self.K)

    def take(self, rows: Array | slice) -> Self:
        weights, offsets = (a if a is None else a[rows] for a in (self.weights, self.offsets))
        return type(self)(self.loss, self.K, self.y[rows], weights, offsets, self.pool)

    def with_targets(self, y: Array) -> Self:
        """The same loss and weights, on other targets and with no offsets."""
        return type(self)(self.loss, self.K, y, self.weights, None, self.pool)

    @cached_property
    def unit(self) -> float:  # type: ignore[override]
        if self.loss.unitless:
            return 1.0
        y = self.y[sample_rows(self.n, self.weights)]  # a chunk may have no row that counts
        return (float(y.std()) if y.size else 0.0) or 1.0

    def raise_faults(self) -> None:
        """Raise whatever went wrong with the loss inside the last kernel."""
        self.loss.raise_pending()
        if (row := self.kernel.nan_row) >= 0:
            self.loss.raise_nan(self.kernel.nan_u, self.y[row])

    def _evaluate(self, u: Array, order: int, width: int, known: Array | None = None) -> Array:
        """`order` is as in _kernels/terms.pxi. Differences start from `known` derivatives."""
        out = np.empty((self.n, width))

        def task(part: int, start: int, stop: int) -> None:
            self.kernel.evaluate(start, stop, u, order, out, known)

        if self.loss.holds_gil:
            with np.errstate(all="ignore"):
                self.pool.run(task, self.n, 10 * self.K + width, parts=1)
            self.loss.raise_pending()
        else:
            self.pool.run(task, self.n, 10 * self.K + width)
        if (row := self.kernel.nan_row) >= 0:
            called = order if self.loss.functions[order] is not None else 1
            if not self.loss.overflows(called, self.kernel.nan_u, self.y[row]):
                self.raise_faults()
            self.kernel.nan_row = -1
        return out


class ScalarFit(Separable):
    """Any registered loss of one prediction. It needs only the loss's `derivative`."""

    def curvature(self, u: Array, derivatives: Array) -> Curvature:
        if self.loss.least_squares:
            return self.unit_curvature
        one_sided = self.loss.holds_gil and self.loss.functions[2] is None  # to save a dear call
        return Curvature(self._evaluate(u, 2, 1, derivatives if one_sided else None))

    def damped(self, curvature: Curvature, derivatives: Array, radius: float) -> Curvature:
        return Curvature(core.floored(curvature.h.ravel(), derivatives.ravel(), radius)[:, None])

    def gap(
        self,
        u: Array,
        derivatives: Array,
        curvature: Curvature,
        v: Array | None,
        scale: float,
        farthest: float,
    ) -> float:
        """A row's gap is at most change * t v, for any t at which its derivative has so changed."""
        total, typical = 0.0, absolute_sum(derivatives) / self.n
        for first in range(0, self.n, BLOCK):
            at = slice(first, first + BLOCK)
            parts = u[at], derivatives[at], curvature.h[at], None if v is None else v[at]
            total += self._summed_gap(at, *parts, scale, farthest, typical)
        return total / self.n

    def _summed_gap(
        self,
        block: slice,
        u: Array,
        derivatives: Array,
        h: Array,
        v: Array | None,
        scale: float,
        farthest: float,
        typical: float,
    ) -> float:
        t = 1.01 if v is None else 1.25  # the model is nearly right close by
        change = (scale - 1) * derivatives
        if v is not None:
            change += scale * h * v
        if v is None or scale != 1:
            v = change / np.maximum(h, np.abs(change) / self.unit + 1e-300)
        moves: Array = v
        sizes = np.abs(derivatives)
        places = np.abs(u) + (0.0 if self.offsets is None else np.abs(self.offsets[block, None]))
        wanted = np.abs(change) - 4 * EPS * (sizes + typical + h * places)
        total = 0.0
        rows: Array | slice = block

        def changes(t: float) -> Array:
            return (self._probe(u + t * moves, rows) - derivatives) * np.sign(moves)

        while True:  # rows drop out as they pass
            if t > farthest:
                # A derivative that can go twice as far is not at the edge of its range, only slow.
                if farthest >= FARTHEST or not (changes(FARTHEST) >= 2 * np.abs(change)).all():
                    return math.inf
                farthest = 2 * FARTHEST
            passed = (wanted <= 0) | (changes(t) >= wanted)
            total += t * dot(change * passed, moves)
            if not (left := np.flatnonzero(~passed)).size:
                return float(total)
            rows, t = block.start + left if isinstance(rows, slice) else rows[left], 2 * t
            u, moves, derivatives, change, wanted = (
                a[left] for a in (u, moves, derivatives, change, wanted)
            )

    def recession(self) -> Array:
        return self._recession

    @cached_property
    def _recession(self) -> Array:
        signs = np.zeros((self.n, 1))
        origin = signs.copy() if self.offsets is None else -self.offsets[:, None]
        for sign in () if self.loss.least_squares else (1.0, -1.0):
            falls = np.ones((self.n, 1), bool)
            for far in (1e100, 1e6, 500.0):
                if falls.any():
                    falls &= ~(sign * self._probe(origin + sign * far) > 0)
            if falls.any():
                near, farther = (sign * self._probe(origin + sign * u) for u in (5.0, 30.0))
                # A tail may underflow to zero. A hinge gets there at once, and so has a minimum.
                signs[falls & (near < 0) & ((farther < 0) | (near > -1e-20))] = sign
        return signs

    def escape(self, v: Array) -> Array:
        return np.where(self._recession == 0, -np.abs(v), self._recession * v)

    def indicator(self, counted: Array) -> Curvature:
        return Curvature(self.unit_curvature.h * (counted | (self._recession == 0)))

    def _probe(self, u: Array, rows: Array | slice = slice(None)) -> Array:
        """`derivatives` at predictions that the fit never reached, where a loss may refuse."""
        at = u[:, 0] if self.offsets is None else u[:, 0] + self.offsets[rows]
        weights = None if self.weights is None else self.weights[rows]
        return weighted(self.loss.probe(1, at, self.y[rows]), weights)[:, None]


class MultinomialFit(Separable):
    """A target is the number of a class, or a line of probabilities."""

    @cached_property
    def infimum(self) -> float:
        """The mean entropy of the targets."""
        return 0.0 if self.y.ndim == 1 else float(self.weighted(entr(self.y).sum(axis=1)).mean())

    def _targets(self) -> Array:
        return np.arange(self.K) == self.y[:, None] if self.y.ndim == 1 else self.y

    def curvature(self, u: Array, derivatives: Array) -> ClassCurvature:
        return ClassCurvature(self.unit_curvature.h, self._evaluate(u, 3, self.K))

    def damped(self, curvature: Curvature, derivatives: Array, radius: float) -> ClassCurvature:
        """The floor is on the probability of the row's own class."""
        assert curvature.P is not None
        P = np.maximum(curvature.P, -derivatives / (radius * curvature.h + 1e-300))
        return ClassCurvature(curvature.h, P / P.sum(axis=1, keepdims=True))

    def gap(
        self,
        u: Array,
        derivatives: Array,
        curvature: Curvature,
        v: Array | None,
        scale: float,
        farthest: float,
    ) -> float:
        """A row's gap is a Kullback-Leibler divergence, which the chi-squared divergence bounds."""
        assert curvature.P is not None
        change, weighted = (scale - 1) * derivatives, curvature.h * curvature.P
        if v is not None:  # the model's probabilities are P (1 + v)
            v = curvature.visible(v)
            unseen = np.abs(weighted * v) < 4 * EPS * np.abs(derivatives).mean()
            if not ((1 + v > 1 / farthest) | unseen).all():
                return math.inf
            change += scale * weighted * v
        return float(dot(change / (weighted + 1e-300), change)) / self.n

    def recession(self) -> Array:
        targets = self._targets()
        return 1.0 * (targets == 1) - (targets == 0)

    def may_recede(self) -> bool:
        return self.y.ndim == 1 or super().may_recede()

    def escape(self, v: Array) -> Array:
        """The classes that have any probability must rise together."""
        return np.where(self._targets() > 0, v, math.inf).min(axis=1, keepdims=True) - v

    def indicator(self, counted: Array) -> ClassCurvature:
        counted = counted | (self._targets() > 0)
        return ClassCurvature(self.unit_curvature.h, counted / counted.sum(axis=1, keepdims=True))
