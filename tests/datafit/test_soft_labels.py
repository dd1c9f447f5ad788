"""The multinomial loss on an (n, K) array of class probabilities."""

import numpy as np
import pandas as pd
import pytest
from embeddings import Softmax, embeddings
from fit_routes import every_route, fit
from numpy.testing import assert_allclose
from scipy.special import softmax

import sagopt
from sagopt import Status

X, y = embeddings(240, 16, 6)
RNG = np.random.default_rng(0)
TEACHER = softmax(2 * np.eye(6)[y] + RNG.normal(size=(240, 6)), axis=1)
MODEL = {
    "l2": 0.01,
    "sample_weight": RNG.integers(0, 4, 240) / 3,
    "offset": RNG.normal(size=(240, 6)),
}


@every_route
@pytest.mark.parametrize("l2", [0.01, 0.0])
def test_every_route_reaches_the_optimum(route, l2):
    model = MODEL | {"l2": l2}
    result = fit(route, X, TEACHER, "multinomial", **model)
    Softmax(X, TEACHER, **model).check(result)
    assert result.classes.tolist() == list(range(6))


@pytest.mark.parametrize("method", ["sag", "saga", "point-saga", "incremental-newton", "newton"])
def test_every_method_reaches_the_optimum(method):
    result = sagopt.minimize(
        X, TEACHER, "multinomial", fit_intercept=True, method=method, rng=0, **MODEL
    )
    Softmax(X, TEACHER, **MODEL).check(result)


@pytest.mark.parametrize("penalty", [{"l2": 0.01}, {"l2": 0, "l1": 0.01}])
def test_a_row_is_a_row_for_each_class_weighted_by_its_probability(penalty):
    options = {"loss": "multinomial", "fit_intercept": True, "tol": 1e-12} | penalty
    soft = sagopt.minimize(X, pd.DataFrame(TEACHER), **options)
    rows, labels = np.repeat(X, 6, axis=0), np.tile(np.arange(6), 240)
    hard = sagopt.minimize(rows, labels, sample_weight=TEACHER.ravel(), **options)
    assert soft.success and soft.fun == pytest.approx(hard.fun, abs=1e-11)


@every_route
def test_only_a_probability_of_zero_lets_x_run_off(route):
    A = np.c_[np.repeat([0.0, 1.0], 4)]
    Y = np.repeat([[0.2, 0.3, 0.5], [0.6, 0.4, 0.0]], 4, axis=0)
    assert fit(route, A, Y, "multinomial").status == Status.NO_MINIMIZER
    Y[4:] = 0.6, 0.39, 0.01
    result = fit(route, A, Y, "multinomial")
    assert result.success
    assert_allclose(softmax(A @ result.x + result.intercept, axis=1), Y, atol=1e-5)


def test_rounded_probabilities_are_normalised():
    Y = TEACHER.astype(np.float16)
    exact = Y / Y.sum(axis=1, keepdims=True, dtype=float)
    result = sagopt.minimize(X, Y, "multinomial", l2=0.01, fit_intercept=True)
    Softmax(X, exact, 0.01).check(result)


@every_route
@pytest.mark.parametrize(
    ("line", "text"),
    [
        ([0.5, 0.5, 0.5, 0, 0, 0], "Row 200 sums to 1.5"),
        ([1.2, -0.2, 0, 0, 0, 0], "Row 200 holds -0.2"),
        ([np.nan, 1, 0, 0, 0, 0], "NaN .* row 200"),
    ],
)
def test_a_line_that_is_no_distribution_is_placed(route, line, text):
    Y = TEACHER.copy()
    Y[200] = line
    with pytest.raises(ValueError, match=text):
        fit(route, X, Y, "multinomial")


@every_route
def test_a_class_with_no_probability_is_named(route):
    with pytest.raises(ValueError, match="Column 6 of y"):
        fit(route, X, np.c_[TEACHER, np.zeros(240)], "multinomial")


def test_the_loss_object_takes_them_too():
    u, loss = RNG.normal(size=(240, 6)), sagopt.losses.Multinomial()
    assert_allclose(loss.value(u, TEACHER), -(TEACHER * np.log(softmax(u, axis=1))).sum(axis=1))
    assert_allclose(loss.derivative(u, TEACHER), softmax(u, axis=1) - TEACHER)
