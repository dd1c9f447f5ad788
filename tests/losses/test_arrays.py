"""A loss written with NumPy is called on whole arrays, and one written for floats is not."""

import math
from itertools import pairwise

import numpy as np
import pytest
from first_drafts import data, loss
from known_optima import METHODS

import sagopt
from sagopt.estimators import SAGRegressorCV
from sagopt.losses import Huber
from sagopt.textbook import Problem

X, Y = data("reals", n=3000)
OPTIONS = {"l2": 0.03, "fit_intercept": True, "rng": 0}


class Counted:
    curvature = 1.0

    def __init__(self):
        self.floats = self.arrays = 0

    def derivative(self, u, y):
        self.arrays += np.ndim(u)
        self.floats += 1 - np.ndim(u)
        return np.clip(u - y, -1.3, 1.3)


def masked(u, y):
    r = u - y
    r[r > 1.3] = 1.3
    r[r < -1.3] = -1.3
    return r


def masked_value(u, y):
    r, out = np.abs(u - y), np.empty_like(u)
    near = r < 1.3
    out[near], out[~near] = r[near] ** 2 / 2, 1.3 * (r[~near] - 0.65)
    return out


def in_place(u, y):
    u -= y
    y *= 0
    return np.clip(u, -1.3, 1.3)


def negated_flags(u, y):
    near = abs(u - y) < 1.3
    return near * (u - y) + ~near * 1.3 * np.sign(u - y)


WAYS = {
    "masks": masked,
    "writes into its arguments": in_place,
    "~ on flags": negated_flags,
    "floats only": lambda u, y: max(-1.3, min(u - y, 1.3)),
    "takes arrays, but wrongly": lambda u, y: (u - y) / max(1, np.max(abs(u - y)) / 1.3),
}


def test_auto_calls_on_arrays_however_many_rows_there_are():
    counted = Counted()
    result = sagopt.minimize(X, Y, counted, **OPTIONS)
    assert counted.floats < 100 and counted.arrays < 200
    np.testing.assert_allclose(result.x, sagopt.minimize(X, Y, Huber(1.3), **OPTIONS).x, atol=1e-3)


def test_the_loss_is_not_asked_twice_running_about_the_same_predictions():
    seen = []

    def derivative(u, y):
        if np.size(u) == len(Y):
            seen.append(u.tobytes())
        return np.tanh(u - y)

    assert sagopt.minimize(X, Y, loss(None, derivative, 1), **OPTIONS).success
    assert len(seen) > 5 and all(one != other for one, other in pairwise(seen))


def test_one_nan_among_many_rows_is_located():
    def derivative(u, y):
        return np.where(y == Y[1234], np.nan, u - y)

    with pytest.raises(ValueError, match=f"NaN at u = .*, y = {Y[1234]:g}"):
        sagopt.minimize(X, Y, loss(None, derivative, 1), **OPTIONS)


@pytest.mark.parametrize(("vectorized", "never"), [(True, "floats"), (False, "arrays")])
def test_the_attribute_decides(vectorized, never):
    counted = Counted()
    counted.vectorized = vectorized
    assert sagopt.minimize(X[:200], Y[:200], counted, **OPTIONS).success
    assert getattr(counted, never) < (100 if vectorized else 1)  # but for the trial
    counted.vectorized = "yes"
    with pytest.raises(TypeError, match="vectorized must be True or False"):
        sagopt.minimize(X, Y, counted)


def test_vectorized_serves_a_method_whose_floats_mean_something_else():
    def derivative(u, y):
        return np.clip(u - y, -1.3, 1.3) * np.ndim(u)

    result = sagopt.minimize(X, Y, loss(None, derivative, 1, vectorized=True), **OPTIONS)
    np.testing.assert_allclose(result.x, sagopt.minimize(X, Y, Huber(1.3), **OPTIONS).x, atol=1e-3)


@pytest.mark.parametrize("way", WAYS)
def test_every_style_gives_the_same_fit_with_every_method(way):
    y, options = Y[:40].copy(), OPTIONS | {"l2": 0.3}
    best = sagopt.minimize(X[:40], y, Huber(1.3), **options)
    for method in METHODS:
        result = sagopt.minimize(X[:40], y, loss(None, WAYS[way], 1), method=method, **options)
        assert result.success, method
        np.testing.assert_allclose(result.x, best.x, atol=1e-3, err_msg=method)
    np.testing.assert_array_equal(y, Y[:40])


def test_the_textbook_takes_a_loss_that_works_only_on_arrays():
    own, built_in = (Problem(X, Y, one) for one in (loss(masked_value, masked, 1), Huber(1.3)))
    assert own.value(np.ones(3)) == pytest.approx(built_in.value(np.ones(3)))
    assert own.row_loss(7, 0.3) == pytest.approx(built_in.row_loss(7, 0.3))


def test_rows_of_no_weight_are_never_shown_to_the_loss():
    def derivative(u, y):
        assert np.all(y > 0)
        return u - np.log(y)

    weights = 1.0 * (Y > 0)
    result = sagopt.minimize(X, Y, loss(None, derivative, 1), sample_weight=weights, **OPTIONS)
    expected = sagopt.minimize(X[Y > 0], np.log(Y[Y > 0]), "squared", **OPTIONS)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-3)


@pytest.mark.parametrize("prediction", [math.exp, lambda u: np.exp(u, out=u)])
def test_an_estimator_scores_and_predicts_in_either_style(prediction):
    own = loss(masked_value, masked, 1, prediction=prediction)
    found, expected = (
        SAGRegressorCV(one, l2=[0.1, 0.01], cv=2).fit(X[:80], Y[:80]) for one in (own, Huber(1.3))
    )
    np.testing.assert_allclose(found.scores_, expected.scores_, rtol=1e-3)
    np.testing.assert_allclose(found.predict(X), np.exp(expected.predict(X)), rtol=2e-3)


def test_newtons_steps_do_not_pay_for_values_that_nothing_reads():
    X, y = data("reals", n=3000)
    rows = []
    counted = loss(
        lambda u, y: rows.append(np.size(u)) or np.logaddexp(u - y, y - u),
        lambda u, y: np.tanh(u - y),
        1,
    )
    result = sagopt.minimize(X, y, counted, fit_intercept=True, method="newton")
    assert result.success and result.nit > 2
    assert rows.count(len(y)) <= 3  # the null model's, and those of the checks
