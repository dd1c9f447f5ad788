"""SAG in five steps, each adding one idea to the one before, and its cyclic twin IAG.

y is the table of stored gradients, d their sum, and m the number of rows seen so far.
"""

from __future__ import annotations

import numpy as np

from sagopt.textbook._problem import Blocks, Iterates, Problem, Vector


def sag_table(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """Step 1: keep each term's last gradient, penalty included, and step along their mean.

    This is the iteration that the paper's propositions analyse. The table takes O(np) memory.
    """
    y, d = np.zeros((f.n, f.p)), np.zeros(f.p)
    for block in blocks:
        for i in block:
            d -= y[i]
            y[i] = f.gradient(i, x)
            d += y[i]
            x -= alpha / f.n * d
        yield x


def sag_scalar(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """Step 2: the gradient of a row's loss is a multiple of a_i, so keep only the multiple.

    The penalty's gradient is no such multiple. It leaves the table and is applied exactly.
    """
    y, d = np.zeros(f.n), np.zeros(f.p)
    for block in blocks:
        for i in block:
            slope = f.slope(i, f.dot(i, x))
            f.add(d, slope - y[i], i)
            y[i] = slope
            x = (1 - alpha * f.lam) * x - alpha / f.n * d
        yield x


def sag_reweighted(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """Step 3: divide by the m rows seen so far, so that the table's zeros do not slow the start."""
    y, d = np.zeros(f.n), np.zeros(f.p)
    seen, m = np.zeros(f.n, np.bool_), 0
    for block in blocks:
        for i in block:
            if not seen[i]:
                seen[i], m = True, m + 1
            slope = f.slope(i, f.dot(i, x))
            f.add(d, slope - y[i], i)
            y[i] = slope
            x = (1 - alpha * f.lam) * x - alpha / m * d
        yield x


def sag_lazy(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """Step 4: hold x as kappa (z - s d), so that a step costs only the row's non-zeros."""
    y, d = np.zeros(f.n), np.zeros(f.p)
    seen, m = np.zeros(f.n, np.bool_), 0
    z, kappa, s = x, 1.0, 0.0
    for block in blocks:
        for i in block:
            if not seen[i]:
                seen[i], m = True, m + 1
            slope = f.slope(i, kappa * (f.dot(i, z) - s * f.dot(i, d)))
            f.add(d, slope - y[i], i)
            f.add(z, s * (slope - y[i]), i)  # so that the change in d leaves x where it was
            y[i] = slope
            kappa *= 1 - alpha * f.lam
            if abs(kappa) < 1e-9:  # too small to divide by
                z, kappa, s = kappa * (z - s * d), 1.0, 0.0
            s += alpha / (m * kappa)
        yield kappa * (z - s * d)


def sag_line_search(f: Problem, x: Vector, blocks: Blocks, L: float = 1.0) -> Iterates:
    """Step 5, the paper's SAG-LS: estimate the loss's L on the way and step by 2/(L + n lam)."""
    y, d = np.zeros(f.n), np.zeros(f.p)
    seen, m = np.zeros(f.n, np.bool_), 0
    z, kappa, s = x, 1.0, 0.0
    for block in blocks:
        for i in block:
            if not seen[i]:
                seen[i], m = True, m + 1
            u = kappa * (f.dot(i, z) - s * f.dot(i, d))
            slope = f.slope(i, u)
            f.add(d, slope - y[i], i)
            f.add(z, s * (slope - y[i]), i)
            y[i] = slope

            # A step of 1/L along the row's gradient moves its prediction by -shift/L.
            shift = slope * f.norms2[i]
            if slope * shift > 1e-8:
                while f.row_loss(i, u - shift / L) > f.row_loss(i, u) - slope * shift / (2 * L):
                    L *= 2
            alpha = 2 / (L + f.n * f.lam)
            L *= 2 ** (-1 / f.n)

            kappa *= 1 - alpha * f.lam
            if abs(kappa) < 1e-9:
                z, kappa, s = kappa * (z - s * d), 1.0, 0.0
            s += alpha / (m * kappa)
        yield kappa * (z - s * d)


def iag(f: Problem, x: Vector, blocks: Blocks, alpha: float) -> Iterates:
    """Incremental aggregated gradient: `sag_lazy` on rows 0, 1, ..., n - 1, 0, 1, ..."""
    return sag_lazy(f, x, cyclic(blocks, f.n), alpha)


def cyclic(blocks: Blocks, n: int) -> Blocks:
    """Blocks of the same lengths that take the rows in turn."""
    ends = np.cumsum([len(block) for block in blocks])
    return np.split(np.arange(ends[-1]) % n, ends[:-1])
