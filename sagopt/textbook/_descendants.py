"""Two methods that followed SAG. Their directions are right on average, and SAG's is not."""

from __future__ import annotations

import numpy as np

from sagopt.textbook._problem import Blocks, Iterates, Problem, Vector


def saga(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """`sag_scalar`, but the drawn row's change enters the step whole, not divided by n.

    Defazio, Bach and Lacoste-Julien (2014).
    """
    y, d = np.zeros(f.n), np.zeros(f.p)
    for block in blocks:
        for i in block:
            slope = f.slope(i, f.dot(i, x))
            x = (1 - alpha * f.lam) * x - alpha / f.n * d
            f.add(x, -alpha * (slope - y[i]), i)
            f.add(d, slope - y[i], i)
            y[i] = slope
        yield x


def svrg(f: Problem, x: Vector, blocks: Blocks, alpha: float, epoch: float = 1.0) -> Iterates:
    """No table: correct each gradient by its value at a snapshot, renewed every `epoch` n steps.

    A snapshot costs a pass, and a step two evaluations. Johnson and Zhang (2013).
    """
    k = 0
    for block in blocks:
        for i in block:
            if k % max(round(epoch * f.n), 1) == 0:
                snapshot, mean = x, f.full(x)[1]
            x = x - alpha * (f.gradient(i, x) - f.gradient(i, snapshot) + mean)
            k += 1
        yield x
