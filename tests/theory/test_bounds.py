"""The bounds as formulas, and against expectations that involve no sampling."""

import math
from fractions import Fraction

import numpy as np
import pytest
from convergence_cases import cases, make_case
from exact_expectations import Quadratic, all_runs, moments_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sagopt.theory import proposition_1, proposition_2, sg_bound

CONSTANTS = {"n": 100, "L": 5.0, "mu": 0.5, "distance2": 7.0, "sigma2": 3.0}
every_bound = pytest.mark.parametrize("bound", [proposition_1, proposition_2, sg_bound])


def test_proposition_1_equals_its_formula_in_exact_arithmetic():
    expected = (1 - Fraction(1, 8000)) ** 250 * (21 + Fraction(27, 100))
    assert proposition_1(250, **CONSTANTS) == pytest.approx(float(expected), rel=1e-14)


def test_proposition_2_is_the_sg_bound_fed_into_the_lyapunov_bound():
    start = 2 * sg_bound(100, **CONSTANTS) + 3.0 / (100 * 0.5)
    expected = 8 / 7 * 7 / 6 * start * (799 / 800) ** 250
    assert proposition_2(250, **CONSTANTS) == pytest.approx(expected, rel=1e-12)


def test_the_sg_bound_equals_its_formula():
    assert sg_bound(40, **CONSTANTS) == pytest.approx(70 / 40 + 12 / 20 * math.log(2), rel=1e-14)


@every_bound
def test_a_bound_has_the_shape_of_k(bound):
    k = np.array([[100, 200], [300, 400]])
    assert isinstance(bound(100, **CONSTANTS), float)
    assert_allclose(bound(k, **CONSTANTS), [[bound(j, **CONSTANTS) for j in row] for row in k])


def test_proposition_1_decays_even_when_its_rate_rounds_to_one():
    value = proposition_1(8e18, n=10**9, L=1.0, mu=1e-9, distance2=1.0, sigma2=0.0)
    assert value == pytest.approx(3 / math.e)


@given(n=st.integers(8, 10**9), L=st.floats(1e-6, 1e6))
def test_rounding_never_refuses_the_constant_behind_the_step_1_over_16L(n, L):
    assert proposition_2(n, n=n, L=L, mu=8 * L / n, distance2=1, sigma2=1) > 0


@every_bound
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"mu": 0.0}, ValueError, "mu must be a finite number > 0"),
        ({"mu": 5.1}, ValueError, "mu cannot exceed L"),
        ({"L": math.inf}, ValueError, "L must be a finite"),
        ({"L": None}, TypeError, "L must be a finite"),
        ({"n": 100.5}, ValueError, "n must be an integer"),
        ({"n": 0}, ValueError, "n must be an integer >= 1"),
        ({"distance2": -1.0}, ValueError, "distance2 must be a finite number >= 0"),
        ({"sigma2": math.nan}, ValueError, "sigma2 must be a finite"),
        ({"k": 0}, ValueError, "k >= "),
        ({"k": [200, -1]}, ValueError, "but k = -1"),
        ({"k": 200.5}, ValueError, "whole numbers"),
        ({"k": math.inf}, ValueError, "whole numbers"),
        ({"k": "200"}, TypeError, "k must be a number"),
    ],
)
def test_impossible_arguments_are_refused(bound, change, error, message):
    with pytest.raises(error, match=message):
        bound(**{"k": 200, **CONSTANTS, **change})


@pytest.mark.parametrize(
    ("bound", "change", "message"),
    [
        (proposition_1, {"n": 1}, "n >= 2"),
        (proposition_2, {"n": 79}, "n >= 8L/mu = 80, but n = 79"),
        (proposition_2, {"k": 99}, "k >= n = 100"),
    ],
)
def test_a_proposition_refuses_what_it_does_not_cover(bound, change, message):
    with pytest.raises(ValueError, match=message):
        bound(**{"k": 200, **CONSTANTS, **change})


def ridge_cases(proposition):
    return st.booleans().flatmap(
        lambda penalty: cases("squared", proposition=proposition, penalty=penalty)
    )


@settings(max_examples=25)
@given(case=ridge_cases(1))
def test_the_exact_expectation_is_under_proposition_1_at_every_iteration(case):
    terms = Quadratic.ridge(case.X, case.y, case.l2)
    constants, k = terms.constants(case.x0), np.arange(1, 60 * terms.n + 1)
    step = 1 / (2 * terms.n * constants["L"])
    moments = terms.sag_moments(moments_of(case.x0[None]), step, len(k))
    assert np.all(terms.distance2(moments) <= proposition_1(k, **constants))


@pytest.mark.parametrize("step_rule", ["1/(2*n*mu)", "1/(16*L)"])
@settings(max_examples=12)
@given(case=ridge_cases(2))
def test_the_exact_expectation_is_under_proposition_2_at_every_iteration(step_rule, case):
    terms = Quadratic.ridge(case.X, case.y, case.l2)
    constants, n = terms.constants(case.x0), terms.n
    if step_rule == "1/(16*L)":
        constants["mu"] = 8 * constants["L"] / n
    start = terms.sg_moments(case.x0, n, constants["L"], constants["mu"])[-1]
    moments = terms.sag_moments(start, 1 / (2 * n * constants["mu"]), 19 * n)
    bound = proposition_2(np.arange(n, 20 * n + 1), **constants)
    assert np.all(terms.excess(np.array([start, *moments])) <= bound)


@settings(max_examples=25)
@given(case=ridge_cases(1))
def test_the_exact_expectation_is_under_the_sg_bound_at_every_iteration(case):
    terms = Quadratic.ridge(case.X, case.y, case.l2)
    constants = terms.constants(case.x0)
    moments = terms.sg_moments(case.x0, 200, constants["L"], constants["mu"])
    assert np.all(terms.excess(moments) <= sg_bound(np.arange(1, 201), **constants))


@pytest.mark.parametrize("mu", [None, 0.05])
def test_all_sg_starts_together_have_the_exact_moments(mu):
    case = make_case("squared", 3, 2, 0.1, seed=0)
    problem = case.problem
    starts = np.array([problem.sg_start(case.x0, rows, mu=mu) for rows in all_runs(3, 5)])
    terms = Quadratic.ridge(case.X, case.y, case.l2)
    exact = terms.sg_moments(case.x0, 5, problem.L, mu or problem.mu)[-1]
    assert_allclose(moments_of(starts), exact, rtol=1e-12)
    assert problem.excess(starts).mean() == pytest.approx(terms.excess(exact), rel=1e-10)
    distances = np.sum((starts - problem.x_star) ** 2, axis=1)
    assert distances.mean() == pytest.approx(terms.distance2(exact), rel=1e-10)
