"""The optimum that curves are measured against, from a method that is not in the contest."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from sagopt.textbook import Problem
from sagopt.textbook._problem import Vector


def optimum(f: Problem) -> tuple[float, float]:
    """The least value of g by Newton's method, and a proven bound on its error."""
    x = np.zeros(f.p)
    value, gradient = f.full(x)
    for _ in range(100):
        if gradient @ gradient / (2 * f.mu) < 1e-18:
            break
        direction, t = _newton_direction(f, x, gradient), 1.0
        while f.value(x - t * direction) > value - t * (gradient @ direction) / 4 + 1e-15:
            t /= 2
        x -= t * direction
        value, gradient = f.full(x)
    return value, float(gradient @ gradient / (2 * f.mu))


def _newton_direction(f: Problem, x: Vector, gradient: Vector) -> Vector:
    h = f.loss.second_derivative(f.A @ x, f.y) / f.n
    if not f.sparse and f.p <= 1000:
        return np.linalg.solve((f.A.T * h) @ f.A + f.lam * np.eye(f.p), gradient)
    hessian = LinearOperator((f.p, f.p), lambda v: f.A.T @ (h * (f.A @ v)) + f.lam * v, dtype=float)
    return cg(hessian, gradient, rtol=1e-3, maxiter=1000)[0]
