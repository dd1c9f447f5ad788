"""What `SAGClassifier` adds to `minimize`: labels, classes and probabilities."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from known_optima import sample
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import random_problem
from scipy.special import expit, softmax
from sklearn.linear_model import LogisticRegression

from sagopt.estimators import SAGClassifier

X, THREE = sample("multinomial")
TWO = np.minimum(THREE, 1)
two_and_three = pytest.mark.parametrize("y", [TWO, THREE], ids=["two", "three"])


def fit(y, *arguments, sample_weight=None, **parameters):
    model = SAGClassifier(*arguments, tol=1e-14, random_state=0, **parameters)
    return model.fit(X, y, sample_weight)


class ModifiedHuber:
    """Zhang's loss, whose best score is 2 P(y = 1) - 1."""

    curvature = 2.0

    def derivative(self, u, y):
        return -2 * y * min(max(1 - y * u, 0.0), 2.0)

    def probability(self, u):
        return min(max((u + 1) / 2, 0.0), 1.0)


@two_and_three
@pytest.mark.parametrize(
    "labels",
    [
        np.array(["pear", "apple", "fig"]),
        np.array(["pear", "apple", "fig"], object),
        np.array([7, -3, 2**60]),
        np.array([1.0, -1.0, 0.0]),
        pd.Categorical(["pear", "apple", "fig"], ["pear", "unused", "fig", "apple"]),
    ],
    ids=["strings", "objects", "integers", "floats", "categories"],
)
def test_renaming_the_labels_changes_only_their_order(y, labels):
    plain, renamed = fit(y), fit(labels[y])
    names = np.asarray(labels)[plain.classes_]
    assert renamed.classes_.tolist() == sorted(names)
    assert_array_equal(renamed.predict(X), names[plain.predict(X)])
    assert_allclose(renamed.predict_proba(X), plain.predict_proba(X)[:, names.argsort()], atol=1e-6)


def test_boolean_labels_are_predicted_as_booleans():
    predicted = fit(TWO == 1).predict(X)
    assert predicted.dtype == bool
    assert_array_equal(predicted, fit(TWO).predict(X))


@two_and_three
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 4.0}], ids=str)
def test_the_default_model_is_logistic_regression_with_the_same_class_weights(y, class_weight):
    weights = np.linspace(0.5, 3, len(y))
    factors = np.ones(3) if class_weight is None else np.array([4.0, 1, 1])
    if class_weight == "balanced":
        factors = weights.sum() / len(set(y)) / np.bincount(y, weights)
    ours = fit(y, class_weight=class_weight, sample_weight=weights)
    theirs = LogisticRegression(solver="newton-cg", tol=1e-10).fit(X, y, weights * factors[y])
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


def test_a_class_without_weight_is_as_if_absent():
    kept = THREE != 1
    expected = SAGClassifier(tol=1e-14).fit(X[kept], THREE[kept])
    for model in fit(THREE, class_weight={1: 0}), fit(THREE, sample_weight=kept):
        assert model.classes_.tolist() == [0, 2]
        assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize("form", [np.array, sp.csr_array, sp.coo_matrix])
@pytest.mark.parametrize("loss", ["smoothed_hinge", "squared_hinge"])
def test_other_losses_set_each_class_against_the_rest(loss, form):
    problem, y = random_problem(loss, density=0.6, l2=0.05, intercept=True), np.arange(40) % 3
    offset = np.random.default_rng(0).normal(size=(40, 3))
    model = SAGClassifier(loss, l2=0.05, tol=1e-14).fit(form(problem.X), y, offset=offset)
    objective, scores = 0, []
    for k in range(3):
        problem.y, problem.offset = np.where(y == k, 1.0, -1.0), offset[:, k]
        best = problem.solve()
        objective += problem.value(best)
        scores.append(problem.A @ best[:, 0] + offset[:, k])
    assert_allclose(model.decision_function(form(problem.X), offset).T, scores, atol=1e-6)
    assert_array_equal(model.predict(form(problem.X), offset), np.argmax(scores, axis=0))
    assert model.objective_ == pytest.approx(objective, abs=1e-12)


def test_the_multinomial_loss_takes_an_offset_for_each_class_and_refuses_a_shared_one():
    problem = random_problem("multinomial", l2=0.05, intercept=True, offset=True)
    model = SAGClassifier(l2=0.05, tol=1e-14).fit(problem.X, problem.y, offset=problem.offset)
    expected = softmax(problem.A @ problem.solve() + problem.offset, axis=1)
    assert_allclose(model.predict_proba(problem.X, problem.offset), expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"shape \(40,\).*row and class"):
        model.fit(problem.X, problem.y, offset=problem.offset[:, 0])


def test_logistic_probabilities_follow_the_scores_and_their_logarithm_does_not_underflow():
    two, three = fit(TWO), fit(THREE)
    assert_allclose(two.predict_proba(X)[:, 1], expit(X @ two.coef_[0] + two.intercept_))
    assert_allclose(three.predict_proba(X), softmax(X @ three.coef_.T + three.intercept_, axis=1))
    far = 1e5 * two.coef_
    assert two.predict_log_proba(far)[0, 0] == pytest.approx(-two.decision_function(far)[0])


@two_and_three
def test_a_users_loss_can_define_probabilities(y):
    model = fit(y, ModifiedHuber())
    shares = np.clip((model.decision_function(X) + 1) / 2, 0, 1)
    expected = np.c_[1 - shares, shares] if y is TWO else shares / shares.sum(axis=1, keepdims=True)
    assert_allclose(model.predict_proba(X), expected)


def test_a_row_that_every_class_rules_out_gets_equal_probabilities():
    found = fit(THREE, ModifiedHuber()).predict_proba(X[:1], offset=[-100.0])
    assert_allclose(found, [[1 / 3] * 3])


def test_a_probability_outside_zero_to_one_is_an_error():
    loss = ModifiedHuber()
    loss.probability = lambda u: u
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit(TWO, loss).predict_proba(X)


def test_a_loss_without_probabilities_has_no_predict_proba():
    for model in SAGClassifier("squared_hinge"), fit(TWO, "squared_hinge"):
        assert not hasattr(model, "predict_proba") and not hasattr(model, "predict_log_proba")
    assert hasattr(SAGClassifier(), "predict_proba")


@pytest.mark.parametrize(
    ("y", "parameters", "message"),
    [
        (0 * TWO, {}, "only one class"),
        (TWO, {"class_weight": {0: 0}}, "only one class"),
        (TWO, {"class_weight": {"0": 2}}, "labels in y are"),
        (TWO, {"class_weight": {0: -1}}, r"class_weight\[0\]"),
        (TWO, {"class_weight": "even"}, "'balanced'"),
        (TWO, {"loss": "poisson"}, "SAGRegressor"),
        (TWO, {"l2": [0.1, 1]}, "SAGClassifierCV"),
    ],
)
def test_a_mistake_is_named(y, parameters, message):
    with pytest.raises(ValueError, match=message):
        fit(y, **parameters)
