"""Least-squares solutions that are proven together get the certificates they would get alone."""

import numpy as np
import pytest
from exact_reference import Reference, precise

from sagopt import minimize
from sagopt._input.problem import check_problem
from sagopt._problem.certificate import certify
from sagopt._problem.objective import Sweep
from sagopt._problem.residuals import Residuals
from sagopt._problem.together import prove_together
from sagopt._workers import Workers

L2S, L1S = np.array([0.3, 0.0, 1e-3, 0.0, 7.1]), np.array([0.0, 0.2, 0.2, 1e-3, 0.0])


def solutions(error=0.0, scale=1.0, level=0.0):
    """A problem, and a point for each penalty whose x is wrong by this share."""
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=(60, 7)) + 3.3
    y = 41.7 + X @ rng.normal(size=7) + rng.normal(size=60)
    X[:, 0] *= scale
    model = {"fit_intercept": True, "sample_weight": rng.uniform(0.1, 2, 60), "offset": None}
    w = np.zeros((8, len(L2S)))
    for k, (l2, l1) in enumerate(zip(L2S, L1S, strict=True)):
        w[:-1, k] = minimize(X, y, "squared", l2=l2, l1=l1, tol=1e-12, **model).x * (1 + error)
    y += level
    problem = check_problem(X, y, "squared", l2=0.0, l1=0.0, workers=Workers(1), **model)
    residuals = Residuals(problem, y[:, None])
    w[-1] = -residuals.means[:, 0] @ w[:-1]
    return problem, w, residuals.settle(w), (X, y, model)


def together(problem, w, measures, tol):
    return prove_together(problem, w, measures, L2S, L1S, problem.null_value, tol)


@pytest.mark.parametrize("error", [0.0, 1e-8])
@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_the_numbers_are_those_of_the_certificate(error, scale):
    problem, w, measures, _ = solutions(error, scale)
    for k, proven in enumerate(together(problem, w, measures, 0.1)):
        pull, slope, value, size = (a[..., k] for a in measures)
        point, gradient = w[:, k, None], np.append(pull, slope)[:, None]
        sweep = Sweep(point, float(value), gradient, float(size), gradient[:-1])
        own = problem.with_penalty(problem.given.under(L2S[k], L1S[k]))
        alone = certify(own, point, 0.1, known=sweep)
        expected = alone.fun, alone.gap, alone.target, alone.blur
        assert proven == pytest.approx(expected, rel=1e-9, abs=0)


def test_each_gap_covers_its_own_error_and_is_held_to_its_own_target():
    problem, w, measures, (X, y, model) = solutions(1e-5)
    proofs = together(problem, w, measures, 0.9)
    for k, proven in enumerate(proofs):
        exact = Reference(X, y, "squared", l2=L2S[k], l1=L1S[k], **model)
        assert 0 < float(exact.value(precise(w[:, k, None])) - exact.value(exact.best)) < proven.gap
    needs = np.array([0.9 * one.gap / one.target for one in proofs])
    tol = np.sort(needs)[1:3].mean()
    assert [one is not None for one in together(problem, w, measures, tol)] == list(needs < tol)


def test_an_intercept_that_is_not_the_best_is_left_to_the_certificate():
    problem, w, measures, _ = solutions()
    measures.slopes[1] = 1e-6
    assert [one is None for one in together(problem, w, measures, 0.1)] == [0, 1, 0, 0, 0]


def test_predictions_that_rounding_blurs_are_left_to_the_certificate():
    problem, w, measures, _ = solutions(level=1e12)
    assert all(together(problem, w, measures, 0.1))
    assert not any(together(problem, w, measures, 1e-6))


def test_a_huge_column_with_a_tiny_coefficient_blurs_nothing():
    problem, w, measures, _ = solutions()
    problem.row_size = 1e24  # as if it had one; the columns' own sizes then have to be consulted
    proofs = together(problem, w, measures._replace(sizes=0 * measures.sizes), 1e-6)
    assert all(one is not None and one.blur < 1e-25 for one in proofs)
