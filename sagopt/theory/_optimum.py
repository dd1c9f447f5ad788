"""The minimiser to working precision, by a method that shares nothing with the solvers."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, cg

from sagopt._arrays import Array
from sagopt.theory._matrix import Matrix

_MAX_STEPS = 500
_POLISHING_STEPS = 3
_NARROW = 500  # columns; up to here, forming the Hessian of dense rows is quicker than CG


def find_optimum(
    A: Matrix, derivative: Callable[[Array], Array], l2: float, curvatures: tuple[float, float]
) -> Array:
    """Newton's method from the loss's first derivative alone.

    `derivative` maps the n predictions to the n derivatives, whose slopes lie within `curvatures`.
    SciPy's minimisers do not serve: a loss need not have values, and comparing values places x*
    only to the square root of the rounding error.
    """
    n, p = A.shape
    magnitudes = abs(A)
    x = np.zeros(p)
    polished = 0
    for _ in range(_MAX_STEPS):
        u = A @ x
        slopes = derivative(u)
        gradient = A.T @ slopes / n + l2 * x
        # Narrow where the slope is small: a hinge's optimum lies just beside its corner.
        width = 1e-3 * np.abs(slopes) / curvatures[1] + 1e-12 * np.abs(u) + 1e-300
        h = np.clip((derivative(u + width) - derivative(u - width)) / (2 * width), *curvatures)
        # The size of what is summed into each entry of the gradient, and so of its rounding error.
        scale = magnitudes.T @ (np.abs(slopes) + h * (1 + magnitudes @ np.abs(x))) / n
        if np.all(np.abs(gradient) <= 1e-12 * (scale + l2 * np.abs(x))):
            if polished == _POLISHING_STEPS or not gradient.any():
                return x
            polished += 1
        direction = _newton_direction(A, h / n, l2, gradient)
        x = x + _step_length(A, derivative, l2, x, direction) * direction
    raise RuntimeError(
        f"x* was not found in {_MAX_STEPS} Newton steps. Either the loss is not smooth and convex, "
        "or the problem is too ill-conditioned: raise l2 or rescale the columns."
    )


def _newton_direction(A: Matrix, weights: Array, l2: float, gradient: Array) -> Array:
    if isinstance(A, np.ndarray) and A.shape[1] <= min(_NARROW, len(A)):
        matrix = (A.T * weights) @ A + l2 * np.eye(gradient.size)
        # A penalty that is lost in rounding would leave repeated columns singular.
        unit = np.diag(matrix) ** -0.5
        scaled = unit[:, None] * matrix * unit + 1e-14 * np.eye(gradient.size)
        return unit * np.linalg.solve(scaled, -unit * gradient)
    shape = (gradient.size, gradient.size)
    hessian = LinearOperator(shape, lambda v: A.T @ (weights * (A @ v)) + l2 * v, dtype=float)
    jacobi = sparse.diags_array(1 / ((A * A).T @ weights + l2))
    # Every CG iterate descends, so an unfinished solve is still usable.
    return cg(hessian, -gradient, rtol=1e-6, maxiter=1000, M=jacobi)[0]


def _step_length(
    A: Matrix, derivative: Callable[[Array], Array], l2: float, x: Array, direction: Array
) -> float:
    """The minimiser of the objective along `direction`, within [0, 1]."""
    u, v = A @ x, A @ direction

    def slope(t: float) -> float:
        return derivative(u + t * v) @ v / u.size + l2 * (x + t * direction) @ direction

    if slope(1.0) <= 0 or slope(0.0) >= 0:  # The second happens only at rounding level.
        return 1.0
    return brentq(slope, 0.0, 1.0, xtol=1e-300, rtol=1e-6, disp=False)
