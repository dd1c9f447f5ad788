"""Cox's partial likelihood (Cox 1972; Efron 1977). The sums are in _kernels/risk_sets.pxi."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from sagopt._arrays import Array, dot, largest
from sagopt._cached import cached_property
from sagopt._datafit.base import Traits
from sagopt._datafit.coupled import CoupledCurvature, CoupledFit
from sagopt._datafit.curvature import Curvature
from sagopt._kernels import core
from sagopt._threads.pool import Pool
from sagopt.losses._contract import Loss


class Sums(NamedTuple):
    """As `RiskSets.evaluate` gives them."""

    value: float
    table: Array
    shares: Array
    expected: Array


class CoxFit(CoupledFit):
    """`y` has the columns time, event and the number of a stratum. The weights once had `total`."""

    traits = Traits(curvature_bound=None, separable=False, shift_invariant=True)
    unit = 1.0

    def __init__(
        self,
        loss: Loss,
        y: Array,
        weights: Array | None,
        offsets: Array | None,
        pool: Pool,
        total: float,
    ) -> None:
        super().__init__(loss, 1, y, weights, offsets, pool)
        weights = self.unit_curvature.h[:, 0]
        self.events = weights * y[:, 1]
        if not self.events.any():
            raise ValueError(
                "y has no events among the rows with positive weight: every time is censored, so "
                "the partial likelihood is empty. The columns are time, then event (1 or 0)."
            )
        self.rows, starts, tied = _event_times(y, weights)
        self.firsts, self.sizes, self.tied = self.rows[starts[:-1]], np.diff(starts), tied
        self.opens = np.r_[True, np.diff(y[self.firsts, 2]) != 0]
        efron = loss.source.ties == "efron"
        self.sets = core.RiskSets(
            self.rows, starts, tied, self.opens.view(np.uint8), weights, efron
        )
        self.constant = math.log(total / self.n) * float(self.events.sum())
        self._last: tuple[Array | None, Sums | None] = None, None

    def sums(self, u: Array) -> Sums:
        at, found = self._last
        if at is not u or found is None:
            found = Sums(*self.sets.evaluate(self.with_offsets(u)[:, 0]))
            self._last = u, found
        return found

    def value(self, u: Array) -> float:
        return float(self.sums(u).value + self.constant) / self.n

    def derivatives(self, u: Array) -> Array:
        return (self.sums(u).expected - self.events)[:, None]

    def curvature(self, u: Array, derivatives: Array) -> "CoxCurvature":
        return CoxCurvature(self, self.sums(u))

    def mean_log_likelihood(self, u: Array) -> float:
        return -self.value(u)

    @cached_property
    def times_of_rows(self) -> Array:
        """For each of `rows`, the number of the time at which it joins."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def event_weights(self) -> Array:
        """At each time."""
        return np.bincount(self.times_of_rows, self.events[self.rows])

    @cached_property
    def infimum(self) -> float:
        """It is approached as each time's events come to have all of their risk set's total."""
        d, W = self.tied, self.event_weights
        efron = (gammaln(d + 1) / d - np.log(d)) * (self.loss.source.ties == "efron")
        return float(W @ (np.log(W) + efron) + self.constant) / self.n

    def gap(
        self,
        u: Array,
        derivatives: Array,
        curvature: Curvature,
        v: Array | None,
        scale: float,
        farthest: float,
    ) -> float:
        """The dual point gives each event a distribution over its risk set.

        The gap sums their Kullback-Leibler divergences from the model's, which the chi-squared
        divergence bounds. Its two terms are from the move v, and from the mixture with the events.
        """
        roots = 0.0
        if v is not None:  # the probabilities are P (1 + v - mean of v), and must stay positive
            if not 2 * largest(curvature.visible(v)) < 1 - 1 / farthest:
                return math.inf
            roots = math.sqrt(dot(curvature.h * v, v))
        if scale != 1:
            sums, at = self.sums(u), self.times_of_rows
            parts = self.events[self.rows] / self.event_weights[at]
            ratios = np.where(parts > 0, parts**2 / sums.shares[self.rows], 0.0)
            roots += (1 - scale) * math.sqrt(dot(self.sets.columns(sums.table)[1][at], ratios))
        return roots * roots / self.n

    def row_slopes(self, u: Array, V: Array, theta_moves: Array) -> Array:
        """The score residuals (Lin and Wei 1989)."""
        sums = self.sums(u)
        coupled, means = self.sets.couple(sums.table, sums.shares, V)
        slopes = self.derivatives(u) * V - coupled
        means /= self.event_weights[:, None]
        slopes[self.rows] += self.events[self.rows, None] * means[self.times_of_rows]
        return slopes

    def log_hazards(self, u: Array) -> tuple[Array, Array, Array]:
        """The stratum, the time and the logarithm of each jump of the baseline hazard."""
        return (
            self.y[self.firsts, 2],
            self.y[self.firsts, 0],
            self.sets.columns(self.sums(u).table)[0],
        )


class CoxCurvature(CoupledCurvature):
    def __init__(self, fit: CoxFit, sums: Sums) -> None:
        super().__init__(sums.expected[:, None], shift_invariant=True)
        self.fit, self.sums = fit, sums

    def coupling(self, V: Array) -> Array:
        return self.fit.sets.couple(self.sums.table, self.sums.shares, V)[0]

    def visible(self, v: Array) -> Array:
        """Neither a stratum's level counts, nor a row that is never at risk. The whole's does."""
        fit, seen = self.fit, np.zeros(v.shape)
        firsts = np.append(0, fit.sizes.cumsum())[:-1][fit.opens]
        sizes, h = np.diff(firsts, append=len(fit.rows)), self.h[fit.rows]
        own = v[..., fit.rows, :]
        sums, totals = np.add.reduceat(h * own, firsts, -2), np.add.reduceat(h, firsts)
        levels = sums / totals - sums.sum(axis=-2, keepdims=True) / totals.sum()
        seen[..., fit.rows, :] = own - levels.repeat(sizes, axis=-2)
        return seen


def _event_times(y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The `rows`, `starts` and `tied` of `RiskSets`. A row censored at a time is at risk then."""
    rows = np.flatnonzero(weights)
    rows = rows[np.lexsort((y[rows, 1], -y[rows, 0], y[rows, 2]))]
    time, event, stratum = y[rows].T
    is_last = np.r_[(np.diff(time) != 0) | (np.diff(stratum) != 0), True]
    ends = np.flatnonzero(is_last & (event > 0))
    # Each row joins at the next of these ends. If that is another stratum's, it is never at risk.
    joins = np.searchsorted(ends, np.arange(len(rows)))
    kept = np.append(stratum[ends], np.nan)[joins] == stratum
    rows, joins, event = rows[kept], joins[kept], event[kept]
    starts = np.append(0, np.bincount(joins).cumsum())
    order = np.argsort(2 * joins - event.astype(np.int64), kind="stable")
    return rows[order].astype(np.int64), starts, np.bincount(joins, event).astype(np.int64)
