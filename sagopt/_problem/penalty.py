"""The penalty and the bounds: all that the methods and the certificate know of them."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from sagopt._arrays import EPS, Array, absolute_sum, dot, largest, nonzero_lines, shrink
from sagopt._cached import cached_property
from sagopt._kernels import core


@dataclass(eq=False)
class Penalty:
    """The sum over columns of factor * ((l2/2) x^2 + l1 |x|), for lower <= x <= upper.

    The last three fields are numbers, or have shape (p, 1). Arguments named `x` have shape (p, K),
    and `r` is the gradient of the mean loss there. A penalty is never changed.
    """

    l2: float
    l1: float = 0.0
    factors: Any = 1.0
    lower: Any = -math.inf
    upper: Any = math.inf

    def __post_init__(self) -> None:
        self.weighted = isinstance(self.factors, np.ndarray)
        self.bounded = isinstance(self.lower, np.ndarray)
        self.kinked = self.l1 > 0 or self.bounded
        # The caller's options that the SAG family cannot honour.
        self.options = ("penalty_factor",) * self.weighted + ("bounds",) * self.bounded

    @cached_property
    def ridge(self) -> Any:
        return self.l2 * self.factors if self.l2 else 0.0

    @cached_property
    def lasso(self) -> Any:
        return self.l1 * self.factors if self.l1 else 0.0

    @cached_property
    def loose(self) -> Any:
        """Where nothing stops a coefficient from growing without limit."""
        return (self.ridge + self.lasso == 0) & (self.upper - self.lower == math.inf)

    @cached_property
    def any_loose(self) -> bool:
        return bool(np.any(self.loose)) if self.options else not (self.l2 or self.l1)

    def under(self, l2: float, l1: float) -> "Penalty":
        """The same factors and bounds."""
        return Penalty(l2, l1, self.factors, self.lower, self.upper)

    def at(self, index: Array) -> Self:
        """The penalty on some columns, which may repeat."""
        if not self.options:
            return self
        fields = self.factors, self.lower, self.upper
        picked = (a[index] if isinstance(a, np.ndarray) else a for a in fields)
        return type(self)(self.l2, self.l1, *picked)

    def project(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper) if self.bounded else x

    def value(self, x: Array) -> float:
        scaled = x * self.factors if self.weighted else x
        squares = self.l2 / 2 * dot(scaled, x) if self.l2 else 0.0
        return float(squares + (self.l1 * absolute_sum(scaled) if self.l1 else 0.0))

    def slope(self, x: Array, direction: Array) -> float:
        """The one-sided slope along a direction that the bounds allow."""
        s = direction * self.factors if self.weighted else direction
        kinked = core.absolute_slope(x.ravel(), s.ravel()) if self.l1 else 0.0
        return float((self.l2 * dot(x, s) if self.l2 else 0.0) + self.l1 * kinked)

    def step(self, x: Array, r: Array, curvature: Any) -> Array:
        """The proximal step: the best z under r (z - x) + (curvature/2) (z - x)^2 + penalty(z)."""
        pulled = shrink(curvature * x - r, self.lasso)
        return self.project(np.where(pulled == 0, 0.0, pulled / (curvature + self.ridge)))

    def level(self, x: Array) -> None:
        """Shift each column's coefficients, for all classes at once, to where they cost least.

        The loss cannot see such a shift. The best is a median (Li and Osher 2009).
        """
        used, K = nonzero_lines(x), x.shape[1]
        places = np.arange(-K, K + 1, 2) / K * min(self.l1 / self.l2 if self.l2 else 1e300, 1e300)
        candidates = np.c_[x[used], x[used].mean(axis=1, keepdims=True) + places]
        rows, shift = x[used], np.sort(candidates, axis=1)[:, K, None]
        if not self.bounded:
            x[used] = rows - shift
            return
        lower, upper = self.lower[used], self.upper[used]
        down, up = rows - lower, rows - upper  # the shifts that land on a bound
        shift = np.clip(shift, up.max(axis=1, keepdims=True), down.min(axis=1, keepdims=True))
        x[used] = np.select([shift == down, shift == up], [lower, upper], rows - shift)

    def shortest(self, x: Array, r: Array) -> Array:
        """The shortest subgradient of the whole objective. It is zero at the optimum."""
        g = r + self.ridge * x if self.l2 else r
        if self.l1:
            g = np.where(x == 0, shrink(g, self.lasso), g + self.lasso * np.sign(x))
        if self.bounded:
            g = np.where(((x == self.lower) & (g > 0)) | ((x == self.upper) & (g < 0)), 0.0, g)
        return g

    def smooth(self, x: Array) -> Array:
        """Where x is at no kink and on no bound."""
        return ((x != 0) | (self.lasso == 0)) & (x != self.lower) & (x != self.upper)

    def shares(self, x: Array, r: Array, errors: Array | None = None) -> Array:
        """Each entry's share of the gap: how far r z + penalty(z) can fall from its value at x.

        With `errors`, it is the most for any r within them.
        """
        live: Any = slice(None)
        if self.l1:  # most entries are zero, and held there by the L1 term
            pulls = np.abs(r) if errors is None else np.abs(r) + errors
            idle = (x == 0) & (pulls <= self.lasso)
            live = (~(idle if x.shape[1] == 1 else idle.all(axis=1))).ravel().nonzero()[0]
        shares, part, x, r = np.zeros(x.shape), self.at(live), x[live], r[live]
        if errors is None:
            shares[live] = part._shares(x, r)
        else:
            ends = np.array([r + errors[live], r - errors[live]])
            shares[live] = part._shares(x, ends * (1 - EPS)).max(axis=0)
        return shares

    def _shares(self, x: Array, r: Array) -> Array:
        """As terms that cannot be negative, so that nothing cancels."""
        z = self.step(x, r, 0.0)
        sign = np.sign(z)
        kink = np.where(z == 0, np.clip(-r, -self.lasso, self.lasso), self.lasso * sign)
        moved = x - z
        shares = self.lasso * np.abs(x) - kink * x + (np.sqrt(self.ridge / 2) * moved) ** 2
        if self.bounded:
            held = (z == self.lower) | (z == self.upper)
            shares += np.where(held, np.abs((r + self.ridge * z + kink) * moved), 0.0)
        return np.where(np.isinf(z), math.inf, shares)

    def shrinkage(self, r: Array, slack: Any = 0.0) -> float:
        """The largest t <= 1 at which the L1 term or a bound outweighs t r, give or take `slack`.

        Columns with an L2 term beside penalty factors are left to that term.
        """
        if not self.options:
            if not self.l1:
                return 0.0
            most = largest(r) + slack if isinstance(slack, float) else largest(np.abs(r) + slack)
            return self.l1 / float(most) if most > self.l1 else 1.0
        pulls = np.abs(r) + slack
        over = pulls > self.lasso
        if self.l2:
            over &= self.ridge == 0
        if self.bounded:
            over &= np.where(r > 0, self.lower == -math.inf, self.upper == math.inf)
        return float((np.broadcast_to(self.lasso, r.shape)[over] / pulls[over]).min(initial=1.0))

    def identity(self) -> dict[str, Any]:
        """JSON values for a state file."""
        factors = core.checksum(self.factors.ravel()) if self.weighted else 0
        bounds = core.checksum(np.append(self.lower, self.upper)) if self.bounded else 0
        return {"l2": self.l2, "l1": self.l1, "penalty_factor": factors, "bounds": bounds}
