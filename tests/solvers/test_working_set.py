"""An L1 fit on wide data solves the whole problem on a few columns before it reads X again."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from sagopt import minimize

MODEL = {"l2": 0, "fit_intercept": True, "n_threads": 1}


def data(n=60, p=900, mean=7.3):
    """Correlated columns of odd scales, and the least l1 that leaves them all out."""
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * rng.uniform(0.3, 3, p)
    y = X[:, :8] @ rng.normal(size=8) + rng.normal(size=n) > 1
    return X + mean, y, np.abs(X.T @ (y - y.mean())).max() / n


def assert_optimal(result, X, y, l1, factors=1.0):
    A, x = X - X.mean(axis=0), result.x
    slopes = (expit(X @ x + result.intercept) - y) / len(y)
    ratios, limit = A.T @ slopes / l1, factors * np.ones(len(x))
    assert result.success and abs(slopes.sum()) < 1e-8
    assert_allclose(ratios[x != 0], -(limit * np.sign(x))[x != 0], atol=2e-3)
    assert (np.abs(ratios) < limit + 2e-3).all()


@pytest.mark.parametrize("mean", [7.3, 1.7e5])
@pytest.mark.parametrize("fraction", [1.5, 0.3, 0.02, 3e-4])
def test_a_few_working_sets_reach_the_optimum(fraction, mean):
    X, y, top = data(mean=mean)
    result = minimize(X, y, l1=fraction * top, **MODEL)
    assert_optimal(result, X, y, fraction * top)
    assert result.nit <= 7


def test_unpenalised_columns_are_always_in_the_set():
    X, y, top = data()
    factors = np.resize([0.5, 1.0, 3.0], X.shape[1])
    factors[20] = 0
    result = minimize(X, y, l1=0.05 * top, penalty_factor=factors, **MODEL)
    assert_optimal(result, X, y, 0.05 * top, factors)


@pytest.mark.parametrize("options", [{"l1": 0.01}, {"bounds": (0.001, None), "l2": None}], ids=str)
def test_checks_between_the_steps_do_not_change_a_resumed_run(options, monkeypatch):
    monkeypatch.setattr("sagopt._run.stopping.Stopping.is_due", lambda *_: True)
    (X, y, _), states = data(), []
    model = MODEL | options | {"tol": 1e-11, "method": "newton"}
    whole = minimize(X, y, callback=lambda so_far: states.append(so_far.state), **model)
    rest = minimize(X, y, state=states[0], **model)
    assert rest.nit == whole.nit - 1 > 0
    assert_array_equal(rest.x, whole.x)
