"""Each step of the two proofs, at arbitrary states rather than those a run reaches."""

import numpy as np
import pytest
from convergence_cases import LOSSES, cases, make_case
from convergence_checks import check_one_step, step_size
from exact_expectations import Quadratic
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import eigh

from sagopt.theory import Problem, lyapunov_1, lyapunov_2

both_propositions = pytest.mark.parametrize("proposition", [1, 2])
sizes = st.sampled_from([1.0, 0.0, 0.01, 100.0])


def block_matrix(problem, proposition):
    """The appendix's matrix [[A, b], [b', c]], built entry by entry."""
    n, p = problem.n, problem.p
    alpha = step_size(problem, proposition)
    e, identity = np.tile(np.eye(p), (n, 1)), np.eye(n * p)
    if proposition == 1:
        A = 3 * n * alpha**2 * identity + alpha**2 / n * (1 / n - 2) * e @ e.T
        b, c = -alpha * (1 - 1 / n) * e, np.eye(p)
    else:
        A = 2 * alpha / n * identity + alpha / n * (1 - 1 / n) * e @ e.T
        b, c = -e / (2 * n), np.zeros((p, p))
    return np.block([[A, b], [b.T, c]])


@both_propositions
def test_q_equals_the_block_matrix_form(proposition):
    problem = make_case("logistic", 12, 3, 0.6, seed=0).problem
    rng = np.random.default_rng(0)
    x, table = rng.normal(size=(5, 3)), rng.normal(size=(5, 12, 3))
    theta = np.c_[(table - problem.gradients(problem.x_star)).reshape(5, -1), x - problem.x_star]
    expected = np.einsum("ri,ij,rj->r", theta, block_matrix(problem, proposition), theta)
    if proposition == 2:
        expected += 2 * problem.excess(x + step_size(problem, 2) * table.mean(axis=1))
    Q = lyapunov_1 if proposition == 1 else lyapunov_2
    assert_allclose(Q(problem, x, table), expected, rtol=1e-12)
    assert Q(problem, x[0], table[0]) == pytest.approx(expected[0], rel=1e-12)


def test_q_at_a_zeroed_table_gives_the_constants_of_the_bounds():
    case = make_case("logistic", 12, 3, 0.6, seed=0)
    problem, table = case.problem, np.zeros((12, 3))
    first = problem.constants(case.x0)["distance2"] + 3 * problem.sigma2 / (4 * problem.L**2)
    second = 2 * problem.excess(case.x0) + problem.sigma2 / (12 * problem.mu)
    assert lyapunov_1(problem, case.x0, table) == pytest.approx(first, rel=1e-12)
    assert lyapunov_2(problem, case.x0, table) == pytest.approx(second, rel=1e-12)


@both_propositions
@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=15)
@given(data=st.data(), scatter=sizes, drift=sizes)
def test_q_contracts_and_dominates_the_error_at_any_state(loss, proposition, data, scatter, drift):
    case = data.draw(cases(loss, proposition=proposition))
    problem, x, rng = case.problem, case.x0, np.random.default_rng(case.seed)
    noise = scatter * rng.normal(size=case.X.shape) + drift * rng.normal(size=problem.p)
    table = problem.gradients(problem.x_star) + np.sqrt(problem.L) * noise
    sums = table.sum(axis=0) - table + problem.gradients(x)
    successors = x - step_size(problem, proposition) / problem.n * sums
    check_one_step(problem, proposition, x, table, successors)
    if proposition == 1:
        assert lyapunov_1(problem, x, table) >= problem.constants(x)["distance2"] / 3
    else:
        assert lyapunov_2(problem, x, table) >= 63 / 64 * problem.excess(x) - 1e-14


@both_propositions
@settings(max_examples=25)
@given(data=st.data(), penalty=st.booleans())
def test_on_a_quadratic_q_contracts_and_dominates_at_the_worst_state(proposition, data, penalty):
    """Both sides are quadratic forms in theta - theta*, so the worst ratio is an eigenvalue."""
    case = data.draw(cases("squared", proposition=proposition, penalty=penalty))
    problem, terms = case.problem, Quadratic.ridge(case.X, case.y, case.l2)
    n, p, alpha = problem.n, problem.p, step_size(problem, proposition)
    P, x = block_matrix(problem, proposition), np.eye(n * p + p)[-p:]
    if proposition == 1:
        delta, dominated = problem.mu / (8 * n * problem.L), x.T @ x / 3
    else:
        H = terms.H.mean(axis=0)
        previous_x = np.c_[alpha / n * np.tile(np.eye(p), n), np.eye(p)]
        P += previous_x.T @ H @ previous_x
        delta, dominated = 1 / (8 * n), 63 / 64 * x.T @ H @ x / 2
    T = terms.sag_maps(alpha)[:, :-1, :-1]
    after = (T.transpose(0, 2, 1) @ P @ T).mean(axis=0)
    assert eigh(after, P, eigvals_only=True)[-1] <= 1 - delta
    assert eigh(dominated, P, eigvals_only=True)[-1] <= 1


def test_q_refuses_a_problem_that_its_proposition_does_not_cover():
    problem = Problem([[1.0]], [1.0], "squared")
    with pytest.raises(ValueError, match="n >= 2"):
        lyapunov_1(problem, [0.0], [[0.0]])
    with pytest.raises(ValueError, match="n >= 8L/mu"):
        lyapunov_2(problem, [0.0], [[0.0]])


@pytest.mark.parametrize("Q", [lyapunov_1, lyapunov_2])
def test_q_refuses_a_state_that_would_only_broadcast(Q):
    problem = make_case("logistic", 12, 3, 0.6, seed=0).problem
    with pytest.raises(ValueError, match=r"one gradient per term, in the shape \(12, 3\)"):
        Q(problem, np.zeros(3), np.zeros((12, 1)))
    with pytest.raises(ValueError, match="x must have 3 entries"):
        Q(problem, np.zeros(1), np.zeros((12, 3)))
