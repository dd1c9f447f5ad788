"""A single L1 fit on wide data begins with a short path."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit

from sagopt import minimize
from sagopt._methods.paths import follower, opening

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
    pull, limit = A.T @ slopes / l1, factors * np.ones(len(x))
    assert result.success and abs(slopes.sum()) < 1e-8
    assert_allclose(pull[x != 0], -(limit * np.sign(x))[x != 0], atol=2e-3)
    assert (np.abs(pull) < limit + 2e-3).all()


def spy_on_penalties(monkeypatch):
    seen, solve = [], follower.Follower.solve
    monkeypatch.setattr(follower.Follower, "solve", lambda f, p: seen.append(p.l1) or solve(f, p))
    return seen


@pytest.mark.parametrize(("share", "stages"), [(1.5, 1), (0.3, 1), (0.02, 2), (3e-4, 4)])
def test_one_pass_reaches_the_optimum_in_even_strides(share, stages, monkeypatch):
    (X, y, top), seen = data(), spy_on_penalties(monkeypatch)
    result = minimize(X, y, l1=share * top, **MODEL)
    assert_optimal(result, X, y, share * top)
    assert result.nit == 1
    assert_allclose(seen, np.geomspace(top, share * top, stages + 1)[1:])


def test_unpenalised_columns_do_not_set_the_first_penalty(monkeypatch):
    (X, y, top), seen = data(), spy_on_penalties(monkeypatch)
    factors = np.resize([0.5, 1.0, 3.0], X.shape[1])
    factors[20] = 0
    result = minimize(X, y, l1=0.05 * top, penalty_factor=factors, **MODEL)
    assert_optimal(result, X, y, 0.05 * top, factors)
    assert len(seen) == 2


@pytest.mark.parametrize(("mean", "longest"), [(7.3, 3), (1.7e5, 60)])
def test_newtons_passes_finish_what_it_gives_up(mean, longest, monkeypatch):
    monkeypatch.setattr(opening, "LONGEST", longest)
    X, y, top = data(mean=mean)
    result = minimize(X, y, l1=0.02 * top, **MODEL)
    assert_optimal(result, X, y, 0.02 * top)
    assert result.nit > 1


def test_it_is_left_out_where_it_would_not_pay_or_was_not_asked_for(monkeypatch):
    (X, y, top), seen = data(), spy_on_penalties(monkeypatch)
    start = minimize(X, y, l1=0.1 * top, method="newton", **MODEL).x
    minimize(X, y, l1=0.09 * top, x0=start, **MODEL)
    words = sparse.random_array((200, 5000), density=0.01, random_state=0, format="csr")
    minimize(words, np.arange(200) % 2, l1=1e-5, **MODEL)
    assert not seen


def test_a_run_cut_after_it_goes_on_exactly(monkeypatch):
    # An intercept that is left short makes the check predict, with other roundings than a pass has.
    monkeypatch.setattr(follower.Secants, "settle", lambda model: None)
    monkeypatch.setattr("sagopt._run.stopping.Stopping.is_due", lambda *_: True)
    monkeypatch.setattr(opening, "FINEST", 1e-2)
    (X, y, top), states = data(), []
    model = {"l1": 0.02 * top, "tol": 1e-11, **MODEL}
    whole = minimize(X, y, callback=lambda so_far: states.append(so_far.state), **model)
    rest = minimize(X, y, state=states[0], **model)
    assert rest.nit == whole.nit - 1 > 0
    assert_array_equal(rest.x, whole.x)
