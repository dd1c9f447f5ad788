"""One step of Point-SAGA solves delta = derivative(u - T delta) - stored, to about 5%."""

import numpy as np
import pytest
from inside import posed
from scipy.optimize import brentq
from scipy.special import expit

from sagopt._kernels import core

LOSSES = {  # the targets, and the derivative for the first
    "logistic": ([1.0, -1.0], lambda u: -expit(-u)),
    "poisson": ([3.0, 0.0], lambda u: np.exp(min(u, 700)) - 3),
    "squared": ([0.7, 2.0], lambda u: u - 0.7),
    "squared_hinge": ([1.0, -1.0], lambda u: min(u - 1, 0)),
}


def step(problem, u, stored, T, guess):
    """delta for the first row, and the curvature that the step leaves it."""
    X = problem.risk.rows.matrix
    iterate = core.Lazy(X.kernel, 1, 0.0)
    iterate.load(np.array([[u], [0.0]]), np.zeros((2, 1)), 0.0, X.pool.run)
    table, curvatures, ones = np.full((2, 1), stored), np.full(2, guess), np.ones(2)
    arrays = np.zeros(1, np.int64), table, curvatures
    settings = {"step": T, "norms": ones, "q": ones}
    core.implicit_steps(problem.risk.datafit.kernel, iterate, *arrays, **settings)
    return table[0, 0] - stored, curvatures[0]


@pytest.mark.parametrize("weight", [1.0, 0.13])
@pytest.mark.parametrize("loss", LOSSES)
def test_short_and_long_moves_solve_the_equation(loss, weight):
    (y, derivative), rng = LOSSES[loss], np.random.default_rng(0)
    weights = None if weight == 1 else [weight, 2 - weight]
    problem = posed(np.ones((2, 1)), y, loss, sample_weight=weights)

    def residual(delta, u, stored, T):
        return weight * derivative(u - T * delta) - stored - delta

    for _ in range(400):
        u, T = rng.normal(0, 3), 10 ** rng.uniform(-2, 3)
        stored = weight * derivative(u + rng.normal() * 10 ** rng.uniform(-4, 0.5))
        delta, curvature = step(problem, u, stored, T, weight * rng.choice([0, 0.1, 1]))
        exact = brentq(residual, -1e6, 1e6, (u, stored, T), xtol=1e-18, maxiter=2000)
        if (
            loss == "squared_hinge" and u < 1 < u - T * delta
        ):  # past a kink only the residual is small
            assert abs(residual(delta, u, stored, T)) <= 0.08 * abs(residual(0, u, stored, T))
        else:
            assert delta == pytest.approx(exact, rel=0.08, abs=1e-15)
        if loss in ("logistic", "poisson") and abs(T * exact) < 1e-3:
            second = weight * (derivative(u + 1e-5) - derivative(u - 1e-5)) / 2e-5
            assert curvature >= 0.99 * second
