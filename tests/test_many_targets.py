"""The columns of a regressor's y share work, and each is still fitted and proven on its own."""

import numpy as np
import pytest
import scipy.sparse as sp
from exact_reference import Reference, precise
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from sagopt import _many_targets
from sagopt._design import by_rows
from sagopt._design.matrix import Matrix
from sagopt._solvers import ridges
from sagopt._solvers.prox_newton import ProxNewton
from sagopt.estimators import SAGRegressor, SAGRegressorCV

shapes = pytest.mark.parametrize("shape", [(40, 5), (9, 14)], ids=["tall", "fat"])
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


def data(shape, targets=4):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=shape) * (rng.random(shape) < 0.7) * np.geomspace(0.1, 30, shape[1])
    Y = X @ rng.normal(size=(shape[1], targets)) + 5 * rng.normal(size=(shape[0], targets))
    return X, Y, rng


def spy(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(a) or function(*a, **k))
    return calls


def results_of(X, Y, l2, **arguments):
    defaults = {"loss": "squared", "fit_intercept": True, "sample_weight": None, "offset": None}
    count, arguments = Y.shape[1], defaults | arguments
    each = {"l2": np.broadcast_to(l2, count), "l1": [0] * count, "x0": [None] * count}
    return _many_targets.minimize_targets(X, Y, **each, **arguments, n_threads=1)


def assert_proven(result, X, y, l2, **problem):
    exact = Reference(X, y, "squared", l2=l2, l1=0.0, **{"fit_intercept": True} | problem)
    value = exact.value(precise(np.r_[result.x, result.intercept][:, None]))
    best, null = exact.value(exact.best), exact.value(exact.null)
    assert result.success
    assert float(value - best) <= result.gap <= 1e-8 * float(null - best)
    assert result.fun == pytest.approx(float(value), abs=1e-9 * float(null))


@shapes
@forms
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_ridge_is_proven_without_a_run_of_its_own(shape, form, fit_intercept, monkeypatch):
    X, Y, rng = data(shape)
    X[:, 1] += 1e5 * fit_intercept
    Y = Y * [1e-7, 1, 1, 1e7] + [0, 1e6 * fit_intercept, 0, 0]
    weights, offset = rng.exponential(size=len(X)), rng.normal(size=Y.shape) * Y.std(axis=0)
    weights[3] = 0
    l2s, runs = [0.3, 0.3, 7.1, 0.3], spy(monkeypatch, ProxNewton, "step")
    problem = {"fit_intercept": fit_intercept, "sample_weight": weights}
    for k, result in enumerate(results_of(form(X), Y, l2s, offset=offset, **problem)):
        assert_proven(result, X, Y[:, k], l2s[k], offset=offset[:, k], **problem)
    assert not runs


@shapes
@pytest.mark.parametrize("row", [0, -1], ids=["x", "intercept"])
def test_a_wrong_shared_solution_is_mended(shape, row, monkeypatch):
    X, Y, _ = data(shape)
    measure = ridges.Ridges._measure

    def spoiled(self, design, w):
        if w is not None:
            w[row, 2] += 0.1
        return measure(self, design, w)

    monkeypatch.setattr(ridges.Ridges, "_measure", spoiled)
    runs = spy(monkeypatch, ProxNewton, "step")
    for k, result in enumerate(results_of(X, Y, 0.3)):
        assert_proven(result, X, Y[:, k], 0.3)
    assert runs or row == -1


@pytest.mark.parametrize("shape", [(700, 6), (300, 320)], ids=["tall", "fat"])
@forms
def test_float32_rows_in_several_blocks_give_scikit_learns_model(shape, form, monkeypatch):
    monkeypatch.setattr(by_rows, "BLOCK", 1)
    X, Y, _ = data(shape, 20)
    X, Y[:, 5] = X.astype(np.float32), 0.1
    runs = spy(monkeypatch, ProxNewton, "step")
    ours, theirs = SAGRegressor().fit(form(X), Y), Ridge().fit(X.astype(float), Y)
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-7)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-5)
    assert len(runs) <= 1  # the constant target has no fall to take a share of


@shapes
@pytest.mark.parametrize(
    "options",
    [
        {"l1": 0.4},
        {"loss": "huber", "l2": 1},
        {"bounds": (0, 1)},
        {"method": "point-saga", "l2": 9},
    ],
    ids=str,
)
def test_other_fits_are_those_of_each_column_alone(shape, options):
    X, Y, rng = data(shape, 2)
    model, offset = SAGRegressor(**options, tol=1e-12, random_state=0), rng.normal(size=Y.shape)
    alone = [model.fit(X, Y[:, k], offset=offset[:, k]).coef_ for k in range(2)]
    assert_allclose(model.fit(X, Y, offset=offset).coef_, alone, atol=1e-5)


def test_lassos_share_one_check_of_x_and_one_hessian(monkeypatch):
    X, Y, _ = data((40, 5))
    scans, grams = spy(monkeypatch, Matrix, "scan"), spy(monkeypatch, Matrix, "gram")
    SAGRegressor(l1=0.1, method="newton").fit(X, Y)
    assert [sum(rows.p == 5 for rows, *_ in calls) for calls in (scans, grams)] == [1, 1]


def test_a_callback_sees_the_passes_of_every_target():
    X, Y, _ = data((40, 5))
    seen = []
    SAGRegressor(callback=lambda so_far: seen.append(so_far.nit)).fit(X, Y)
    assert seen.count(1) == 4


@shapes
@pytest.mark.parametrize("l1", [0, 0.2])
def test_a_search_scores_the_sum_of_its_targets(shape, l1, monkeypatch):
    X, Y, _ = data(shape, 2)
    search = SAGRegressorCV(l2=[0.5, 20, 3], l1=l1, cv=2, tol=1e-12)
    apart = sum(search.fit(X, y).scores_ for y in Y.T)
    paths = spy(monkeypatch, _many_targets, "follow_path")
    assert_allclose(search.fit(X, Y).scores_, apart, rtol=1e-4)
    assert len(paths) == (4 if l1 else 0)


def test_constant_targets_converge_whichever_way_their_means_round():
    X, levels = data((300, 5))[0], np.array([0.1, 0.7, 3.3, 1e6 / 3, 0])
    for result, level in zip(results_of(X, np.tile(levels, (300, 1)), 0.01), levels, strict=True):
        assert result.success
        assert_allclose(X @ result.x + result.intercept, level, rtol=1e-14)
