"""Guess the solution at the next penalty of a path from those at the last few."""

import math
from collections.abc import Sequence

import numpy as np

from sagopt._arrays import Array, dot
from sagopt._problem.objective import Objective
from sagopt._solvers.base import Solver


def extrapolate(earlier: Sequence[Solver], objective: Objective, *names: str) -> list[Array]:
    """New arrays for `w` and the named attributes, from a polynomial in log(penalty).

    Its degree is the one that would best have foretold the last solution from those before it.
    One set of weights serves every array, so linear relations between them still hold.
    """
    solvers = [solver for solver in earlier if type(solver) is type(earlier[-1])]
    places = [_place(solver.objective) for solver in solvers]
    samples = [solver.w.ravel()[:: 1 + solver.w.size // 4096] for solver in solvers]
    best, least = np.ones(1), math.inf
    for count in range(1, len(solvers)):
        weights = _weights(places[-count:], _place(objective))
        hindsight = _weights(places[-count - 1 : -1], places[-1])
        miss = _blend(samples[:-1], hindsight) - samples[-1]
        # Large weights would magnify the errors that the earlier fits were allowed.
        if np.abs(weights).sum() < 100 and dot(miss, miss) < least:
            best, least = weights, dot(miss, miss)
    guesses = [_blend([getattr(s, name) for s in solvers], best) for name in ("w", *names)]
    if objective.l1:  # an entry does not pass through zero, but stops there
        guesses[0][:-1] *= guesses[0][:-1] * solvers[-1].w[:-1] > 0
    return guesses


def _place(objective: Objective) -> float:
    return float(np.log(objective.l2 + objective.l1))


def _weights(places: list[float], at: float) -> Array:
    """Lagrange's weights. They are not finite if places repeat or a penalty is zero."""
    known = np.array(places)
    others = [np.delete(known, index) for index in range(len(known))]
    return np.array([np.prod((at - o) / (k - o)) for k, o in zip(known, others, strict=True)])


def _blend(arrays: Sequence[Array], weights: Array) -> Array:
    """The weighted sum of the last few arrays."""
    total = np.zeros_like(arrays[-1])
    for weight, array in zip(weights, arrays[-len(weights) :], strict=True):
        total += weight * array
    return total
