"""The built-in ordinal loss. A row meets only two thresholds, so C is sparse and S tridiagonal."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from sagopt._arrays import Array
from sagopt._cached import cached_property
from sagopt._datafit.profiled import CHANGE, ProfiledFit


class OrdinalFit(ProfiledFit):
    """A row's loss is softplus(lower - u) + softplus(u - upper) - log(1 - exp(lower - upper))."""

    unit = 1.0

    @cached_property
    def classes(self) -> Array:
        return self.y.astype(np.int64)

    @cached_property
    def totals(self) -> Array:
        return np.bincount(self.classes, self.weights)

    def _choose_steps(self, u: Array, theta: Array) -> None:
        self.steps = np.full(len(theta), CHANGE)

    def _is_in_domain(self, u: Array, theta: Array) -> bool:
        return bool((np.diff(theta) > 0).all() and np.isfinite(theta).all())

    def _tails(self, u: Array, theta: Array) -> tuple[Array, Array]:
        """The probabilities of a class below the row's own, and of one above."""
        ends = np.concatenate([[-np.inf], theta, [np.inf]])
        return expit(ends[self.classes] - u), expit(u - ends[1:][self.classes])

    def _barriers(self, theta: Array) -> Array:
        """For each class, how hard the last term pushes its thresholds apart."""
        return np.concatenate([[0.0], 1 / np.expm1(np.diff(theta)), [0.0]])

    def _by_class(self, values: Array) -> Array:
        return np.add.reduceat(self.weighted(values)[self._order], self._firsts)

    @cached_property
    def _order(self) -> Array:
        return np.argsort(self.classes, kind="stable")

    @cached_property
    def _firsts(self) -> Array:
        return np.searchsorted(self.classes[self._order], np.arange(len(self.totals)))

    def _by_threshold(self, lower: Array, upper: Array) -> Any:
        """An (n, m) array from each row's entries for its two thresholds."""
        entries = self.weighted(np.column_stack([lower, upper])).ravel()
        places = (self.classes[:, None] + np.arange(2)).ravel()
        arrays = entries, places, 2 * np.arange(self.n + 1)
        return sp.csr_array(arrays, (self.n, len(self.totals) + 1))[:, 1:-1]

    def _theta_derivatives(self, u: Array, theta: Array) -> Any:
        (below, above), barriers = self._tails(u, theta), self._barriers(theta)[self.classes]
        return self._by_threshold(below + barriers, -above - barriers)

    def _gradient(self, u: Array, theta: Array) -> tuple[Array, Array]:
        barriers = self.totals * self._barriers(theta)
        below, above = (self._by_class(tail) + barriers for tail in self._tails(u, theta))
        return below[1:] - above[:-1], below[1:] + above[:-1]

    def _theta_hessian(self, u: Array, theta: Array) -> Array:
        barriers = self._barriers(theta)
        barriers = self.totals * barriers * (1 + barriers)
        below, above = (self._by_class(P * (1 - P)) + barriers for P in self._tails(u, theta))
        beside = np.diag(barriers[1:-1], 1)
        return np.diag(below[1:] + above[:-1]) - beside - beside.T

    def _mixed(self, u: Array, theta: Array) -> tuple[Array, Any]:
        below, above = (P * (1 - P) for P in self._tails(u, theta))
        return self.weighted(below + above), self._by_threshold(-below, -above)
