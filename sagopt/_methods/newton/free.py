"""Minimise the working model by conjugate gradients, in the coefficients that are off their kinks.

Coordinate descent crawls if they are correlated, and more so if they outnumber the rows.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._methods.newton.conjugate import LONGEST, preconditioning_diagonal
from sagopt._problem.penalty import Penalty

FINE = 1e-4  # as in conjugate.py, but the sweeps have left only the slow directions
ROUNDS = 8  # of solving, and holding on their kinks the coefficients that went past them
SWEEPS = 20  # after which descent is taken to crawl. One solve costs about as much
WARY = 6  # solves cut short before a bold one, which costs about as much as they and their sweeps
SMALL = 0.1  # an iteration that gains this share of what makes a sweep worthwhile is the last


class FreeModel:
    """The model's loss has the gradient r at x, and a Hessian with this `product` and diagonal.

    `goal` is twice the fall at which a sweep of descent stops being worthwhile.
    """

    def __init__(
        self,
        product: Callable[[Array], Array],
        x: Array,
        r: Array,
        curvatures: Array,
        penalty: Penalty,
        goal: float,
        rows: int,
    ) -> None:
        self.product, self.x, self.penalty, self.goal = product, x, penalty, goal
        self.signs, self.free = np.sign(x) * (penalty.lasso > 0), penalty.smooth(x)
        self.descent = -(r + penalty.ridge * x + penalty.lasso * self.signs)
        diagonal = preconditioning_diagonal(curvatures, penalty.ridge, rows)
        self.inverse = np.where(diagonal > 0, 1 / diagonal, 0.0)
        self.cut_short = False  # a wary solve was, by changes of sign

    def wary_point(self) -> Array:
        """Go on until changes of sign cost more than an iteration gains. It heeds no bound.

        Along dependent columns the model falls without end, and only such a change stops it.
        """

        def excess(step: Array) -> float:
            passed = np.minimum((self.x + step) * self.signs, 0)
            return -4 * float((self.penalty.lasso * passed).sum())

        return self.x + self._solve(self.descent, self.free, excess)

    def bold_points(self) -> Iterator[Array]:
        """Feasible points that may be lower than x, for when many coefficients must leave."""
        x, free = self.x, self.free
        z = first = x + self._solve(self.descent, free)
        for _ in range(ROUNDS):
            if not (passed := self._feasible(z) != z).any():
                break
            z, free = self._feasible(z), free & ~passed
            z = z + self._solve(self.descent - self._curved(z - x), free)
        yield self._feasible(z)
        for t in 0.25 ** np.arange(6):
            yield self._feasible(x + t * (first - x))

    def _curved(self, d: Array) -> Array:
        return self.product(d) + self.penalty.ridge * d

    def _feasible(self, z: Array) -> Array:
        return self.penalty.project(z * (z * self.signs >= 0))

    def _solve(
        self, residual: Array, free: Array, excess: Callable[[Array], float] = lambda step: 0.0
    ) -> Array:
        """`excess` is twice what the true model adds to the smooth one."""
        inverse = self.inverse * free
        step, way = np.zeros(residual.shape), inverse * residual
        energy, fall, lost = dot(residual, way), 0.0, 0.0
        for count in range(1, LONGEST):
            bent = self._curved(way)
            if not (energy > 0 and (bend := dot(way, bent)) > 0):
                break
            length = energy / bend
            further, gain = step + length * way, length * energy
            lost, before = excess(further), lost
            if lost - before > gain:
                self.cut_short = True
                break
            step, fall = further, fall + gain
            if count * gain < FINE * fall or gain < SMALL * self.goal:
                break
            residual = residual - length * bent
            z = inverse * residual
            energy, last = dot(residual, z), energy
            way = z + energy / last * way
        return step
