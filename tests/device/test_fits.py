"""Fits of an X that lives on a device."""

import pickle
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from devices import every_device, strict
from embeddings import Softmax, embeddings
from loss_formulas import FORMULAS
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import random_problem

import sagopt
from sagopt._device import device, matrix, risk
from sagopt._device.check import check_matrix
from sagopt._threads.pool import Pool
from sagopt.estimators import SAGClassifier, SAGRegressor


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(matrix, "FEWEST", 1)
    monkeypatch.setattr(matrix, "CHUNKS", 3)


@pytest.fixture
def many_coefficients(monkeypatch):
    monkeypatch.setattr(risk.DeviceRisk, "has_hessian", False)


@every_device
@pytest.mark.parametrize("loss", FORMULAS)
@pytest.mark.parametrize("method", ["newton", "l-bfgs"])
@pytest.mark.parametrize("l1", [0, 0.01])
def test_every_loss_reaches_the_optimum(put, loss, method, l1, monkeypatch):
    monkeypatch.setattr(risk.DeviceRisk, "has_hessian", method == "newton")
    problem = random_problem(loss, l2=0.01, l1=l1, intercept=True, weighted=True, offset=True)
    result = problem.fit(put(problem.X.astype(np.float32)))
    assert result.success and result.method == method and type(result.x) is np.ndarray
    assert problem.error(result) <= result.gap + 1e-14


@every_device
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("soft", [False, True])
def test_a_probe_is_proven_to_more_digits_than_float32_has(put, fit_intercept, soft):
    X, y = embeddings(900, 60, 40)
    y = 0.9 * np.eye(40)[y] + 0.1 / 40 if soft else y
    model = {"l2": 1e-3, "fit_intercept": fit_intercept}
    result = sagopt.minimize(put(X), put(y), "multinomial", tol=1e-14, **model)
    assert result.method == "l-bfgs" and result.gap < 1e-13
    Softmax(X, y, **model).check(result)


def test_the_preconditioner_undoes_any_mixing_of_the_columns(many_coefficients):
    X, y = embeddings(2000, 24, 5)
    mixing = np.random.default_rng(0).normal(size=(24, 24)) * np.logspace(-3, 3, 24)
    plain, mixed = (
        sagopt.minimize(
            strict(A), y, "multinomial", l2=1e-24, fit_intercept=True, tol=0, max_passes=25
        )
        for A in (X.astype(float), X @ mixing + 1e4)
    )
    assert mixed.fun == pytest.approx(plain.fun, abs=1e-5)


def test_products_of_ten_bits_as_in_tf32_do_not_reach_the_proof(many_coefficients, monkeypatch):
    def put(self, array, dtype=None):
        if dtype is not None and dtype == self.xp.float32:
            array = (np.asarray(array, np.float32).view(np.uint32) & 0xFFFFE000).view(np.float32)
        return exact(self, array, dtype)

    exact, (X, y) = device.Device.put, embeddings()
    monkeypatch.setattr(device.Device, "put", put)
    result = sagopt.minimize(strict(X), y, "multinomial", l2=1e-3, fit_intercept=True)
    Softmax(X, y, 1e-3).check(result)
    assert result.nit < 80


@every_device
def test_cancelling_terms_are_summed_exactly(put):
    rng = np.random.default_rng(0)
    X, w = 1e9 / 7 + rng.normal(size=(5, 4)), np.array([[1 / 3, 0.1, -1 / 3, -0.1, 0.25]]).T
    exact = [
        sum(Fraction(a) * Fraction(x) for a, x in zip([*row, 1], w[:, 0], strict=True)) for row in X
    ]
    assert_allclose(
        check_matrix(put(X), Pool(1)).times_exactly(w)[:, 0], np.array(exact, float), 3e-16
    )


@every_device
@pytest.mark.parametrize("loss", ["poisson", "multinomial"])
def test_a_path_is_the_one_in_host_memory(put, loss, many_coefficients):
    problem, penalties = random_problem(loss, 60), {"l2": [1, 0.1, 0.03, 0.01], "tol": 1e-13}
    paths = (
        sagopt.minimize_path(X, problem.y, loss, fit_intercept=True, **penalties)
        for X in (put(problem.X.astype(np.float32)), problem.X)
    )
    for one, other in zip(*paths, strict=True):
        assert one.success
        assert_allclose(one.x, other.x, atol=1e-5)


@every_device
def test_a_state_resumes_exactly_and_goes_on_in_host_memory(put, many_coefficients, tmp_path):
    X, y = embeddings()
    options = {"loss": "multinomial", "l2": 1e-3, "fit_intercept": True}
    whole = sagopt.minimize(put(X), y, tol=0, max_passes=9, **options)
    sagopt.minimize(put(X), y, tol=0, max_passes=5, **options).state.save(tmp_path / "state")
    state = sagopt.State.load(tmp_path / "state")
    rest = sagopt.minimize(put(X), y, tol=0, max_passes=4, state=state, **options)
    assert_array_equal(rest.x, whole.x)
    Softmax(X, y, 1e-3).check(sagopt.minimize(X, y, state=state, **options))
    X[7, 3] += 0.01
    with pytest.raises(ValueError, match="differs in X"):
        sagopt.minimize(put(X), y, state=state, **options)


@every_device
@pytest.mark.parametrize("kind", [SAGClassifier, SAGRegressor])
def test_an_estimator_is_the_one_in_host_memory(put, kind):
    X, y = embeddings(200, 6, 3)
    y, weights = y if kind is SAGClassifier else np.c_[y, X[:, 0]], 1 + X[:, 1] ** 2
    model = kind(tol=1e-13).fit(put(X), put(y), sample_weight=put(weights))
    plain = kind(tol=1e-13).fit(X, y, sample_weight=weights)
    assert b"array_api" not in pickle.dumps(model)
    assert_allclose(model.coef_, plain.coef_, atol=1e-5)
    assert_allclose(model.predict(put(X)), plain.predict(X), atol=1e-5)
    assert model.score(put(X), put(y), put(weights)) == pytest.approx(plain.score(X, y, weights))


@pytest.mark.parametrize(("loss", "K"), [("logistic", 2), ("multinomial", 60)])
def test_memory_beside_x_is_a_part_of_it(loss, K, monkeypatch):
    monkeypatch.undo()
    X, y = embeddings(60_000, 64, K)
    there = strict(X)
    sagopt.minimize(strict(X[:300]), y[:300], loss, tol=0, max_passes=1)  # so that all is imported
    tracemalloc.start()
    sagopt.minimize(there, y, loss, fit_intercept=True, tol=0, max_passes=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.9 * X.nbytes  # X in float64 is twice that, and so are the predictions
