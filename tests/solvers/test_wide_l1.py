"""L1 on wide data, where `auto` solves for a few columns at a time."""

from functools import partial

import numpy as np
import pytest
from inside import posed, solver_of
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import random_problem, storages
from scipy import sparse
from sklearn.linear_model import LassoLars

import sagopt
from sagopt import _memory
from sagopt._datafit.curvature import ClassCurvature, Curvature
from sagopt._design.by_columns import ColumnDesign
from sagopt._penalty.elastic_net import ElasticNet
from sagopt._solvers.subproblems.coordinate_descent import CoordinateDescent
from sagopt._solvers.subproblems.projected_cg import ProjectedCG
from sagopt._solvers.subproblems.working_set import WorkingSet


def wide_problem(loss="logistic", **options):
    return random_problem(loss, n=60, p=400, density=0.3, l1=0.004, **options)


@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson", "multinomial"])
@pytest.mark.parametrize("full", [False, True], ids=["plain", "with every option"])
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_it_finds_the_optimum_and_its_zeros_in_every_storage(method, loss, full):
    problem = wide_problem(loss, intercept=full, weighted=full, offset=full, l2=1e-6 * full)
    zeros = np.abs(problem.solve()[:-1]) < 1e-7
    assert 0.5 < zeros.mean() < 1
    for X in storages(problem.X).values():
        result = problem.fit(X, method=method)
        assert result.success and solver_of(result) == "newton-working-set"
        assert problem.error(result) <= min(result.gap, 1e-8 * problem.drop) + 1e-14
        assert_array_equal(problem.point(result)[:-1] == 0, zeros)


def test_a_penalty_that_zeroes_everything_takes_one_round():
    problem = wide_problem()
    problem.l1 = 10.0
    result = problem.fit()
    assert result.success and result.nit == 1 and not result.x.any()


@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_run_cut_between_rounds_goes_on_exactly(method):
    fit = partial(wide_problem(intercept=True).fit, method=method, tol=0)
    whole, half = fit(max_passes=3), fit(max_passes=1)
    assert solver_of(half) == "newton-working-set" and not np.array_equal(half.x, whole.x)
    assert_array_equal(fit(max_passes=2, state=half.state).x, whole.x)


def test_columns_too_large_to_copy_hand_the_run_to_a_method_that_copies_none(monkeypatch):
    def refuse(*arguments):
        raise _memory.TooLargeError

    for module in ("by_columns", "matrix"):
        monkeypatch.setattr(f"sagopt._design.{module}.require_memory", refuse)
    problem = wide_problem(l2=1e-4)
    solvers = []
    result = problem.fit(callback=lambda so_far: solvers.append(solver_of(so_far)))
    assert solvers[:2] == ["newton-working-set", "point-saga"] and result.success
    assert_allclose(problem.value(problem.point(result)), problem.optimum, rtol=1e-7)


def without_exact_steps(monkeypatch):
    monkeypatch.setattr(WorkingSet, "_is_small", lambda *_: False)
    monkeypatch.setattr(CoordinateDescent, "_cholesky_work", lambda *_: np.inf)


def test_a_coefficient_so_large_that_its_rows_have_no_curvature_comes_back(monkeypatch):
    without_exact_steps(monkeypatch)
    problem = wide_problem()
    row = int(np.argmax(problem.y))
    problem.X[:, 0] = 1e3 * (np.arange(60) == row)
    start = problem.fit().x
    start[0] = 2.0  # the row's prediction is 2,000, where the logistic curvature underflows
    result = problem.fit(x0=start, method="newton")
    assert result.success and solver_of(result) == "newton-working-set" and result.nit <= 15
    assert problem.error(result) <= 1e-8 * problem.drop


def test_conjugate_gradients_shorten_slow_descent_on_correlated_columns(monkeypatch):
    without_exact_steps(monkeypatch)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 60)) * np.geomspace(1, 0.03, 60) @ rng.normal(size=(60, 60)) + 0.7
    y = X @ rng.choice([-1.3, 2.1], 60) + rng.normal(size=300)
    X = np.c_[X, np.zeros((300, 1500))]
    options = {"l2": 0.0, "l1": 1e-3, "fit_intercept": True, "method": "newton"}
    quick = sagopt.minimize(X, y, "squared", **options)
    monkeypatch.setattr("sagopt._solvers.subproblems.coordinate_descent.CG_EPOCHS", np.inf)
    slow = sagopt.minimize(X, y, "squared", **options)
    assert quick.success and solver_of(quick) == "newton-working-set"
    assert quick.n_passes < slow.n_passes / 2
    lasso = LassoLars(1e-3).fit(X[:, :60], y)
    assert_allclose(quick.x[:60], lasso.coef_, atol=1e-5)


def free_model(A, curvature, means, x, r, penalty):
    squares = np.einsum("ijk,ik->jk", (A[..., None] - means) ** 2, curvature.diagonal())
    A = np.c_[A, np.ones(len(A))]
    hessian = lambda v: A.T @ curvature.times(A @ v), means, squares, len(A)
    return ProjectedCG(*hessian, penalty, x, np.vstack([r, 0 * r[0]]), 0.0)


@pytest.mark.parametrize("K", [1, 3])
def test_a_projected_solve_finds_the_best_point_among_the_coefficients_that_it_keeps(
    monkeypatch, K
):
    monkeypatch.setattr("sagopt._solvers.subproblems.projected_cg.FORCING", 1e-25)
    rng = np.random.default_rng(1)
    A = rng.normal(7.3, 1, size=(40, 12)) * rng.lognormal(size=12)
    h = rng.uniform(0.5, 2, (40, 1))
    curvature = Curvature(h) if K == 1 else ClassCurvature(h, rng.dirichlet(np.ones(K), 40))
    means = A.T @ curvature.diagonal() / curvature.diagonal().sum(axis=0)
    x, r = rng.uniform(0.1, 1, (12, K)), rng.normal(20, 30, (12, K))
    z = next(free_model(A, curvature, means, x, r, ElasticNet(0.7, 0.3)).projected_points())
    centred = A[..., None] - means
    curved = curvature.times(np.einsum("ijk,jk->ik", centred, z - x))
    slopes = r + np.einsum("ijk,ik->jk", centred, curved) + 0.7 * z + 0.3
    assert z.min() == 0 and 2 * K < np.count_nonzero(z) < 11 * K
    assert_allclose(slopes[z > 0], 0, atol=1e-7)


def test_conjugate_gradients_do_not_run_off_along_dependent_columns():
    rng = np.random.default_rng(1)
    A = rng.normal(size=(40, 6))
    A[:, 5] = A[:, 0] + A[:, 1]  # so moving weight to the last column always lowers the L1 term
    x, penalty = np.full((6, 1), 0.8), ElasticNet(0.0, 0.3)
    H, r = A.T @ A, A.T @ rng.normal(size=(40, 1))
    z = free_model(
        A, Curvature(np.ones((40, 1))), np.zeros((6, 1)), x, r, penalty
    ).truncated_point()
    change = ((z - x) * (r + H @ (z - x) / 2)).sum() + 0.3 * (abs(z) - abs(x)).sum()
    assert change < 0


def fit_on_phrases(seed):
    rng = np.random.default_rng(seed)
    words = (rng.random((600, 150)) < 1 / 30).astype(float)
    X = np.c_[words, words[:, :75], words[:, :37]]  # phrases that always come with a word
    X = sparse.csr_array(X * rng.normal(1, 0.03, X.shape))
    y = (words @ rng.normal(0, 2, (150, 4)) + rng.gumbel(size=(600, 4))).argmax(axis=1)
    options = {"l2": 0.0, "l1": 3e-4, "fit_intercept": True, "method": "newton", "n_threads": 1}
    return sagopt.minimize(X, y, "multinomial", **options)


def test_projected_solves_end_slow_descent_along_nearly_equal_columns(monkeypatch):
    without_exact_steps(monkeypatch)
    quick = list(map(fit_on_phrases, range(4)))
    monkeypatch.setattr("sagopt._solvers.subproblems.coordinate_descent.TRUNCATIONS", np.inf)
    slow = list(map(fit_on_phrases, range(4)))
    for one, other in zip(quick, slow, strict=True):
        assert one.success and abs(one.fun - other.fun) <= max(one.gap, other.gap)
    assert sum(one.n_passes for one in quick) < 0.8 * sum(one.n_passes for one in slow)


def class_model(intercept):
    """A model of four classes on every column, in which some rows are sure of theirs."""
    problem = random_problem("multinomial", n=80, p=9, K=4, density=0.6, weighted=True)
    options = {"l2": 1e-3, "l1": 2e-3, "fit_intercept": intercept, "offset": None}
    inside = posed(
        problem.X + 0.4, problem.y, "multinomial", sample_weight=problem.weights, **options
    )
    w, risk = np.random.default_rng(0).normal(0, 0.3, (10, 4)), inside.risk
    w[-1] *= intercept
    here, columns = risk.evaluate(w), np.arange(9)
    u = here.u.copy()
    u[::7, 1] += 60
    risk.design.store.fetch(columns)
    design, curvature = (
        ColumnDesign(risk.design, risk.design.store, columns),
        risk.datafit.curvature(u, None),
    )
    model = CoordinateDescent(design, inside.penalty, curvature, here.x, here.derivatives)
    return problem.X + 0.4, here, model


def model_slopes(X, here, model):
    """From each row's whole Hessian."""
    v = X @ (model.x.T - here.w[:-1]) + model.b
    rows = zip(model.curvature.h, model.curvature.P, v, strict=True)
    return here.derivatives + [h * (np.diag(P) - np.outer(P, P)) @ line for h, P, line in rows]


@pytest.mark.parametrize("intercept", [False, True])
def test_each_class_in_an_epoch_sees_the_moves_of_all_the_others(intercept, monkeypatch):
    X, here, model = class_model(intercept)
    descend, seen = model._descend, []

    def checked(k, order):
        assert_allclose(model.derivatives[k], model_slopes(X, here, model)[:, k], atol=1e-11)
        seen.append(k)
        return descend(k, order)

    monkeypatch.setattr(model, "_descend", checked)
    assert model.epoch() > 0 and model.epoch() > 0 and seen == [0, 1, 2, 3] * 2
    assert_allclose(model.derivatives.T, model_slopes(X, here, model), atol=1e-11)


def test_an_exact_solve_leaves_every_class_with_its_best_intercept():
    X, here, model = class_model(True)
    model._solve_by_cholesky(np.arange(9))
    slopes = model_slopes(X, here, model)
    assert_allclose(slopes.sum(axis=0), 0, atol=1e-7)
    assert np.abs(X.T @ slopes + 80e-3 * model.x.T).max() == pytest.approx(80 * 2e-3)
