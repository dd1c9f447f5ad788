"""Products with X, gradients and Hessians agree with NumPy, for every storage and width."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loss_formulas import FORMULAS
from random_problems import random_problem, storages
from scipy import sparse
from scipy.special import softmax

from sagopt import _workers
from sagopt._input.matrix import check_matrix
from sagopt._input.problem import check_problem
from sagopt._kernels import core

pytestmark = pytest.mark.usefixtures("instruction_set")


def assert_close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def shuffled_within_rows(X):
    S, rng = sparse.csr_array(X), np.random.default_rng(0)
    order = np.lexsort([rng.random(S.nnz), np.repeat(np.arange(len(X)), np.diff(S.indptr))])
    return sparse.csr_array((S.data[order], S.indices[order], S.indptr), shape=X.shape)


def forms(X):
    return [*storages(X).values(), shuffled_within_rows(X)]


def checked(problem, X, workers):
    return check_problem(
        X,
        problem.y,
        problem.formula.loss,
        l2=0.0,
        l1=0.0,
        fit_intercept=problem.intercept,
        sample_weight=problem.sample_weight,
        offset=problem.offset,
        workers=workers,
    )


def check_products(X, K, workers):
    rng = np.random.default_rng(0)
    x, listed = rng.normal(size=(X.shape[1], K)), rng.integers(len(X), size=23)
    checksums = set()
    for form in forms(X):
        rows = check_matrix(form, workers)
        checksums.add(rows.checksum)
        assert_close(rows.norms, (X**2).sum(axis=1))
        for chosen, power in (None, 1), (listed, 1), (None, 2):
            M = (X if chosen is None else X[chosen]) ** power
            factors = rng.normal(size=(len(M), K))
            assert_close(rows.times(x, chosen, power), M @ x)
            sums = rows.transposed_times(factors, chosen, power)
            assert_close(sums, np.c_[M, np.ones(len(M))].T @ factors)
    assert len(checksums) == 1


def test_products_at_every_width():
    for p in range(1, 42):
        check_products(random_problem(n=11, p=p, density=0.8).X, 1 + p % 2, _workers.Workers(1))


def test_products_with_every_number_of_classes():
    for K in range(1, 20):
        check_products(random_problem(n=11, p=19, density=0.5).X, K, _workers.Workers(1))


def check_sweep(problem, workers):
    A, K, n = problem.A, problem.K, len(problem.A)
    w = np.random.default_rng(0).normal(size=problem.zeros().shape)
    w[-1] *= problem.intercept
    if K == 1:
        pairs = diagonal = problem.terms(problem.formula.second, w)
    else:
        P = problem.terms(lambda u, y: softmax(u, axis=1), w)
        later, earlier = np.tril_indices(K, -1)
        scale = np.where(problem.weights > 0, problem.weights, 1)
        pairs, diagonal = P[:, later] * P[:, earlier] / scale, P - P**2 / scale
    # Without `second_derivative`, curvatures are differences of derivatives.
    # The diagonal's are one-sided, to reuse the slopes, and so err by half their step of 4e-6.
    differenced = type(problem.formula.loss).__module__ == "loss_formulas"
    tolerance, one_sided = (1e-9, 2e-6) if differenced else (1e-12, 1e-12)

    for X in forms(problem.X):
        objective = checked(problem, X, workers)
        sweep = objective.sweep(w, "full")
        if objective.has_value:
            assert_close(sweep.value, problem.value(w))
        columns = slice(None if problem.intercept else -1)
        assert_close(sweep.gradient[columns], problem.gradient(w)[columns])
        R = np.c_[problem.X - objective.gram_center, np.ones(n)]
        assert_close(sweep.curvature, (pairs.T[:, None] * R.T) @ R / n, tolerance)
        found = objective.sweep(w, "diagonal").curvature
        assert_close(found[columns], (A.T**2 @ diagonal / n)[columns], one_sided)


@settings(max_examples=40)
@given(
    st.builds(
        random_problem,
        st.sampled_from(list(FORMULAS)),
        n=st.sampled_from([6, 31, 63, 64, 65]),  # the Hessian takes rows 64 at a time
        p=st.integers(1, 42),
        K=st.integers(2, 5),
        density=st.sampled_from([1.0, 0.35, 0.1]),  # and sparse ones as dense from a third full
        intercept=st.booleans(),
        weighted=st.booleans(),
        offset=st.booleans(),
        seed=st.integers(0, 2**32),
    )
)
def test_value_gradient_and_hessian(problem):
    check_sweep(problem, _workers.Workers(1))


def test_hessian_at_every_width():
    for p in range(1, 34):
        check_sweep(random_problem(n=37, p=p, intercept=True), _workers.Workers(1))


def test_hessian_of_sparse_rows_of_every_length():
    problem = random_problem(n=20, p=61, intercept=True)
    problem.X[np.arange(61) * 7 % 61 >= np.arange(20)[:, None]] = 0
    check_sweep(problem, _workers.Workers(1))


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_threads_and_slices_cover_each_row_once(loss, monkeypatch):
    monkeypatch.setattr(_workers, "THREAD_WORK", 100)
    monkeypatch.setattr(_workers, "SLICE_WORK", 2000)
    problem = random_problem(loss, 1543, 10, density=0.4, intercept=True, weighted=True)
    with _workers.Workers(3) as workers:
        check_products(problem.X, problem.K, workers)
        check_sweep(problem, workers)


@pytest.mark.parametrize("p", [30, 70_000], ids=["short column numbers", "long ones"])
@pytest.mark.parametrize("per_row", [5, 29, 1500])
def test_the_compact_copys_hessian_product(p, per_row):
    rng, n = np.random.default_rng(0), 200
    X = sparse.random_array((n, p), density=min(per_row / p, 1), format="csr", random_state=rng)
    rows = check_matrix(X, _workers.Workers(1))
    compact, order = rows.compacted(rows.shares)
    listed, h = np.flatnonzero(rng.random(n) < 0.6), rng.random(n)
    w = rng.normal(size=(len(order) + 1, 1))
    A = sparse.hstack([X[:, order], np.ones((n, 1))], format="csr")[listed]
    # With no preconditioner the first way is w, and a step of 1 takes H w off the residual.
    zeros = np.zeros((len(order), 1))
    hessian = [core.RowHessian(compact.kernel, listed, h, None, 0, 1)], zeros[:, 0]
    system = core.Conjugate(core.Team(1, 4), *hessian, zeros, np.ones_like(w), left := w.copy())
    system.advance(0.0)
    system.turn(0.0)
    system.multiply(0, len(listed))
    system.bend()
    system.advance(1.0)
    assert_close(w - left, A.T @ (h[listed, None] * (A @ w)), 1e-4)
