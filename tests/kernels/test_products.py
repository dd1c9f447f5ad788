"""Products with X, gradients and Hessians agree with NumPy, for every storage and width."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from inside import posed
from loss_formulas import FORMULAS
from random_problems import random_problem, storages
from scipy import sparse
from scipy.special import softmax

from sagopt._input.matrix import check_matrix
from sagopt._threads import pool

pytestmark = pytest.mark.usefixtures("instruction_set")


def assert_close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def shuffled_within_rows(X):
    S, rng = sparse.csr_array(X), np.random.default_rng(0)
    order = np.lexsort([rng.random(S.nnz), np.repeat(np.arange(len(X)), np.diff(S.indptr))])
    return sparse.csr_array((S.data[order], S.indices[order], S.indptr), shape=X.shape)


def forms(X):
    return [*storages(X).values(), shuffled_within_rows(X)]


def checked(problem, X, threads):
    return posed(
        X,
        problem.y,
        problem.formula.loss,
        fit_intercept=problem.intercept,
        sample_weight=problem.sample_weight,
        offset=problem.offset,
        pool=threads,
    )


def check_products(X, K, threads):
    rng = np.random.default_rng(0)
    x, listed = rng.normal(size=(X.shape[1], K)), rng.integers(len(X), size=23)
    checksums = set()
    for form in forms(X):
        rows = check_matrix(form, threads)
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
        check_products(random_problem(n=11, p=p, density=0.8).X, 1 + p % 2, pool.Pool(1))


def test_products_with_every_number_of_classes():
    for K in range(1, 20):
        check_products(random_problem(n=11, p=19, density=0.5).X, K, pool.Pool(1))


def check_evaluation(problem, threads):
    K, n = problem.K, len(problem.A)
    w = np.random.default_rng(0).normal(size=problem.zeros().shape)
    w[-1] *= problem.intercept
    if K == 1:
        hessians = problem.terms(problem.formula.second, w)[:, None]
    else:
        P = problem.terms(lambda u, y: softmax(u, axis=1), w)
        scale = np.where(problem.weights > 0, problem.weights, 1)[:, None]
        hessians = P[:, None] * np.eye(K) - P[:, None] * P[..., None] / scale
    # Without `second_derivative`, curvatures are differences of derivatives. Those of a loss in
    # Python are one-sided, to reuse the derivatives, and so err by half their step of 4e-6.
    tolerance = 2e-6 if type(problem.formula.loss).__module__ == "loss_formulas" else 1e-12
    derivatives, v = problem.terms(problem.formula.slope, w), np.cos(w)

    for X in forms(problem.X):
        risk = checked(problem, X, threads).risk
        point, R = risk.evaluate(w), np.c_[problem.X - risk.columns.center.T, np.ones(n)]
        if risk.traits.has_value:
            assert_close(point.value, problem.value(w))
        assert_close(point.gradient, R.T @ derivatives / n)
        H = np.einsum("ikl,ia,ib->kalb", hessians, R, R, optimize=True) / n
        assert_close(point.curvature.hessian(risk.design), H.reshape(w.size, -1), tolerance)
        product, moved = risk.design.hessian_operator(point.curvature).times(v), len(v) - 1
        moved += problem.intercept
        assert_close(product[:moved], np.einsum("kalb,bl->ak", H, v)[:moved], tolerance)
        sums, squares = risk.design.column_moments(point.curvature.diagonal() / n)
        assert_close(squares, np.einsum("kaka->ak", H), tolerance)
        assert_close(sums, np.einsum("kak->ak", H[..., -1]), tolerance)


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
    # An empty row would sit exactly on the kink of a hinge.
    assume(problem.intercept or problem.X.any(axis=1).all())
    check_evaluation(problem, pool.Pool(1))


def test_hessian_at_every_width():
    for p in range(1, 34):
        check_evaluation(random_problem(n=37, p=p, intercept=True), pool.Pool(1))


def test_hessian_of_sparse_rows_of_every_length():
    problem = random_problem(n=20, p=61, intercept=True)
    problem.X[np.arange(61) * 7 % 61 >= np.arange(20)[:, None]] = 0
    check_evaluation(problem, pool.Pool(1))


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_threads_and_slices_cover_each_row_once(loss, monkeypatch):
    monkeypatch.setattr(pool, "THREAD_WORK", 100)
    monkeypatch.setattr(pool, "SLICE_WORK", 2000)
    problem = random_problem(loss, 1543, 10, density=0.4, intercept=True, weighted=True)
    with pool.Pool(3) as threads:
        check_products(problem.X, problem.K, threads)
        check_evaluation(problem, threads)


@pytest.mark.parametrize("p", [30, 70_000], ids=["short column numbers", "long ones"])
@pytest.mark.parametrize("per_row", [5, 29, 1500])
def test_the_compact_copys_hessian_product(p, per_row):
    rng, n = np.random.default_rng(0), 200
    X = sparse.random_array((n, p), density=min(per_row / p, 1), format="csr", random_state=rng)
    rows = check_matrix(X, pool.Pool(1))
    compact, order = rows.compacted(rows.densities)
    listed, h = np.flatnonzero(rng.random(n) < 0.6), rng.random(n)
    w = rng.normal(size=(len(order) + 1, 1))
    A = sparse.hstack([X[:, order], np.ones((n, 1))], format="csr")[listed]
    assert_close(compact.hessian_times(w, listed, h, None), A.T @ (h[listed, None] * (A @ w)), 1e-4)
