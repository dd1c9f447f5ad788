"""Counterexamples to printed statements, and checks of the constants that look doubtful."""

import math
from fractions import Fraction

import numpy as np
import pytest
from exact_expectations import Quadratic

import sagopt
from sagopt.theory import Problem, lyapunov_1, lyapunov_2, proposition_2, ridge_rates, sg_bound


def half_concave(n):
    """Terms h_i x^2/2 with L = 1 and mu = 8/n, of which every second one is concave."""
    h = np.resize([1.0, 16 / n - 1], n)
    return Quadratic(h[:, None, None], np.zeros((n, 1)))


def test_proposition_2_is_false_without_the_convex_terms_that_only_the_appendix_assumes():
    terms, x0 = half_concave(128), np.ones(1)
    constants = terms.constants(x0)
    assert (constants["L"], constants["mu"]) == (1, 8 / 128)
    exact = terms.excess(terms.sg_moments(x0, 128, constants["L"], constants["mu"]))[-1]
    assert exact == pytest.approx(0.751, abs=5e-4)
    assert proposition_2(128, **constants) == pytest.approx(0.0368, abs=5e-5)


def test_with_concave_terms_sag_itself_diverges_at_the_step_of_proposition_2():
    n = 8192
    result = sagopt.minimize_sum(
        half_concave(n).gradient,
        np.ones(1),
        n,
        step=1 / 16,
        average="all",
        tol=0,
        sampling=np.random.default_rng(0).integers(n, size=10 * n),
    )
    assert abs(result.x[0]) > 100


def test_the_printed_q_for_a_nonzero_table_lacks_a_factor_of_alpha():
    """Two terms x^2/2 at x = x* = 0 with y = (1, 1). Q may vanish only at theta*."""
    problem, n, alpha = Problem([[1.0], [1.0]], [0.0, 0.0], "squared", l2=0), 2, 1 / 4
    first, second = 3 * n * alpha**2 * 2, (1 - 2 * n) / n**2 * 2**2
    assert first + second * alpha == 0
    assert lyapunov_1(problem, [0.0], [[1.0], [1.0]]) == first + second * alpha**2 == 9 / 16


def test_the_factor_from_q_to_the_excess_is_seven_sixths_not_two():
    """The proof prints 2 E Q, then equates it with a constant that is 7/6 Q(theta^0)."""
    problem = Problem(np.ones((8, 1)), np.arange(8.0), "squared", l2=0)
    printed = 7 / 3 * problem.excess([0.0]) + 7 * problem.sigma2 / (6 * 8 * problem.mu)
    assert printed / lyapunov_2(problem, [0.0], np.zeros((8, 1))) == pytest.approx(7 / 6)


def test_the_stray_factor_of_L_in_the_sg_proof_makes_that_line_false():
    """One term L x^2/2 with L = 1/8, after one iteration from x = 1."""
    L = 1 / 8
    excess = Problem([[math.sqrt(L)]], [0.0], "squared", l2=0).excess([1.0])
    assert 2 * L * L < excess <= sg_bound(1, n=1, L=L, mu=L, distance2=1, sigma2=0)


def test_the_dual_afg_rate_divides_by_lambda_where_the_paper_multiplies():
    n, l2, least, greatest = 2, 4.0, 1.0, 4.0
    printed = 1 - math.sqrt((n + least * l2) / (n + greatest / l2))
    corrected = 1 - math.sqrt((n + least / l2) / (n + greatest / l2))
    assert printed < 0 < corrected
    assert ridge_rates(np.diag([1.0, 2.0]), l2=l2)["dual AFG"] == pytest.approx(corrected)


@pytest.mark.parametrize("n", [16, 1000, 100_000])
def test_however_large_n_is_sags_rate_does_not_beat_dual_coordinate_descent(n):
    """In the appendix's closing case: singular Gram matrices and n = 8 (lambda + M_i)/lambda."""
    table = ridge_rates(np.full((n, 2), math.sqrt(0.5)), l2=8 / (n - 8))
    assert table["dual coordinate descent"] < math.exp(-8 / 9) < table["SAG, Proposition 2"]


def test_the_constant_eight_sevenths_holds_for_small_n_with_equality_at_one():
    factors = [(1 - Fraction(1, 8 * n)) ** -n for n in range(1, 200)]
    assert factors[0] == Fraction(8, 7)
    assert factors == sorted(factors, reverse=True)
