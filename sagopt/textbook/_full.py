"""The full gradient methods that the paper runs against SAG.

Every point at which one of them evaluates g costs a pass, the trials of a line search included.
"""

from __future__ import annotations

import itertools
import math
import warnings
from functools import lru_cache

import numpy as np
from scipy import optimize

from sagopt.textbook._problem import Iterates, Problem, Vector


def fg(f: Problem, x: Vector, alpha: float) -> Iterates:
    """Full gradient with a constant step."""
    while True:
        x = x - alpha * f.full(x)[1]
        yield x


def steepest(f: Problem, x: Vector) -> Iterates:
    """Full gradient with SciPy's line search for the strong Wolfe conditions."""
    # SciPy asks for the value and the gradient separately, but one pass gives both.
    full = lru_cache(maxsize=4)(lambda key: f.full(np.frombuffer(key)))
    g, dg = (lambda x: full(x.tobytes())[0]), (lambda x: full(x.tobytes())[1])
    guess = 1.0
    while True:
        value, direction = g(x), -guess * dg(x)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            t = optimize.line_search(g, dg, x, direction, maxiter=50)[0]
        if t is None or not g(x + t * direction) < value:  # rounding error has taken over
            return
        x = x + t * direction
        yield x
        if not dg(x).any():
            return
        guess = 2 * (value - g(x)) / float(dg(x) @ dg(x))  # expect the same decrease again


def afg(f: Problem, x: Vector, alpha: float) -> Iterates:
    """Nesterov's accelerated full gradient: a constant step from the extrapolated point z."""
    z = x
    for k in itertools.count(1):
        previous, x = x, z - alpha * f.full(z)[1]
        z = x + (k - 1) / (k + 2) * (x - previous)
        yield x


def afg_line_search(f: Problem, x: Vector, L: float = 1.0) -> Iterates:
    """`afg` with the step 1/L. L doubles until g falls enough, and halves if g falls amply."""
    z = x
    for k in itertools.count(1):
        value, gradient = f.full(z)
        promise = gradient @ gradient / 2
        while (decrease := value - f.full(z - gradient / L)[0]) < promise / L - 1e-15 * abs(value):
            L *= 2
        previous, x = x, z - gradient / L
        z = x + (k - 1) / (k + 2) * (x - previous)
        if decrease > 1.5 * promise / L + 1e-15 * abs(value):  # the curvature was under L/2
            L /= 2
        yield x


def lbfgs(f: Problem, x: Vector, passes: float, memory: int = 100) -> Iterates:
    """SciPy's L-BFGS."""
    path = []
    optimize.minimize(
        f.full,
        x,
        jac=True,
        method="L-BFGS-B",
        callback=lambda x: path.append((f.evaluations, x.copy())),
        options={"maxfun": math.ceil(passes), "maxcor": memory, "ftol": 0, "gtol": 0},
    )
    # SciPy owns its loop, so replay the iterates, each with the count it had.
    for f.evaluations, x in path:
        yield x
