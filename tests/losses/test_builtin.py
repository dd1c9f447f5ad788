"""One battery for every built-in loss."""

import copy
import pickle

import numpy as np
import pytest
from known_optima import METHODS
from loss_formulas import BUILT_IN, FAMILIES, REGISTERED
from random_problems import random_problem
from scipy import sparse

import sagopt
from sagopt import losses


@pytest.fixture(params=BUILT_IN)
def name(request):
    return request.param


def loss_object(name):
    return sagopt.get_loss(name) if name in REGISTERED else BUILT_IN[name].loss


def compare_with_formulas(name, u):
    formula, loss, rng = BUILT_IN[name], loss_object(name), np.random.default_rng(0)
    y = formula.targets(rng, len(u))
    expected = {"value": formula.value, "derivative": formula.slope}
    if formula.kind == "classes":
        u = np.c_[u, rng.permutation(u), -u]
    else:
        expected["second_derivative"] = formula.second
    for method, function in expected.items():
        wanted = function(u.reshape(len(y), -1), y[:, None]).squeeze()
        np.testing.assert_allclose(getattr(loss, method)(u, y), wanted, rtol=1e-12, atol=1e-14)
        np.testing.assert_allclose(getattr(loss, method)(u[3], y[3]), wanted[3], atol=1e-14)


def test_the_battery_covers_every_registered_loss_and_exported_class():
    built_in = {
        name: type(sagopt.get_loss(name))
        for name in sagopt.available_losses()
        if type(sagopt.get_loss(name)).__module__.startswith("sagopt.losses._builtin")
    }
    others = {"hinge", "quantile", "ordinal", "cox"}  # these have tests/datafit
    assert set(built_in) == {*REGISTERED, *FAMILIES, *others}  # the families have test_families.py
    assert set(built_in.values()) == {getattr(losses, kind) for kind in losses.__all__}


def test_methods_match_the_formulas(name):
    compare_with_formulas(name, np.random.default_rng(1).normal(0, 3, 500))


def test_huge_predictions_do_not_overflow(name):
    largest = 700 if name == "poisson" else 1e4
    compare_with_formulas(name, np.tile([-1e4, -700, -40, 40, 700, largest], 5))


def test_logistic_keeps_its_relative_accuracy_in_the_tail():
    loss = losses.Logistic()
    found = [loss.value(50, 1), -loss.derivative(50, 1), loss.second_derivative(50, 1)]
    np.testing.assert_allclose(found, np.exp(-50), rtol=1e-14)


def test_the_curvature_bound_is_right_and_check_loss_agrees(name):
    assert loss_object(name).curvature == BUILT_IN[name].curvature
    sagopt.check_loss(loss_object(name))


def test_a_copy_or_pickle_is_an_equal_loss(name):
    loss = loss_object(name)
    assert pickle.loads(pickle.dumps(loss)) == copy.deepcopy(loss) == loss


@pytest.mark.parametrize("method", METHODS)
def test_every_method_reaches_the_optimum(name, method):
    problem = random_problem(name, density=0.7, l2=0.05, intercept=True, weighted=True, offset=True)
    for X in problem.X, sparse.csr_array(problem.X):
        result = problem.fit(X, method=method)
        assert result.success
        assert -1e-12 <= problem.error(result) <= 1e-8 * problem.drop
        assert result.fun == pytest.approx(problem.value(problem.point(result)), abs=1e-13)


@pytest.mark.parametrize("name", [name for name in BUILT_IN if BUILT_IN[name].kind == "signs"])
def test_the_later_label_is_the_positive_class(name):
    problem = random_problem(name, l2=0.1)
    expected = problem.fit().x
    for labels, sign in (["no", "yes"], 1), ([7, 3], -1):
        y = np.where(problem.y > 0, labels[1], labels[0])
        result = sagopt.minimize(problem.X, y, problem.formula.loss, l2=0.1, rng=0)
        assert result.classes.tolist() == sorted(labels)
        np.testing.assert_allclose(result.x, sign * expected, atol=1e-12)


def test_methods_broadcast_lists_and_arrays():
    found = losses.Squared().derivative([[1], [2]], np.array([0.5, 1, 3], np.float32))
    assert found.tolist() == [[0.5, 0, -2], [1.5, 1, -1]]


@pytest.mark.parametrize("bad", [0, -1.0, np.nan, np.inf])
def test_parameters_must_be_positive(bad):
    with pytest.raises(ValueError, match="gamma"):
        losses.SmoothedHinge(bad)
    with pytest.raises(ValueError, match="delta"):
        losses.Huber(bad)
