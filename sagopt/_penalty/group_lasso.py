"""The group lasso (Yuan and Lin 2006), with an L2 term beside it."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np
from scipy.sparse import csc_array

from sagopt._arrays import EPS, Array, dot
from sagopt._cached import cached_property
from sagopt._design.base import Columns
from sagopt._kernels import core
from sagopt._penalty.elastic_net import ElasticNet


class GroupLasso(ElasticNet):
    """The elastic net of each group's norm, where the L1 term is times the root of its `size`.

    `groups` numbers them from 0, and `sizes` counts their columns, if `take` has left some out.
    In z = x * scale / sqrt(size), both terms of a group have the one weight factor * size.
    """

    groups: Array

    def __init__(
        self,
        l2: float,
        l1: float,
        groups: Array,
        factors: Any = 1.0,
        scales: Any = 1.0,
        sizes: Array | None = None,
    ) -> None:
        super().__init__(l2, l1, factors, scales=scales)
        self.groups, self.options = np.asarray(groups, np.int64), (*self.options, "column_groups")
        self.sizes = np.bincount(groups)[:, None] if sizes is None else sizes
        roots = np.sqrt(self.sizes)[groups]
        self.units, self.l1_factors = scales / roots, self.l1_factors * roots
        self.lasso = l1 * self.l1_factors

    @cached_property
    def radial(self) -> ElasticNet:
        """The penalty as a function of the groups' norms in z."""
        factors = np.empty(self.sizes.shape)
        factors[self.groups] = self.given_factors
        return ElasticNet(self.l2, self.l1, factors * self.sizes)

    def sums(self, a: Array) -> Array:
        """Over each group's columns and classes."""
        lines = a[:, 0] if a.shape[1] == 1 else a.sum(axis=1)
        return np.bincount(self.groups, lines, len(self.sizes))[:, None]

    def norms(self, a: Array) -> Array:
        return np.sqrt(self.sums(a * a))

    def _polar(self, a: Array) -> tuple[Array, Array]:
        """Each group's norm, and `a` divided by it."""
        norms = self.norms(a)
        return norms, a / np.where(norms > 0, norms, math.inf)[self.groups]

    def scaled(self, l2: float, l1: float) -> Self:
        return type(self)(l2, l1, self.groups, self.given_factors, self.scales, self.sizes)

    def take(self, columns: Array | slice) -> Self:
        kept = np.bincount(groups := self.groups[columns], minlength=len(self.sizes)) > 0
        groups = (kept.cumsum() - 1)[groups]
        picked = (a[columns] if np.ndim(a) else a for a in (self.given_factors, self.scales))
        factors, scales = picked
        return type(self)(self.l2, self.l1, groups, factors, scales, self.sizes[kept])

    def whole_groups(self, columns: Array) -> Array:
        chosen = np.zeros(len(self.sizes), bool)
        chosen[self.groups[columns]] = True
        return np.flatnonzero(chosen[self.groups])

    def value(self, x: Array) -> float:
        return self.radial.value(self.norms(x * self.units))

    def slope(self, x: Array, step: Array) -> float:
        (norms, direction), s = self._polar(x * self.units), step * self.units
        return self.radial.slope(
            norms, np.where(norms > 0, self.sums(direction * s), self.norms(s))
        )

    def prox(self, x: Array, r: Array, curvature: Any) -> Array:
        """The new norms solve a secular equation, by Newton's method (Moré and Sorensen 1983)."""
        q, total = curvature * x - r, curvature + self.ridge
        a, h = q / self._divisors, total / self._divisors**2
        moves = self.norms(a * (self.lasso > 0)) > 1
        t = np.zeros(moves.shape)  # the norm of lasso * z
        for _ in range(50):
            shrink = 1 / (1 + h * t[self.groups])
            terms = (a * shrink) ** 2
            squares = self.sums(terms)
            excess = np.where(moves, np.sqrt(squares) - 1, 0.0)
            t += np.where(moves, excess * squares / self.sums(terms * h * shrink), 0.0)
            if not excess.max(initial=0) > 1e-7:
                break
        t = t[self.groups]
        return np.where(self.lasso > 0, a * t / (1 + h * t) / self._divisors, q / total)

    @cached_property
    def _divisors(self) -> Array:
        return np.where(self.lasso > 0, self.lasso, 1.0)

    def project(self, x: Array, signs: Array | None = None) -> Array:
        """A group that has turned away from the direction of `signs` goes to zero."""
        if signs is None:
            return x
        return x * ((self.sums(x * signs * self.units**2) > 0)[self.groups] | (self.lasso == 0))

    def _shift_classes(self, x: Array) -> None:
        x -= x.mean(axis=1, keepdims=True)

    def free_set(self, x: Array) -> Array:
        return ((self.sums(x != 0) > 0)[self.groups] | (self.lasso == 0)) & np.ones(x.shape, bool)

    def gradient(self, x: Array, signs: Array) -> Array:
        """`signs` gives the direction only of a group at zero, but its size scales every one."""
        direction = self._polar(np.where(self.free_set(x), x * self.units, signs))[1]
        sizes = self.sums(np.abs(signs)) / np.maximum(self.sums(signs != 0), 1)
        return self.ridge * x + self.lasso * direction * sizes[self.groups]

    def curvatures(self, x: Array) -> tuple[Array, Array]:
        """A group's Hessian is diag(d) - v v^T, for its part of these d and v.

        A norm has no curvature along its own direction, and one over its size across it.
        """
        norms, direction = self._polar(x * self.lasso)
        roots = self.lasso / np.sqrt(np.where(norms > 0, norms, math.inf))[self.groups]
        return self.ridge + roots**2, roots * direction

    def hessian_times(self, x: Array) -> Callable[[Array], Array]:
        d, v = self.curvatures(x)
        return lambda step: d * step - v * self.sums(v * step)[self.groups]

    def hessian(self, x: Array) -> tuple[Any, Any]:
        d, v = self.curvatures(x)
        order, K = np.argsort(self.groups, kind="stable"), x.shape[1]
        rows = (K * order[:, None] + np.arange(K)).ravel()
        starts = K * np.append(0, np.bincount(self.groups).cumsum())
        return d, csc_array((v.ravel()[rows], rows, starts), (x.size, len(self.sizes)))

    def distance_to_kink(self, x: Array, step: Array) -> float:
        """A step seldom passes through zero, so this is to where some group turns away from x."""
        z = x * self.lasso
        slopes = self.sums(z * step * self.lasso)
        return float(
            np.where(slopes < 0, -self.sums(z * z) / slopes, math.inf).min(initial=math.inf)
        )

    def min_subgradient(self, x: Array, r: Array) -> Array:
        g = r + self.ridge * x + self.lasso * self._polar(x * self.units)[1]
        kept = 1 - 1 / np.maximum(self.norms(g / self._divisors), 1)
        return np.where(self.free_set(x), g, g * kept[self.groups])

    def violations(self, x: Array, r: Array) -> Array:
        return (self.norms(r / self.units)[self.groups] * self.units - self.lasso)[:, 0]

    def largest_l1(self, x: Array, r: Array) -> float:
        return self.radial.largest_l1(np.zeros(self.sizes.shape), self.norms(r / self.units))

    def dual_scale(self, r: Array, errors: Any = 0.0) -> float:
        return self._dual_scale(self._dual_norms(r, errors), self.l2)

    def _dual_norms(self, r: Array, errors: Any) -> Array:
        """The most that each group's gradient in z can be, within the errors."""
        slack = self.norms(errors / self.units * np.ones(r.shape)) if np.any(errors) else 0.0
        return self.norms(r / self.units) + slack

    def _dual_scale(self, norms: Array, l2: float) -> float:
        """Groups with an L2 term are left to that term."""
        weights = self.radial.factors
        over = (norms > self.l1 * weights) & (l2 * weights == 0)
        t = float((self.l1 * weights[over] / norms[over]).min(initial=1.0))
        return t * (1 - 4 * EPS * math.sqrt(self.sizes.max())) if t < 1 else t

    def gaps(
        self, x: Array, r: Array, error: float, columns: Columns
    ) -> Iterator[tuple[float, float]]:
        """Beside a weak L2 term, the dual point that the L1 term alone would need may be better."""
        errors = error * np.sqrt(columns.mean_squares / (columns.row_size or 1)) if error else 0.0
        norms = self._dual_norms(r, errors)
        for t in dict.fromkeys(self._dual_scale(norms, l2) for l2 in (self.l2, 0.0)):
            yield t, float(self._group_gaps(x, t * r, t * errors).sum())

    def _group_gaps(self, x: Array, r: Array, errors: Any) -> Array:
        z, units, weights = x * self.units, self.units, self.radial.factors[:, 0]
        return core.group_gaps(z, r / units, errors / units, self.groups, weights, self.l2, self.l1)

    def coordinate_gaps(self, x: Array, r: Array, errors: Array | None = None) -> Array:
        """The entries of a group share its gap equally."""
        gaps = self._group_gaps(x, r, 0.0 if errors is None else errors.max(axis=1, keepdims=True))
        shares = gaps / (np.bincount(self.groups) * x.shape[1])
        return shares[self.groups, None] * np.ones(x.shape)

    def rise(self, x: Array, step: Array) -> float:
        """value(x + step) - value(x), without the cancellation."""
        middle, weights = x + step / 2, self.lasso
        total = self.norms(weights * x) + self.norms(weights * (x + step))
        rises = 2 * self.sums(weights**2 * middle * step) / np.where(total > 0, total, 1.0)
        return float(rises.sum() + dot(self.ridge * middle, step))
