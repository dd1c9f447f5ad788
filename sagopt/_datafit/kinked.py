"""A loss with a kink, known only by its value and its prox, and its Moreau envelopes.

With z = prox(v, y, t), the number (v - z) / t is a subgradient of the loss at z. It is also the
derivative at v of the envelope: the least of value(z) + (z - v)^2 / (2 t), which is smooth.
"""

from dataclasses import replace

import numpy as np

from sagopt._arrays import EPS, Array, dot, sample_rows, weighted
from sagopt._cached import cached_property
from sagopt._datafit.curvature import Curvature
from sagopt._datafit.separable import ScalarFit
from sagopt._threads.pool import Pool
from sagopt.losses._contract import PROX, Loss
from sagopt.losses._places import spread


class _ByProx(ScalarFit):
    """Its derivatives are the envelope's for t = `width`, at the predictions plus `shift`."""

    width: float
    shift: Array
    arguments: Array  # of the prox: each row's targets, and t

    def _use(self, width: float, shift: Array) -> None:
        self.width, self.shift = width, shift
        self.arguments = np.column_stack([self.y, np.full(self.n, width)])

    def _prox(self, v: Array) -> Array:
        z = self.loss.evaluate(PROX, v[:, 0], self.arguments)[:, None]
        if self.weights is not None:
            z = np.where(self.weights[:, None] > 0, z, v)
        if np.isnan(dot(z, z)) and (lost := np.isnan(z) & (np.abs(v) < 1e100)).any():
            self.loss.raise_nan(float(v[lost][0]), self.y[lost.argmax()])
        return z

    def derivatives(self, u: Array) -> Array:
        v = u + self.shift
        return self.weighted((v - self._prox(v)) * (1 / self.width))

    def _probe(self, u: Array, rows: Array | slice = slice(None)) -> Array:
        v, weights = u + self.shift[rows], None if self.weights is None else self.weights[rows]
        z = self.loss.probe(PROX, v[:, 0], self.arguments[rows])[:, None]
        return weighted((v - z) / self.width, weights)


class KinkedFit(_ByProx):
    """`value` is exact. The derivatives and the curvature are only guides, as to a start."""

    def __init__(
        self, loss: Loss, K: int, y: Array, weights: Array | None, offsets: Array | None, pool: Pool
    ) -> None:
        super().__init__(loss, K, y, weights, offsets, pool)
        rows = sample_rows(self.n, weights)
        middle = np.zeros(len(rows)) if loss.unitless else y[rows].reshape(len(rows), -1)[:, 0]
        self.unit = 1.0 if loss.unitless else spread(middle) or 1.0
        values = np.array([loss.probe(0, middle + k * self.unit, y[rows]) for k in (-1, 0, 1)])
        rises = np.abs(np.diff(values, axis=0)).sum(axis=0)
        self.slope = float(np.median(np.nan_to_num(rises))) / self.unit or 1.0  # a typical one
        self.wide = self.unit / self.slope  # the t that rounds a kink over the spread of the data
        self.narrow = (1e-6 * self.unit + 1e4 * EPS * np.abs(middle).mean()) / self.slope
        self.kernel.kink_curvature = 1 / self.wide
        self.traits = replace(self.traits, smooth=False, curvature_bound=1 / self.wide)
        self._use(self.narrow, self.with_offsets(np.zeros((self.n, 1))))

    def curvature(self, u: Array, derivatives: Array) -> Curvature:
        return Curvature(self.unit_curvature.h / self.wide)

    def augmented(self, table: Array, width: float) -> "AugmentedFit":
        return AugmentedFit(self, table, width)


class AugmentedFit(_ByProx):
    """The augmented Lagrangian of the constraint z = u, at its best z (Rockafellar 1976).

    For a multiplier a, a row's term is the least of value(z) + a (u - z) + (u - z)^2 / (2 t). It is
    smooth, and never above value(u). So its minimum, with any multipliers, is a lower bound.
    `table` holds the multipliers times the rows' weights.
    """

    def __init__(self, fit: KinkedFit, table: Array, width: float) -> None:
        vars(self).update(vars(fit))
        self.fit, self.traits = fit, replace(fit.traits, smooth=True, unitless=False)
        weights = self.unit_curvature.h
        self.multipliers = table / np.where(weights > 0, weights, np.inf)
        self._use(width, fit.shift + width * self.multipliers)
        vars(self).pop("infimum", None)

    @cached_property
    def infimum(self) -> float | None:
        least, a = self.fit.infimum, self.multipliers
        return None if least is None else least - self.width * dot(self.weighted(a), a) / 2 / self.n

    def value(self, u: Array) -> float:
        z = self._prox(u + self.shift) - self.fit.shift
        coupling = dot(self.weighted(u - z), self.multipliers + (u - z) / (2 * self.width))
        return self.fit.value(z) + float(coupling) / self.n

    def curvature(self, u: Array, derivatives: Array) -> Curvature:
        """The less of the two sides', so that a row's derivative has room to move either way."""
        step = 1e-6 * self.width * self.fit.slope + 1e3 * EPS * np.abs(u + self.shift)
        above, below = self.derivatives(u + step), self.derivatives(u - step)
        h = np.minimum(above - derivatives, derivatives - below) / step
        return Curvature(h * (h * self.width > 0.01 * self.unit_curvature.h))

    def reweighted(self, u: Array, derivatives: Array, band: float) -> Array:
        """The mean curvature within the band about each prediction."""
        return np.maximum(self.derivatives(u + band) - self.derivatives(u - band), 0) / (2 * band)
