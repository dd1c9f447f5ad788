"""The elastic net (Zou and Hastie 2005), with a factor and bounds for each column."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from sagopt._arrays import EPS, Array, absolute_sum, dot, largest, nonzero_lines, soft_threshold
from sagopt._cached import cached_property
from sagopt._design.base import Columns
from sagopt._kernels import core
from sagopt._penalty.base import Penalty


class ElasticNet(Penalty):
    """The sum over columns of factor * ((l2/2) z^2 + l1 |z|), for z = scale * x. x has bounds."""

    def __init__(
        self,
        l2: float,
        l1: float = 0.0,
        factors: Any = 1.0,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        scales: Any = 1.0,
    ) -> None:
        self.l2, self.l1, self.lower, self.upper, self.scales = l2, l1, lower, upper, scales
        self.given_factors, self.bounded = factors, isinstance(lower, np.ndarray)
        is_weighted, is_scaled = isinstance(factors, np.ndarray), isinstance(scales, np.ndarray)
        self.options = ("penalty_factor",) * is_weighted + ("bounds",) * self.bounded
        self.options += ("standardize",) * is_scaled
        self.weighted, self.is_smooth = is_weighted or is_scaled, not (l1 or self.bounded)
        self.l1_factors = factors * scales if is_scaled else factors
        self.factors = self.l1_factors * scales if is_scaled else factors
        self.ridge = l2 * self.factors if l2 else 0.0
        self.lasso = l1 * self.l1_factors if l1 else 0.0

    @cached_property
    def unconstrained(self) -> Any:
        return (self.ridge + self.lasso == 0) & (self.upper - self.lower == math.inf)

    @cached_property
    def any_unconstrained(self) -> bool:  # type: ignore[override]
        return bool(np.any(self.unconstrained)) if self.options else not (self.l2 or self.l1)

    @cached_property
    def allows_zero(self) -> bool:  # type: ignore[override]
        return not self.bounded or bool(self.lower.max(initial=0) <= 0 <= self.upper.min(initial=0))

    def scaled(self, l2: float, l1: float) -> Self:
        return type(self)(l2, l1, self.given_factors, self.lower, self.upper, self.scales)

    def take(self, columns: Array | slice) -> Self:
        if not self.options:
            return self
        fields = self.given_factors, self.lower, self.upper, self.scales
        picked = (a[columns] if isinstance(a, np.ndarray) else a for a in fields)
        return type(self)(self.l2, self.l1, *picked)

    def value(self, x: Array) -> float:
        squares = dot(x * self.factors if self.weighted else x, x) if self.l2 else 0.0
        norm = absolute_sum(x * self.l1_factors if self.weighted else x) if self.l1 else 0.0
        return float(self.l2 / 2 * squares + self.l1 * norm)

    def slope(self, x: Array, step: Array) -> float:
        slope = self.l2 * dot(x, step * self.factors if self.weighted else step) if self.l2 else 0.0
        if self.l1:
            s = step * self.l1_factors if self.weighted else step
            slope += self.l1 * core.absolute_slope(x.ravel(), s.ravel())
        return float(slope)

    def prox(self, x: Array, r: Array, curvature: Any) -> Array:
        shrunk = soft_threshold(curvature * x - r, self.lasso)
        return self.project(np.where(shrunk == 0, 0.0, shrunk / (curvature + self.ridge)))

    def project(self, x: Array, signs: Array | None = None) -> Array:
        if signs is not None and self.l1:
            x = x * ((x * signs > 0) | (self.lasso == 0))
        return np.clip(x, self.lower, self.upper) if self.bounded else x

    def move(self, x: Array, step: Array) -> Array:
        new = x + step
        if self.is_smooth:
            return new
        core.snap_to_zero(new.ravel(), step.ravel())
        for bound in (self.lower, self.upper) if self.bounded else ():
            np.copyto(new, bound, where=np.abs(new - bound) < 4 * EPS * np.abs(step))
        if x.shape[1] > 1:
            self._shift_classes(new)
        return self.project(new)

    def _shift_classes(self, x: Array) -> None:
        """Shift each column's coefficients, for all classes at once, to where they cost least.

        The loss cannot see such a shift. The best is a median (Li and Osher 2009).
        """
        used, K = nonzero_lines(x), x.shape[1]
        ratio = self.l1 / self.l2 / self.take(used).scales if self.l2 else math.inf
        places = np.arange(-K, K + 1, 2) / K * np.minimum(ratio, 1e300)
        candidates = np.c_[x[used], x[used].mean(axis=1, keepdims=True) + places]
        rows, shift = x[used], np.sort(candidates, axis=1)[:, K, None]
        if not self.bounded:
            x[used] = rows - shift
            return
        lower, upper = self.lower[used], self.upper[used]
        down, up = rows - lower, rows - upper  # the shifts that land on a bound
        shift = np.clip(shift, up.max(axis=1, keepdims=True), down.min(axis=1, keepdims=True))
        x[used] = np.select([shift == down, shift == up], [lower, upper], rows - shift)

    def free_set(self, x: Array) -> Array:
        free = (x != 0) | (self.lasso == 0) if self.options or not self.l1 else x != 0
        return free & (x != self.lower) & (x != self.upper) if self.bounded else free

    def gradient(self, x: Array, signs: Array) -> Array:
        return self.ridge * x + self.lasso * signs

    def hessian(self, x: Array) -> tuple[Any, Any]:
        return self.ridge, None

    def distance_to_kink(self, x: Array, step: Array) -> float:
        ends = np.where(step > 0, self.upper, self.lower)
        crosses = (self.lasso > 0) & (x * step < 0) & (x * ends < 0)
        return float(np.where(step != 0, (np.where(crosses, 0, ends) - x) / step, math.inf).min())

    def min_subgradient(self, x: Array, r: Array) -> Array:
        g = r + self.ridge * x if self.l2 else r
        if self.l1:
            g = np.where(x == 0, soft_threshold(g, self.lasso), g + self.lasso * np.sign(x))
        if self.bounded:
            g = np.where(((x == self.lower) & (g > 0)) | ((x == self.upper) & (g < 0)), 0.0, g)
        return g

    def violations(self, x: Array, r: Array) -> Array:
        if self.bounded:
            g = r + self.gradient(x, np.sign(x))
            blocked = np.where(g > 0, x == self.lower, x == self.upper)
            excess = np.where(blocked, -np.abs(g), np.abs(g)) - self.lasso * (x == 0)
        else:
            excess = np.abs(r)
            excess -= self.lasso
        return excess[:, 0] if x.shape[1] == 1 else excess.max(axis=1)

    def recede(self, step: Array) -> Array:
        if step.shape[1] > 1 and self.bounded:  # where one class cannot fall, the others can rise
            step = step - (self.lower > -math.inf) * step.min(axis=1, keepdims=True)
            step = step - (self.upper < math.inf) * step.max(axis=1, keepdims=True)
        unbounded = np.where(step > 0, self.upper == math.inf, self.lower == -math.inf)
        return step * (self.unconstrained & unbounded)

    def largest_l1(self, x: Array, r: Array) -> float:
        g = r + self.ridge * x
        # A coefficient can leave only away from zero, and only where its bounds allow that.
        outwards = np.maximum(-g * (x >= 0) * (x < self.upper), g * (x <= 0) * (x > self.lower))
        return float(np.where(self.factors > 0, outwards / self.l1_factors, 0.0).max(initial=0.0))

    def dual_scale(self, r: Array, errors: Any = 0.0) -> float:
        """Columns with an L2 term beside penalty factors are left to that term."""
        if not self.options:
            most = largest(r) + errors if isinstance(errors, float) else largest(np.abs(r) + errors)
            return self.l1 / float(most) if most > self.l1 else 1.0 * (self.l1 > 0)
        sizes = np.abs(r) + errors
        over = sizes > self.lasso
        if self.l2:
            over &= self.ridge == 0
        if self.bounded:
            over &= np.where(r > 0, self.lower == -math.inf, self.upper == math.inf)
        return float((np.broadcast_to(self.lasso, r.shape)[over] / sizes[over]).min(initial=1.0))

    def gaps(
        self, x: Array, r: Array, error: float, columns: Columns
    ) -> Iterator[tuple[float, float]]:
        l2, l1 = self.l2, self.l1
        if self.options:
            errors = error * np.sqrt(columns.mean_squares / (columns.row_size or 1))
            t = self.dual_scale(r, errors if error else 0.0)
            gaps = self.coordinate_gaps(x, t * (1 - EPS) * r, t * errors if error else None)
            yield t, float(gaps.sum())
            return
        if l2:
            gap = core.elastic_net_gap(x, r, 1.0, l2, l1)
            spread = error / math.sqrt(2 * l2)
            yield 1.0, core.widened(gap, spread * spread)
        if l1:
            t = self.dual_scale(r, error)
            gap = core.elastic_net_gap(x, r, t * (1 - EPS), l2, l1)
            yield t, gap + error * math.sqrt(dot(x, x)) if error else gap

    def coordinate_gaps(self, x: Array, r: Array, errors: Array | None = None) -> Array:
        live: Any = slice(None)
        if self.l1:  # most entries are zero, and held there by the L1 term
            held = (x == 0) & ((np.abs(r) if errors is None else np.abs(r) + errors) <= self.lasso)
            live = nonzero_lines(~held)
        gaps, part, x, r = np.zeros(x.shape), self.take(live), x[live], r[live]
        if errors is None:
            gaps[live] = part._gaps(x, r)
        else:
            ends = np.array([r + errors[live], r - errors[live]])
            gaps[live] = part._gaps(x, ends * (1 - EPS)).max(axis=0)
        return gaps

    def _gaps(self, x: Array, r: Array) -> Array:
        """As terms that cannot be negative, so that nothing cancels."""
        z = self.prox(x, r, 0.0)
        subgradient = np.where(
            z == 0, np.clip(-r, -self.lasso, self.lasso), self.lasso * np.sign(z)
        )
        moved = x - z
        gaps = self.lasso * np.abs(x) - subgradient * x + (np.sqrt(self.ridge / 2) * moved) ** 2
        if self.bounded:
            held = (z == self.lower) | (z == self.upper)
            gaps += np.where(held, np.abs((r + self.ridge * z + subgradient) * moved), 0.0)
        return np.where(np.isinf(z), math.inf, gaps)

    def table(self, size: int, scale: float = 1.0) -> Array:
        table = np.empty((size + 1, 4))
        fields = scale * self.ridge, scale * self.lasso, self.lower, self.upper
        table[:size] = np.hstack(np.broadcast_arrays(*fields)) if self.options else fields
        table[size] = 0, 0, -math.inf, math.inf
        return table

    def identity(self) -> dict[str, Any]:
        factors = self.given_factors
        return {
            "l2": self.l2,
            "l1": self.l1,
            "penalty_factor": core.checksum(factors.ravel()) if np.ndim(factors) else 0,
            "bounds": core.checksum(np.append(self.lower, self.upper)) if self.bounded else 0,
            "standardize": "standardize" in self.options,
            "column_groups": 0 if self.groups is None else core.checksum(1.0 + self.groups),
        }
