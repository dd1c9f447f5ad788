"""The methods that the paper discusses as related work."""

from __future__ import annotations

import math

import numpy as np

from sagopt.textbook._problem import Blocks, Iterates, Problem, Vector


def momentum(f: Problem, x: Vector, blocks: Blocks, alpha: float, beta: float = 0.9) -> Iterates:
    """SG with momentum, which weights all past gradients geometrically."""
    previous = x
    for block in blocks:
        for i in block:
            previous, x = x, x - alpha * f.gradient(i, x) + beta * (x - previous)
        yield x


def gradient_averaging(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """Step along the mean of all past gradients, however stale."""
    d, k = np.zeros(f.p), 0
    for block in blocks:
        for i in block:
            k += 1
            d += f.gradient(i, x)
            x -= alpha / k * d
        yield x


def kesten(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """Kesten's accelerated SG: the step alpha/t falls only when successive gradients disagree."""
    gradient, t = np.zeros(f.p), 1
    for block in blocks:
        for i in block:
            previous, gradient = gradient, f.gradient(i, x)
            if gradient @ previous < 0:
                t += 1
            x -= alpha / t * gradient
        yield x


def growing_batch(
    f: Problem, x: Vector, rng: np.random.Generator, alpha: float, growth: float = 1.1
) -> Iterates:
    """A hybrid that starts as SG and becomes FG, as its batch grows geometrically."""
    size = 1
    while True:
        batch = rng.choice(f.n, size, replace=False)
        x = x - alpha * sum(f.gradient(i, x) for i in batch) / size
        size = min(math.ceil(growth * size), f.n)
        yield x
