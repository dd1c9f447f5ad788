"""`gap` bounds the error wherever a run stops, and `success` keeps its promise."""

import math
import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loss_formulas import BUILT_IN, FORMULAS
from random_problems import random_problem, storages

import sagopt

PENALTIES = {
    "ridge": [(1e-3, 0.0), (0.1, 0.0), (10.0, 0.0)],
    "elastic net": [(1e-3, 0.05), (0.1, 0.01), (1.0, 0.3)],
    "lasso": [(0.0, 0.003), (0.0, 0.05), (0.0, 5.0)],
}
CASES = [
    (loss, penalty)
    for loss in FORMULAS
    for penalty in PENALTIES
    if penalty != "lasso" or loss in BUILT_IN
]


@st.composite
def problems(draw, loss, penalty):
    l2, l1 = draw(st.sampled_from(PENALTIES[penalty]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    flags = dict(zip(["intercept", "weighted", "offset"], rng.random(3) < 0.6, strict=True))
    problem = random_problem(loss, 25, rng.integers(1, 6), l2=l2, l1=l1, seed=rng, **flags)
    return replace(problem, X=problem.X + rng.choice([0, 0, 2]))


def stop_at(problem, w):
    """A run that starts and ends at w. Its intercept is 0, since `x0` cannot set one."""
    return problem.fit(x0=problem.as_x0(w), step=1e-300, sampling=[0], tol=0)


def assert_bounded(problem, result):
    value = problem.value(problem.point(result))
    rounding = 1e-13 * (1 + abs(value))
    # The reference optimum is a value that g takes, so a true bound passes however rough it is.
    assert value - problem.optimum - rounding <= result.gap < math.inf
    assert result.gap >= 0
    if hasattr(problem.formula.loss, "value") or isinstance(problem.formula.loss, str):
        assert result.fun == pytest.approx(value, abs=rounding)


def stop_now(intermediate_result):
    raise StopIteration


@pytest.mark.parametrize(("loss", "penalty"), CASES)
@settings(max_examples=4)
@given(data=st.data())
def test_the_gap_bounds_the_error_at_any_point(loss, penalty, data):
    problem, rng = data.draw(problems(loss, penalty)), np.random.default_rng(0)
    best = problem.solve()
    for distance in 0, 1e-4, 1e-2, 1:
        w = best + distance * rng.normal(size=best.shape) * (rng.random(best.shape) < 0.7)
        assert_bounded(problem, stop_at(problem, w))
        # With a tolerance, the intercept is first made the best one for x.
        settled = problem.fit(x0=problem.as_x0(w), step=1e-300, callback=stop_now)
        assert_bounded(problem, settled)
    for method in "saga", "point-saga", "incremental-newton":
        assert_bounded(problem, problem.fit(method=method, tol=0, max_passes=2))


@pytest.mark.parametrize(("loss", "penalty"), CASES)
@settings(max_examples=3)
@given(data=st.data())
def test_success_means_the_gap_is_within_tol_of_the_fall_from_the_null_model(loss, penalty, data):
    problem = data.draw(problems(loss, penalty))
    X = data.draw(st.sampled_from([problem.X, storages(problem.X)["sparse"]]))
    for method, tol in ("auto", 1e-8), ("auto", 0.5), ("point-saga", 1e-2), ("saga", 1e-3):
        with warnings.catch_warnings(action="ignore", category=sagopt.ConvergenceWarning):
            result = problem.fit(X, method=method, tol=tol, max_passes=100)
        assert_bounded(problem, result)
        assert result.success or method != "auto"
        if result.success:
            assert result.gap <= tol * problem.drop * (1 + 1e-6) + 1e-14


@pytest.mark.parametrize("l1", [0.0, 0.1])
def test_the_gap_is_exact_when_only_the_penalty_is_curved(l1):
    linear = SimpleNamespace(curvature=1.0, derivative=lambda u, y: y, value=lambda u, y: u * y)
    x, y = np.array([1.0, 0.0, -2.0, 0.3]), np.array([1.0, -2.0, 0.2, -3.0])
    best = -np.sign(y) * np.maximum(abs(y) / 4 - l1, 0) / 0.5
    optimum = best @ y / 4 + 0.25 * best @ best + l1 * abs(best).sum()
    result = sagopt.minimize(
        np.eye(4), y, linear, l2=0.5, l1=l1, x0=x, step=1e-300, sampling=[0], tol=0
    )
    assert result.gap == pytest.approx(result.fun - optimum, rel=1e-12)


@pytest.mark.parametrize("loss", BUILT_IN)
def test_the_duality_gap_closes_at_the_optimum(loss):
    problem = random_problem(loss, l1=0.02, weighted=True)
    assert stop_at(problem, problem.solve()).gap < 1e-6


@pytest.mark.parametrize(("loss", "l1"), [("logistic", 0.0), ("user", 0.0), ("user", 0.02)])
def test_the_curvature_proves_what_the_gradient_cannot(loss, l1):
    problem = random_problem(loss, l1=l1, intercept=True)
    result = problem.fit()
    assert result.success and problem.error(result) - 1e-15 <= result.gap <= 1e-8 * problem.drop
    early = problem.fit(method="newton", tol=0, max_passes=2)
    assert 1e-12 < problem.error(early) <= early.gap
    # Under L1 the gradient gives a finite gap, so a run that asks for no proof gets that one.
    assert l1 or early.gap <= 10 * problem.error(early)


@pytest.mark.parametrize("method", ["auto", "sag", "saga", "point-saga", "incremental-newton"])
@pytest.mark.parametrize("with_value", [False, True])
def test_a_curvature_bound_that_is_too_small_never_gives_a_false_success(method, with_value):
    problem = random_problem("squared", l2=0.01, intercept=True)
    liar = SimpleNamespace(curvature=1e-3, derivative=lambda u, y: u - y)
    if with_value:
        liar.value = lambda u, y: (u - y) * (u - y) / 2
    with warnings.catch_warnings(action="ignore", category=sagopt.ConvergenceWarning):
        result = problem.fit(loss=liar, method=method, max_passes=200)
    assert problem.error(result) <= result.gap * (1 + 1e-9) + 1e-13
    assert not result.success or result.gap <= 1e-8 * problem.drop
