"""Minimise the working model by conjugate gradients, in the coefficients that are off their kinks.

Coordinate descent crawls if they are correlated, and more so if they outnumber the rows.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._kernels import core
from sagopt._methods.newton.conjugate import LONGEST, preconditioning_diagonal
from sagopt._problem.bands import Bands
from sagopt._problem.bends import Bends
from sagopt._problem.penalty import Penalty

FINE = 1e-4  # as in conjugate.py, but the sweeps have left only the slow directions
ROUNDS = 8  # of solving, and holding on their kinks the coefficients that went past them
SWEEPS = 20  # after which descent is taken to crawl. One solve costs about as much
WARY = 6  # solves cut short before a bold one, which costs about as much as they and their sweeps
SMALL = 0.1  # an iteration that gains this share of what makes a sweep worthwhile is the last


class FreeModel:
    """The model's loss has the gradient r at x, in the listed columns less their `means`.

    `curvatures` is its Hessian's diagonal there.
    `goal` is twice the fall at which a sweep of descent stops being worthwhile.
    """

    def __init__(
        self,
        bands: Bands,
        listed: Array,
        bends: Bends,
        means: Array,
        curvatures: Array,
        x: Array,
        r: Array,
        penalty: Penalty,
        goal: float,
    ) -> None:
        self.bands, self.means, self.x, self.penalty, self.goal = bands, means, x, penalty, goal
        self.parts, self.pieces = bands.hessians(listed, bends)
        self.ridge = (penalty.ridge + np.zeros((len(x), 1)))[:, 0]
        self.signs, self.free = np.sign(x) * (penalty.lasso > 0), penalty.smooth(x)
        self.descent = -(r + penalty.ridge * x + penalty.lasso * self.signs)
        diagonal = preconditioning_diagonal(curvatures, penalty.ridge, len(bends.h))
        self.inverse = np.where(diagonal > 0, 1 / diagonal, 0.0)
        self.cut_short = False  # a wary solve was, by changes of sign
        self.products = 0

    def wary_point(self) -> Array:
        """Go on until changes of sign cost more than an iteration gains. It heeds no bound.

        Along dependent columns the model falls without end, and only such a change stops it.
        """
        costs = -4 * self.penalty.lasso * np.ones(self.x.shape)

        def excess(step: Array) -> float:
            return dot(costs, np.minimum((self.x + step) * self.signs, 0))

        return self._solve(self.x, self.free, excess)

    def bold_points(self) -> Iterator[Array]:
        """Feasible points that may be lower than x, for when many coefficients must leave."""
        x, free = self.x, self.free
        z = first = self._solve(x, free)
        for _ in range(ROUNDS):
            if not (passed := self._feasible(z) != z).any():
                break
            free = free & ~passed
            z = self._solve(self._feasible(z), free)
        yield self._feasible(z)
        for t in 0.25 ** np.arange(6):
            yield self._feasible(x + t * (first - x))

    def _feasible(self, z: Array) -> Array:
        return self.penalty.project(z * (z * self.signs >= 0))

    def _solve(
        self, start: Array, free: Array, excess: Callable[[Array], float] | None = None
    ) -> Array:
        """The point where it ends. `excess` is twice what the true model adds to the smooth one."""
        with self.bands.team() as team:
            system, energy = self._system(team, start, free)
            step, way = system.step[:-1], system.way[:-1]
            last, fall, lost = np.inf, 0.0, 0.0
            for count in range(1, LONGEST):
                system.turn(energy / last)
                if not (energy > 0 and (bend := self._bend(system)) > 0):
                    break
                length = energy / bend
                gain = length * energy
                lost, before = excess(step + length * way) if excess else 0.0, lost
                if lost - before > gain:
                    self.cut_short = True
                    break
                energy, last, fall = system.advance(length), energy, fall + gain
                if count * gain < FINE * fall or gain < SMALL * self.goal:
                    break
        return start + step

    def _system(self, team: core.Team, start: Array, free: Array) -> tuple[core.Conjugate, float]:
        """With its residual and energy at `start`. The intercept moves only with the means."""
        inverse, residual = np.zeros((2, len(start) + 1, start.shape[1]))
        inverse[:-1], residual[:-1] = self.inverse * free, self.descent
        system = core.Conjugate(team, self.parts, self.ridge, self.means, inverse, residual)
        if start is self.x:
            return system, system.advance(0.0)
        system.way[:-1] = start - self.x
        system.way[-1] = -(self.means * system.way[:-1]).sum(axis=0)
        self._bend(system)
        energy = system.advance(1.0)
        system.step[:] = 0
        return system, energy

    def _bend(self, system: core.Conjugate) -> float:
        self.products += 1
        for piece in self.pieces:
            system.multiply(piece.start, piece.stop)
        return system.bend()
