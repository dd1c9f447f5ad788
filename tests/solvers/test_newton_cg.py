"""Newton's step by conjugate gradients: its copy of X, its preconditioner and its hand-over."""

import numpy as np
import pytest
import scipy.sparse as sp
from inside import begin_with
from numpy.testing import assert_allclose
from random_problems import random_problem
from sklearn.linear_model import Ridge

import sagopt
from sagopt import _memory


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("room", [True, False])
def test_the_optimum_is_found_with_or_without_the_copy(form, room, monkeypatch):
    asked = []

    def require_memory(size, subject, remedy):
        asked.append(subject)
        if not room:
            raise _memory.TooLargeError

    monkeypatch.setattr("sagopt._design.matrix.require_memory", require_memory)
    begin_with(monkeypatch, "newton-cg")
    problem = random_problem(n=150, p=200, density=0.2, l2=1e-3, intercept=True, weighted=True)
    result = problem.fit(form(problem.X), method="newton", max_passes=12)
    assert result.success and asked == ["A float32 copy of X"]
    assert problem.error(result) <= min(result.gap, 1e-8 * problem.drop) + 1e-14


def counts_in_few_rows():
    """Word counts: the columns' frequencies and the rows' lengths both have heavy tails."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(0, 1.3, (120, 1)) * 30 / np.arange(1, 5001)
    return sp.csr_array(rng.poisson(rates).astype(float)), rng.normal(size=120) + 4.7


def ridge_fit(X, y, monkeypatch, **options):
    begin_with(monkeypatch, "newton-cg")
    options |= {"l2": 1e-4, "fit_intercept": True, "method": "newton"}
    result = sagopt.minimize(X, y, "squared", **options)
    exact = Ridge(1e-4 * len(y), solver="svd").fit(X.toarray(), y)
    assert result.success
    assert_allclose(X @ result.x + result.intercept, exact.predict(X), atol=2e-3)
    return result


def test_least_squares_is_not_restarted(monkeypatch):
    monkeypatch.setattr("sagopt._solvers.costs.row_space_passes", lambda _: np.inf)
    assert ridge_fit(*counts_in_few_rows(), monkeypatch).nit <= 2


def test_rescaling_every_column_of_wide_counts_would_be_slower(monkeypatch):
    monkeypatch.setattr("sagopt._solvers.costs.row_space_passes", lambda _: np.inf)
    some = ridge_fit(*counts_in_few_rows(), monkeypatch)
    monkeypatch.setattr("sagopt._linalg.cg.RESCALED", 1e9)
    assert some.n_passes < 0.7 * ridge_fit(*counts_in_few_rows(), monkeypatch).n_passes


def test_a_long_run_on_few_rows_goes_to_their_gram_matrix_only_once(monkeypatch):
    X, y = counts_in_few_rows()
    assert ridge_fit(X, y, monkeypatch).state._header["solver"] == "newton-row-space"
    steps = []
    options = {"l2": 1e-4, "fit_intercept": True, "method": "newton", "tol": 0, "max_passes": 6}
    sagopt.minimize(
        X, y, "squared", **options, callback=lambda r: steps.append(r.state._header["solver"])
    )
    assert steps[0] == steps[-1] == "newton-cg" and steps.count("newton-row-space") == 1


def test_after_the_gram_matrix_a_long_run_may_still_go_to_a_small_hessian():
    problem = random_problem("squared", n=20, p=300, l2=1e-7, intercept=True)
    steps = []
    problem.fit(
        method="newton",
        tol=0,
        max_passes=4,
        callback=lambda so_far: steps.append(so_far.state._header["solver"]),
    )
    assert steps[:3] == ["newton-row-space", "newton-cg", "newton-cholesky"]
