"""The stochastic gradient methods that the paper runs against SAG. k counts steps."""

from __future__ import annotations

import numpy as np

from sagopt.textbook._problem import Blocks, Iterates, Problem, Vector


def sg(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """Stochastic gradient with a constant step."""
    for block in blocks:
        for i in block:
            f.descend(x, alpha, i)
        yield x


def asg(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """The average of the iterates of `sg`."""
    total, k = np.zeros(f.p), 0
    for block in blocks:
        for i in block:
            k += 1
            f.descend(x, alpha, i)
            total += x
        yield total / k


def pegasos(f: Problem, x: Vector, blocks: Blocks, c: float = 1.0) -> Iterates:
    """Steps of c/(mu k), projected on a ball that holds `x*`. With c != 1, the paper's "peg"."""
    k = 0
    for block in blocks:
        for i in block:
            k += 1
            f.descend(x, c / (f.mu * k), i)
            f.project(x)
        yield x


def rda(f: Problem, x: Vector, blocks: Blocks) -> Iterates:
    """Regularised dual averaging: x minimises the penalty plus the mean of all loss gradients.

    That is x = -d / (lam k), with d the sum of those gradients. No proximal term is added.
    """
    if f.lam == 0:
        raise ValueError("RDA needs a penalty, lam > 0.")
    d, k = np.zeros(f.p), 0
    for block in blocks:
        for i in block:
            u = f.dot(i, x) if k == 0 else -f.dot(i, d) / (f.lam * k)
            f.add(d, f.slope(i, u), i)
            k += 1
        yield -d / (f.lam * k)


def esg(f: Problem, x: Vector, blocks: Blocks) -> Iterates:
    """Epoch SG: average T projected steps, restart there, double T and halve the step."""
    alpha, T = 1 / f.mu, 2
    start, total, k = x.copy(), np.zeros(f.p), 0
    for block in blocks:
        for i in block:
            k += 1
            total += x
            f.descend(x, alpha, i)
            f.project(x)
            if k == T:
                start, alpha, T = total / T, alpha / 2, 2 * T
                x, total, k = start.copy(), np.zeros(f.p), 0
        yield start


def nosg(f: Problem, x: Vector, blocks: Blocks) -> Iterates:
    """Ghadimi and Lan's nearly optimal SG: Nesterov's three sequences with sampled gradients.

    z takes the steps, x averages z, and the gradient is taken between them, at (1 - w) x + w z.
    """
    L, mu = f.L, f.lam
    z, k = x.copy(), 0
    for block in blocks:
        for i in block:
            k += 1
            theta, gamma = 2 / (k + 1), 4 * L / (k * (k + 1))
            w = theta * ((1 - theta) * mu + gamma) / ((1 - theta**2) * mu + gamma)
            slope = f.slope(i, (1 - w) * f.dot(i, x) + w * f.dot(i, z))
            z *= 1 - theta * mu / (mu + gamma)
            f.add(z, -theta * slope / (mu + gamma), i)
            x = (1 - theta) * x + theta * z
        yield x
