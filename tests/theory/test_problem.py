import math
import pickle
from pathlib import Path

import numpy as np
import pytest
from convergence_cases import LOSSES, cases, make_case
from exact_expectations import Quadratic
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import approx_fprime
from sklearn.linear_model import LogisticRegression

from sagopt import textbook
from sagopt.theory import Problem, lyapunov_1

layouts = pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix, sparse.csc_array])


@layouts
@pytest.mark.parametrize(("n", "p", "l2"), [(30, 4, 0.0), (30, 4, 0.3), (3, 8, 0.3)])
def test_ridge_constants_match_their_closed_forms(layout, n, p, l2):
    case = make_case("squared", n, p, l2, seed=0)
    problem, terms = (
        Problem(layout(case.X), case.y, "squared", l2=l2),
        Quadratic.ridge(case.X, case.y, l2),
    )
    assert problem.constants(case.x0) == pytest.approx(terms.constants(case.x0), rel=1e-12)
    assert problem.constants() == pytest.approx(terms.constants(np.zeros(p)), rel=1e-12)
    assert_allclose(problem.x_star, terms.x_star, atol=1e-14)
    gradients = terms.H @ case.x0 - terms.c
    assert_allclose(problem.gradients(case.x0), gradients, atol=1e-14)
    assert_allclose([problem.gradient(i, case.x0) for i in range(n)], gradients, atol=1e-14)


@pytest.mark.parametrize("size", [1e-20, 1e12])
def test_the_optimum_is_accurate_at_any_scale_of_targets_and_columns(size):
    case = make_case("squared", 30, 3, 0.0, seed=0)
    columns = np.array([1e-3, 1.0, 1e3])
    problem = Problem(case.X * columns, case.y * size, "squared", l2=0)
    assert_allclose(problem.x_star * columns / size, case.problem.x_star, rtol=1e-12)


def test_the_default_problem_is_scikit_learns_logistic_regression_on_any_two_labels():
    case = make_case("logistic", 60, 4, 0.0, seed=0)
    labels = np.where(case.y > 0, "yes", "no")
    model = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-12)
    problem = Problem(case.X, labels)
    assert_allclose(problem.x_star, model.fit(case.X, labels).coef_[0], rtol=1e-8)
    assert problem.mu == 1 / 60
    assert problem.L - problem.mu == pytest.approx(np.square(case.X).sum(axis=1).max() / 4)


@pytest.mark.parametrize("loss", LOSSES)
@settings(max_examples=10)
@given(data=st.data())
def test_the_constants_satisfy_their_definitions(loss, data):
    case = data.draw(cases(loss, proposition=1, max_n=12))
    problem, x = case.problem, case.x0
    at_optimum, error = problem.gradients(problem.x_star), x - problem.x_star
    assert np.linalg.norm(at_optimum.mean(axis=0)) <= 1e-14 * math.sqrt(problem.L)
    assert problem.sigma2 == pytest.approx(np.square(at_optimum).sum(axis=1).mean(), rel=1e-9)
    change, slack = problem.gradients(x) - at_optimum, 1 + 1e-9
    assert np.linalg.norm(change, axis=1).max() <= problem.L * np.linalg.norm(error) * slack
    assert problem.excess(x) * slack >= problem.mu / 2 * (error @ error) - 1e-14


@pytest.mark.parametrize("loss", LOSSES)
def test_the_gradients_average_to_the_slope_of_the_objective(loss):
    case = make_case(loss, 10, 3, 0.2, seed=0, distance=3.0)
    slope = approx_fprime(case.x0, case.problem.objective)
    assert_allclose(case.problem.gradients(case.x0).mean(axis=0), slope, atol=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "smoothed_hinge", "squared_hinge", "huber"])
def test_the_optimum_is_found_under_a_tiny_penalty_on_wide_data(loss):
    case = make_case(loss, 30, 40, 1e-9, seed=0, scale=10.0)
    gradient = case.problem.gradients(case.problem.x_star).mean(axis=0)
    assert np.linalg.norm(gradient) < 1e-13


def test_proposition_2_applies_from_exactly_eight_l_over_mu():
    applies = [
        Problem(np.ones((n, 2)), np.ones(n), "squared", l2=1).proposition_2_applies
        for n in (23, 24)
    ]
    assert applies == [False, True]


def test_large_sparse_data_is_never_made_dense():
    n = 200_000
    problem = Problem(sparse.identity(n), np.ones(n), "squared")
    assert problem.mu == 1 / n
    assert_allclose(problem.x_star, 0.5)


def test_duplicate_sparse_entries_are_summed_in_a_copy():
    X = sparse.csr_array(([1.0, 2.0, 1.0], [0, 0, 1], [0, 2, 3]), shape=(2, 2))
    problem = Problem(X, [1.0, 1.0], "squared", l2=0)
    assert_allclose(problem.gradient(0, [1.0, 1.0]), [6.0, 0.0])
    assert_array_equal(X.data, [1.0, 2.0, 1.0])


def test_later_changes_to_the_data_do_not_reach_the_problem():
    X, y = np.eye(2), np.ones(2)
    problem = Problem(X, y, "squared", l2=0)
    X[:], y[:] = 5, 7
    assert problem.objective([1.0, 1.0]) == 0


@pytest.mark.parametrize("loss", ["logistic", "tilted_log_cosh"])
def test_a_problem_survives_pickling(loss):
    case = make_case(loss, 5, 2, 0.1, seed=0)
    copy = pickle.loads(pickle.dumps(case.problem))
    assert copy.excess(case.x0) == case.problem.excess(case.x0) > 0


class SlopeOnly:
    curvature = 1.0

    def __init__(self, derivative):
        self.derivative = derivative


def test_a_loss_without_values_has_constants_but_no_objective():
    problem = Problem(np.eye(2), [2.0, 4.0], SlopeOnly(lambda u, y: u - y))
    assert_allclose(problem.x_star, [1.0, 2.0])
    with pytest.raises(TypeError, match="value"):
        problem.excess([0.0, 0.0])


def test_a_loss_with_a_kink_at_the_optimum_is_reported():
    with pytest.raises(RuntimeError, match="not smooth and convex"):
        Problem([[1.0]], [0.3], SlopeOnly(lambda u, y: 1.0 if u > y else -1.0))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"loss": "poisson"}, ValueError, "no bound on its curvature"),
        ({"loss": "multinomial"}, ValueError, "one prediction per row"),
        ({"loss": "logistic", "l2": 0}, ValueError, "strongly convex"),
        ({"X": [[0.1, 0.3], [0.2, 0.6]], "l2": 0}, ValueError, "strongly convex"),
        ({"loss": SlopeOnly(lambda u, y: math.nan)}, ValueError, "NaN"),
        ({"l2": -1}, ValueError, "l2 must be a finite number >= 0"),
        ({"min_curvature": 2}, ValueError, "min_curvature cannot exceed"),
        ({"X": [1.0, 2.0]}, ValueError, "two dimensions"),
        ({"X": np.empty((2, 0))}, ValueError, "X is empty"),
        ({"X": [[1.0], [math.nan]]}, ValueError, "X has NaN"),
        ({"X": [[1j], [1.0]]}, TypeError, "complex"),
        ({"y": [1.0]}, ValueError, "one entry per row"),
        ({"y": [1.0, math.inf]}, ValueError, "y has infinity"),
    ],
)
def test_a_problem_outside_the_assumptions_is_refused(change, error, message):
    with pytest.raises(error, match=message):
        Problem(**{"X": np.eye(2), "y": [0.0, 1.0], "loss": "squared", **change})


def test_points_and_rows_that_do_not_fit_are_refused():
    problem = Problem(np.eye(2), [0.0, 1.0], "squared")
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        problem.constants([1.0])
    with pytest.raises(IndexError, match="from 0 to 1"):
        problem.sg_start([0.0, 0.0], [0, -1])
    with pytest.raises(ValueError, match="row numbers"):
        problem.sg_start([0.0, 0.0], [])


@pytest.mark.parametrize("l2", [1e-3, 1e-20])
def test_empty_and_repeated_columns_do_not_keep_the_optimum_from_being_found(l2):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 8))
    X[:, 3], X[:, 5] = 0, X[:, 0]
    problem = Problem(X, X[:, 0] + rng.logistic(size=200) > 0, l2=l2)
    assert problem.x_star[3] == 0
    assert np.abs(problem.gradients(problem.x_star).mean(axis=0)).max() < 1e-14


@pytest.mark.parametrize("build", [Problem, textbook.Problem])
@pytest.mark.parametrize("penalty", ["lam", "l2"])
def test_either_name_serves_the_theory_and_the_methods(build, penalty):
    case = make_case("squared", 30, 3, 0.3, seed=0)
    terms = Quadratic.ridge(case.X, case.y, 0.3)
    f = build(case.X, case.y, "squared", min_curvature=1, **{penalty: 0.3})
    assert f.constants(case.x0) == pytest.approx(terms.constants(case.x0), rel=1e-12)
    start = lyapunov_1(f, f.x_star, np.zeros((30, 3)))
    assert start == pytest.approx(3 * f.sigma2 / (4 * f.L**2))
    assert_allclose(textbook.run(textbook.sag_table, f, 99, rng=0, alpha=0.1).x[-1], terms.x_star)
    assert f.mu > 1.2 * f.lam  # so RDA must not take one for the other
    first = textbook.run(textbook.rda, f, rows=[4]).x[-1]
    assert_allclose(first, case.y[4] * case.X[4] / 0.3)
    with pytest.raises(TypeError, match="same penalty"):
        build(case.X, case.y, "squared", lam=0.3, l2=0.3)


def test_the_constants_follow_a_change_of_penalty():
    problem = Problem(np.eye(2), [2.0, 4.0], "squared", l2=0)
    problem.lam = 0.5
    assert (problem.l2, problem.L, problem.mu) == (0.5, 1.5, 1.0)
    assert_allclose(problem.x_star, [1.0, 2.0])


@pytest.mark.skipif(np.__version__ == "1.26.0", reason="it cannot read what NumPy 2 pickled")
def test_a_problem_and_a_trace_pickled_by_version_1_open_whole():
    fixture = Path(__file__).parents[1] / "fixtures/version-1-theory-problem.pickle"
    problem, trace = pickle.loads(fixture.read_bytes())
    X, y = np.array([[1.0, 0.3], [-0.7, 2.1], [0.2, -1.3]]), np.array([0.4, -1.9, 1.1])
    assert problem.constants() == pytest.approx(Quadratic.ridge(X, y, 0.3).constants(np.zeros(2)))
    assert (problem.l2, problem.proposition_2_applies) == (0.3, False)
    assert_allclose(textbook.run(textbook.fg, problem, 2, alpha=0.1).objective, trace.objective)


def test_a_problem_outlives_an_error_in_its_loss():
    def derivative(u, y):
        if u > 50:
            raise KeyError("mine")
        return u - y

    problem = Problem([[1.0]], [2.0], SlopeOnly(derivative), l2=1)
    with pytest.raises(KeyError, match="mine"):
        problem.gradient(0, [99.0])
    assert problem.gradient(0, [3.0]) == 4
