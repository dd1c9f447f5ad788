"""Paths of least squares, which are solved on a Gram matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sagopt import minimize, minimize_path
from sagopt._linalg.quadratic import Quadratic

SHAPES = {"tall": (300, 12), "wide": (40, 900)}
shapes = pytest.mark.parametrize("shape", SHAPES)


def data(shape, mean=7.3):
    """Correlated columns of odd scales, one of them constant and one repeated."""
    (n, p), rng = SHAPES[shape], np.random.default_rng(0)
    X = (rng.normal(size=(n, p)) + rng.normal(size=(n, 1))) * rng.uniform(0.3, 3, p)
    y = 41.7 + X[:, :8] @ rng.normal(size=8) + rng.normal(size=n)
    X[:, -1], X[:, -2] = 0.1, X[:, 0]
    return X + mean, y, rng.uniform(0.1, 2, n)


def objective(X, y, weights, x, b, l2, l1):
    loss = np.average((X @ x + b - y) ** 2, weights=weights) / 2
    return loss + l2 / 2 * x @ x + l1 * np.abs(x).sum()


@shapes
@pytest.mark.parametrize("ridge", [0.0, 0.2])
@pytest.mark.parametrize(("intercept", "mean"), [(False, 0.0), (True, 7.3), (True, 1.7e5)])
def test_every_point_meets_the_conditions_of_optimality(shape, ridge, intercept, mean):
    X, y, weights = data(shape, mean)
    offset, l1s = np.linspace(-1, 1, len(y)), np.geomspace(5, 0.02, 25)
    options = {"fit_intercept": intercept, "sample_weight": weights, "offset": offset}
    path = minimize_path(X, y, "squared", l1=l1s, l2=ridge * l1s, **options)
    A, b = X - mean, y - offset
    for result in path:
        x, l2, l1, level = result.x, result.l2, result.l1, result.intercept + mean * result.x.sum()
        slopes = weights * (A @ x + level - b) / weights.sum()
        ratios = (A.T @ slopes + l2 * x) / l1
        assert_allclose(ratios[x != 0], -np.sign(x[x != 0]), atol=1e-6)
        assert np.abs(ratios).max() < 1 + 1e-6 and abs(slopes.sum()) * intercept < 1e-8
        assert result.fun == pytest.approx(objective(A, b, weights, x, level, l2, l1), rel=1e-9)
        assert result.success


@shapes
@pytest.mark.parametrize("option", ["factors", "unpenalised", "bounds"])
def test_factors_and_bounds_give_the_single_fits(shape, option):
    X, y, _ = data(shape)
    factors = np.resize([0.5, 1.0, 3.0], X.shape[1])
    factors[[1, 5]] *= option != "unpenalised"
    options = {"bounds": (-0.2, 1.0)} if option == "bounds" else {"penalty_factor": factors}
    options |= {"l2": 0, "fit_intercept": True, "tol": 1e-10}
    path = minimize_path(X, y, "squared", l1=np.geomspace(2, 0.05, 14), **options)
    for result in path:
        alone = minimize(X, y, "squared", l1=result.l1, **options)
        assert result.success and result.fun == pytest.approx(alone.fun, rel=1e-9)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("noise", [1.0, 1e-7], ids=["from the Hessian", "from the rows"])
def test_a_ridge_path_has_the_closed_form(form, noise):
    X, _, _ = data("tall")
    y = X[:, :3] @ [1.1, -2.3, 0.7] + noise * np.random.default_rng(1).normal(size=len(X))
    A, b = X - X.mean(axis=0), y - y.mean()
    for result in minimize_path(form(X), y, "squared", l2=[1, 1e-3, 1e-6], fit_intercept=True):
        x = np.linalg.solve(A.T @ A / len(y) + result.l2 * np.eye(12), A.T @ b / len(y))
        assert_allclose(result.x, x, atol=1e-6)
        assert result.fun == pytest.approx(objective(A, b, None, x, 0, result.l2, 0), rel=1e-8)


def test_the_path_goes_on_by_other_means_once_the_gram_matrix_is_too_large(monkeypatch):
    X, y, _ = data("wide")
    options = {"l1": np.geomspace(5, 0.02, 25), "l2": 0, "fit_intercept": True}
    whole = minimize_path(X, y, "squared", **options)
    monkeypatch.setattr("sagopt._solvers.costs.LARGEST_HESSIAN", 50)
    cut = minimize_path(X, y, "squared", **options)
    assert_allclose([r.fun for r in cut], [r.fun for r in whole], rtol=1e-7)


@shapes
def test_a_wrong_solution_is_not_accepted(shape, monkeypatch):
    X, y, _ = data(shape)
    options = {"l1": np.geomspace(1, 0.1, 5), "l2": 0, "fit_intercept": True}
    right, solve = minimize_path(X, y, "squared", **options), Quadratic.minimize
    monkeypatch.setattr(Quadratic, "minimize", lambda *given: (1.01 * solve(*given)[0], False))
    mended = minimize_path(X, y, "squared", **options)
    assert any((one.x != other.x).any() for one, other in zip(mended, right, strict=True))
    assert_allclose([r.fun for r in mended], [r.fun for r in right], rtol=1e-7)


def test_a_tall_path_reads_the_rows_only_for_the_null_model():
    X, y, _ = data("tall")
    path = minimize_path(X, y, "squared", l1=np.geomspace(5, 0.02, 25), l2=0, fit_intercept=True)
    assert all(result.success for result in path) and sum(r.n_passes for r in path) == 1


@shapes
def test_a_points_state_continues_and_a_callback_sees_every_point(shape):
    X, y, _ = data(shape)
    seen, options = [], {"l2": 0, "fit_intercept": True}
    last = minimize_path(X, y, "squared", l1=[1, 0.3], **options)[-1]
    again = minimize(X, y, "squared", l1=0.3, state=last.state, **options)
    assert again.nit == 1 and again.fun == pytest.approx(last.fun, rel=1e-12)
    watched = minimize_path(X, y, "squared", l1=[1, 0.3], callback=seen.append, **options)
    assert len(seen) == sum(result.nit for result in watched)
