"""A loss with a kink, known only by its value and its prox, and its Moreau envelopes.

With z = prox(v, y, t), the number (v - z) / t is a subgradient of the loss at z. It is also the
derivative at v of the envelope: the least of value(z) + (z - v)^2 / (2 t), which is smooth.
"""

from dataclasses import replace

import numpy as np

from sagopt._arrays import EPS, Array, dot, sample_rows, weighted
from sagopt._cached import cached_property
from sagopt._datafit.base import Datafit
from sagopt._datafit.curvature import Curvature
from sagopt._datafit.separable import ScalarFit
from sagopt._threads.pool import Pool
from sagopt.losses._contract import PROX, Loss
from sagopt.losses._places import spread

ALL = slice(None)


class Prox:
    """The prox of each row's loss, for one t. Rows of no weight stay where they are."""

    def __init__(self, fit: ScalarFit, t: float) -> None:
        self.loss, self.y, self.weights, self.t = fit.loss, fit.y, fit.weights, t
        self.arguments = np.column_stack([fit.y, np.full(fit.n, t)])

    def __call__(self, v: Array, rows: Array | slice = ALL) -> Array:
        z = self.loss.evaluate(PROX, v[:, 0], self.arguments[rows])[:, None]
        if self.weights is not None:
            z = np.where(self.weights[rows, None] > 0, z, v)
        if np.isnan(dot(z, z)) and (lost := np.isnan(z) & (np.abs(v) < 1e100)).any():
            self.loss.raise_nan(float(v[lost][0]), self.y[rows][lost.argmax()])
        return z

    def slopes(self, v: Array, rows: Array | slice = ALL) -> Array:
        return (v - self(v, rows)) * (1 / self.t)


class _ByProx(ScalarFit):
    """Its derivatives are those of the envelope of `prox`, at the predictions plus `shift`."""

    prox: Prox
    shift: Array
    long_prox: Prox  # whose t is so large that dividing by it magnifies no rounding

    def derivatives(self, u: Array) -> Array:
        return self._probe(u)

    def _probe(self, u: Array, rows: Array | slice = ALL) -> Array:
        """A subgradient at z is a fixed point of the second step, which mends its rounding."""
        z = self.prox(v := u + self.shift[rows], rows)
        slopes = self.long_prox.slopes(z + (v - z) * (self.long_prox.t / self.prox.t), rows)
        return weighted(slopes, None if self.weights is None else self.weights[rows])


class KinkedFit(_ByProx):
    """`value` is exact. The derivatives and the curvature are only guides, as to a start.

    `slope` is a typical one. Three values of t round the kink over different distances: `wide` over
    the spread of the data, `narrow` over next to nothing, and `narrowest` as far as float64 allows.
    """

    def __init__(
        self, loss: Loss, K: int, y: Array, weights: Array | None, offsets: Array | None, pool: Pool
    ) -> None:
        super().__init__(loss, K, y, weights, offsets, pool)
        rows, self.shift = sample_rows(self.n, weights), self.with_offsets(np.zeros((self.n, 1)))
        middle = np.zeros(len(rows)) if loss.unitless else y[rows].reshape(len(rows), -1)[:, 0]
        self.unit = 1.0 if loss.unitless else spread(middle - self.shift[rows, 0]) or 1.0
        values = np.array([loss.probe(0, middle + k * self.unit, y[rows]) for k in (-1, 0, 1)])
        rises = np.abs(np.diff(values, axis=0)).sum(axis=0)
        self.slope = float(np.median(np.nan_to_num(rises))) / self.unit or 1.0
        self.wide = self.unit / self.slope
        longest = (
            self.wide + float(np.mean(np.abs(middle) + np.abs(self.shift[rows, 0]))) / self.slope
        )
        self.narrowest = 1e4 * EPS * longest
        self.narrow = 1e-6 * self.wide + self.narrowest
        self.prox, self.long_prox = Prox(self, self.narrow), Prox(self, longest)
        self.kernel.kink_curvature = 1 / self.wide
        self.traits = replace(self.traits, smooth=False, curvature_bound=1 / self.wide)

    def curvature(self, u: Array, derivatives: Array) -> Curvature:
        return Curvature(self.unit_curvature.h / self.wide)

    @cached_property
    def _recession(self) -> Array:
        """From values, since far out a prox is lost in rounding."""
        signs = np.zeros((self.n, 1))
        for sign in (1.0, -1.0):
            near, far, end = (
                self.loss.probe(0, np.full(self.n, sign * u), self.y) for u in (5.0, 30.0, 1e100)
            )
            signs[(end < far) & (far < near)] = sign
        return signs


class AugmentedFit(_ByProx):
    """The augmented Lagrangian of the constraint z = u, at its best z (Rockafellar 1976).

    For a multiplier a, a row's term is the least of value(z) + a (u - z) + (u - z)^2 / (2 t). It is
    smooth, and never above value(u). So its minimum, with any multipliers, is a lower bound.
    `table` holds the multipliers times the rows' weights.
    """

    def __init__(self, fit: KinkedFit, table: Array, t: float) -> None:
        Datafit.__init__(self, fit.loss, 1, fit.y, fit.weights, fit.offsets, fit.pool)
        self.fit, self.traits = fit, replace(fit.traits, smooth=True, unitless=False)
        self.unit, self.unit_curvature = fit.unit, fit.unit_curvature
        weights = self.unit_curvature.h
        self.multipliers = table / np.where(weights > 0, weights, np.inf)
        self.shift = fit.shift + t * self.multipliers
        self.prox, self.long_prox = Prox(fit, t), fit.long_prox

    @cached_property
    def infimum(self) -> float | None:
        least, a = self.fit.infimum, self.multipliers
        return (
            None if least is None else least - self.prox.t * dot(self.weighted(a), a) / 2 / self.n
        )

    @cached_property
    def _recession(self) -> Array:
        return self.fit.recession()

    def value(self, u: Array) -> float:
        z = self.prox(u + self.shift) - self.fit.shift
        coupling = dot(self.weighted(u - z), self.multipliers + (u - z) / (2 * self.prox.t))
        return self.fit.value(z) + float(coupling) / self.n

    def curvature(self, u: Array, derivatives: Array) -> Curvature:
        """The lesser of the two sides', so that a row's derivative has room to move either way."""
        v = u + self.shift
        step = 1e-6 * self.prox.t * self.fit.slope + 1e3 * EPS * np.abs(v)
        below, at, above = (self.prox(v + side * step) for side in (-1, 0, 1))
        held = 1 - np.maximum(above - at, at - below) / step
        return Curvature(self.weighted(held * (held > 0.01)) * (1 / self.prox.t))

    def reweighted(self, u: Array, derivatives: Array, band: float) -> Array:
        """The mean curvature within the band about each prediction."""
        below, above = (self.prox.slopes(u + self.shift + side * band) for side in (-1, 1))
        return self.weighted(np.maximum(above - below, 0)) / (2 * band)
