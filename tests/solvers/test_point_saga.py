"""How Point-SAGA steers its step, and what it keeps when a pass blows up."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_problems import random_problem

from sagopt import minimize
from sagopt._solvers.point_saga import PointSaga


def spoil_a_pass(monkeypatch, number):
    review = PointSaga._review

    def spoiled(solver, state, before):
        if state.passes + 1 != number:
            return review(solver, state, before)
        state.w[:] = 1e30
        return np.inf, 0.0

    monkeypatch.setattr(PointSaga, "_review", spoiled)


@pytest.mark.parametrize("method", ["point-saga", "auto"])
def test_a_pass_that_blows_up_loses_only_itself(method, monkeypatch):
    problem, seen = random_problem("logistic", 300, 40, l2=0.03, intercept=True), []
    monkeypatch.setattr("sagopt._solvers.costs.point_saga_passes", lambda *_: 0.1)
    spoil_a_pass(monkeypatch, 4)
    result = problem.fit(method=method, callback=lambda so_far: seen.append(so_far.x))
    assert seen[2].any()
    assert_allclose(seen[3], seen[2])
    assert result.success and problem.error(result) <= 1e-8 * problem.drop
    assert result.method == ("newton" if method == "auto" else method)


def test_a_point_worse_than_the_null_model_is_not_kept(monkeypatch):
    problem, seen = random_problem("logistic", 300, 40, l2=0.03, intercept=True), []
    spoil_a_pass(monkeypatch, 1)
    start = np.full(40, 50.0)
    result = problem.fit(method="point-saga", x0=start, callback=lambda r: seen.append(r.x))
    assert result.success and not seen[0].any()


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_under_l1_the_step_does_not_run_away(loss):
    problem = random_problem(loss, 30, 80, density=0.2, l1=0.02, intercept=True)
    assert problem.fit(method="point-saga", max_passes=500, tol=1e-10).success


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_an_intercept_that_the_columns_can_imitate_costs_few_passes(loss):
    rng = np.random.default_rng(0)
    X = np.eye(5)[rng.integers(5, size=(2000, 40))].reshape(2000, -1)  # each factor adds up to 1
    y = (X @ rng.normal(size=(200, 3)) / 3 + rng.gumbel(size=(2000, 3))).argmax(axis=1)
    fit = partial(minimize, X, y > 0 if loss == "logistic" else y, loss, method="point-saga", rng=0)
    without, with_one = fit(), fit(fit_intercept=True)
    assert with_one.success and with_one.nit <= 4 * without.nit
