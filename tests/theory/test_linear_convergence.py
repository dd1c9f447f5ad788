"""The library's solvers against the two propositions, on generated problems."""

from dataclasses import replace

import numpy as np
import pytest
from convergence_cases import LOSSES, STRONGLY_CONVEX, CappedPoisson, cases, make_case
from convergence_checks import (
    check_all_runs,
    check_bound,
    check_contraction,
    dense_kernel,
    finite_sum,
    sparse_kernel,
    step_size,
)
from exact_expectations import Quadratic, all_runs, moments_of
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import sagopt
from sagopt import theory

both_propositions = pytest.mark.parametrize("proposition", [1, 2])
both_kernels = pytest.mark.parametrize("kernel", [dense_kernel, sparse_kernel])


@both_propositions
@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=6)
@given(data=st.data())
def test_the_analysed_iteration_stays_under_its_bound_at_every_pass(loss, proposition, data):
    check_bound(finite_sum, data.draw(cases(loss, proposition=proposition)), proposition, 25)


@both_propositions
@both_kernels
@pytest.mark.parametrize("loss", STRONGLY_CONVEX)
@settings(max_examples=5)
@given(data=st.data())
def test_the_kernels_stay_under_the_bounds_at_every_pass(loss, kernel, proposition, data):
    case = data.draw(cases(loss, proposition=proposition, penalty=False))
    check_bound(kernel, case, proposition, 25)


@pytest.mark.parametrize("solver", [finite_sum, dense_kernel, sparse_kernel])
@pytest.mark.parametrize(("proposition", "n", "passes"), [(1, 4, 300), (2, 32, 100)])
def test_the_bounds_hold_long_after_sg_has_broken_them(solver, proposition, n, passes):
    check_bound(solver, make_case("squared", n, 2, 0.0, seed=0), proposition, passes)


@both_propositions
@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=5)
@given(data=st.data(), k=st.integers(0, 15))
def test_each_step_of_the_analysed_iteration_contracts_q(loss, proposition, data, k):
    check_contraction(finite_sum, data.draw(cases(loss, proposition=proposition)), proposition, k)


@both_propositions
@both_kernels
@pytest.mark.parametrize("loss", STRONGLY_CONVEX)
@settings(max_examples=4)
@given(data=st.data(), k=st.integers(0, 15))
def test_each_step_of_a_kernel_contracts_q(loss, kernel, proposition, data, k):
    case = data.draw(cases(loss, proposition=proposition, penalty=False))
    check_contraction(kernel, case, proposition, k)


@pytest.mark.parametrize("solver", [finite_sum, dense_kernel, sparse_kernel])
@pytest.mark.parametrize("penalty", [False, True])
@settings(max_examples=4)
@given(data=st.data())
def test_all_runs_of_a_tiny_problem_have_the_exact_moments(solver, penalty, data):
    case = data.draw(cases("squared", proposition=1, penalty=penalty, max_n=3))
    k = {2: 6, 3: 4}[len(case.y)]
    check_all_runs(solver, case, 1, k, penalty_in_table=solver is finite_sum)


@pytest.mark.parametrize("solver", [finite_sum, dense_kernel, sparse_kernel])
def test_all_runs_at_the_large_step_have_the_exact_moments(solver):
    case = make_case("squared", 9, 3, 8.0, seed=0)
    assert case.problem.proposition_2_applies
    check_all_runs(solver, case, 2, 3, penalty_in_table=solver is finite_sum)


@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=3)
@given(data=st.data())
def test_the_mean_over_all_runs_is_under_proposition_1_for_every_loss(loss, data):
    case = data.draw(cases(loss, proposition=1, max_n=2))
    problem = case.problem
    paths = [finite_sum(case, case.x0, step_size(problem, 1), rows) for rows in all_runs(2, 6)]
    errors = np.sum((paths - problem.x_star) ** 2, axis=2).mean(axis=0)
    assert np.all(errors <= theory.proposition_1([2, 4, 6], **problem.constants(case.x0)))


@both_kernels
@pytest.mark.parametrize("loss", [*LOSSES, "poisson"])
def test_without_a_penalty_the_kernels_are_the_analysed_iteration(kernel, loss):
    case = make_case(loss, 7, 4, 0.0, seed=1)
    derivative = sagopt.get_loss(loss).derivative
    rows = np.random.default_rng(1).integers(7, size=40)
    x, table = case.x0, np.zeros((7, 4))
    for i in rows:
        table[i] = derivative(case.X[i] @ x, case.y[i]) * case.X[i]
        x = x - 0.1 * table.mean(axis=0)
    assert_allclose(kernel(case, case.x0, 0.1, rows)[-1], x, rtol=1e-10)


@both_propositions
def test_poisson_runs_obey_the_bounds_of_the_region_they_stay_in(proposition):
    capped = make_case("capped_poisson", 24, 2, 4.0, seed=0, distance=0.5)
    poisson = sagopt.get_loss("poisson")

    def gradient(i, x):
        u = capped.X[i] @ x
        assert u < CappedPoisson.cap
        return poisson.derivative(u, capped.y[i]) * capped.X[i] + capped.l2 * x

    def solver(case, x0, step, rows):
        return finite_sum(case, x0, step, rows, gradient)

    check_bound(solver, capped, proposition, 20)


@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_array])
def test_runs_on_the_librarys_own_random_rows_have_the_exact_moments(layout):
    """Two-sided: each of 5 moments within 4 standard errors, over 500 seeded runs."""
    case = replace(make_case("squared", 6, 2, 0.1, seed=2), x0=np.array([5.0, -5.0]))
    options = {"method": "sag", "step": 0.5, "average": "all", "tol": 0, "max_passes": 2}
    X = layout(case.X)
    ends = np.array(
        [
            sagopt.minimize(X, case.y, "squared", l2=0.1, x0=case.x0, rng=seed, **options).x
            for seed in range(500)
        ]
    )
    exact = Quadratic.ridge(case.X, case.y, 0.0).sag_moments(
        moments_of(case.x0[None]), 0.5, 12, l2=0.1
    )[-1]
    samples = moments_of(ends[None])
    allowance = 4 * samples.std(axis=0, ddof=1) / np.sqrt(len(ends))
    assert np.all(np.abs(samples.mean(axis=0) - exact) <= allowance + 1e-12)
