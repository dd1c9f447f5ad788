"""Point-SAGA by blocks of rows, on dense data with many classes."""

import numpy as np
import pytest
from embeddings import Softmax, embeddings
from inside import posed
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import softmax

import sagopt
from sagopt._kernels import core

X, y = embeddings()
RNG = np.random.default_rng(1)


def fit(X=X, y=y, **options):
    defaults = {"l2": 1e-3, "fit_intercept": True, "method": "point-saga", "rng": 0}
    return sagopt.minimize(X, y, "multinomial", **defaults | options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("instructions", core.instruction_sets())
def test_a_block_takes_the_steps_of_its_rows_in_turn(dtype, instructions):
    """With d at zero and no penalty, a block differs in nothing from its rows one by one."""
    X, y = embeddings(p=40, K=13)
    risk, rows = posed(X, y, "multinomial").risk, np.array([5, 18, 5, 29, 301, 41, 2])
    roots, w = RNG.uniform(0.03, 0.05, 41), RNG.normal(0, 10, (13, 48))
    table, d, x = RNG.normal(0, 0.05, (600, 13)), np.zeros((13, 48)), w[:, :41].copy()
    stored = table.copy()
    core.use_instruction_set(instructions)
    try:
        arrays = rows, w, d, table, np.ones(600), np.empty((8, 13), dtype)
        kernels = risk.rows.matrix.kernel, risk.datafit.kernel
        core.block_steps(*kernels, *arrays, roots=roots, ridges=np.zeros(48), q=np.full(600, 2.0))
    finally:
        core.use_instruction_set(core.instruction_sets()[-1])
    sums = 0
    for i in rows:
        a, delta = np.r_[X[i], 1] * roots, np.zeros(13)
        for _ in range(50):
            delta = softmax(x @ a - a @ a / 2 * delta) - (np.arange(13) == y[i]) - stored[i]
        x -= np.outer(delta / 2, a)
        stored[i], sums = stored[i] + delta, sums + np.outer(delta, a)
    assert_allclose(table, stored, atol=1e-4)
    assert_allclose(d[:, :41], sums, atol=2e-5)
    assert_allclose(w[:, :41], x, atol=1e-5)


MODELS = {
    "plain": (X, {}),
    "no intercept": (X, {"fit_intercept": False}),
    "strong penalty": (X, {"l2": 30.0}),
    "weights and offsets": (
        X,
        {"sample_weight": RNG.exponential(size=600).round(1), "offset": RNG.normal(size=(600, 12))},
    ),
    "large means": (X + np.float64(2019.3), {}),
    "odd scales": (X * np.logspace(-2, 1, 24), {}),
    "beyond the range of float32": (X.astype(float) * 1e-50, {"l2": 1e-103}),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_optimum_is_proven_to_more_digits_than_float32_has(name):
    A, model = MODELS[name][0], {"l2": 1e-3} | MODELS[name][1]
    result = fit(A, tol=1e-15, **model)
    assert result.method == "point-saga" and result.gap < 1e-14 and result.nit < 300
    if name == "beyond the range of float32":
        assert_allclose(result.x * 1e-50, fit(tol=1e-15).x, atol=1e-5)
    else:
        Softmax(A, y, **model).check(result)


@pytest.mark.parametrize("passes", [3, 45])
def test_it_resumes_exactly_before_and_after_the_change_to_float64(passes, tmp_path):
    fit(tol=0, max_passes=passes).state.save(tmp_path / "state")
    state = sagopt.State.load(tmp_path / "state")
    assert state._arrays["tuning/in_float32"] == (passes == 3)
    assert_array_equal(
        fit(tol=0, max_passes=50 - passes, state=state).x, fit(tol=0, max_passes=50).x
    )


def test_it_takes_no_more_passes_than_row_by_row():
    assert fit().nit <= fit(sparse.csr_array(X)).nit


@pytest.mark.parametrize("center", [None, RNG.normal(size=24)])
@pytest.mark.parametrize("rows", [None, np.array([3, 4, 77, 599])])
def test_products_with_many_classes(center, rows):
    matrix = posed(X, y, "multinomial").risk.rows.matrix
    matrix, listed = matrix if center is None else matrix.minus(center), np.arange(600)
    listed = listed if rows is None else rows
    A = np.c_[X - (np.zeros(24) if center is None else center), np.ones(600)][listed]
    v, r = RNG.normal(size=(25, 12)), RNG.normal(size=(len(A), 12))
    assert_allclose(matrix.times(v[:-1], rows), A[:, :-1] @ v[:-1], atol=1e-12)
    for power in (1, 2):
        assert_allclose(matrix.transposed_times(r, rows, power), A.T**power @ r, atol=1e-11)
    h, P = RNG.random(600), softmax(RNG.normal(size=(600, 12)), axis=1)
    pairs = zip(listed, A @ v, strict=True)
    curved = [h[i] * (np.diag(P[i]) - np.outer(P[i], P[i])) @ u for i, u in pairs]
    assert_allclose(matrix.hessian_times(v, listed, h, P), A.T @ curved, atol=1e-11)
