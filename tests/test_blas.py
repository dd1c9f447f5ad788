"""BLAS is held to one thread while a fit may use several, and then gets back what it had."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sagopt
from sagopt._methods import ridges
from sagopt._problem import residuals, row_space
from sagopt.estimators import SAGRegressor


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("This BLAS has no threads to limit.")
        yield


@pytest.mark.parametrize(("n_threads", "during"), [(1, 2), (2, 1)])
@pytest.mark.parametrize("rows", [50, 20_000])
def test_the_limit_ends_with_the_fit_even_if_that_fails(rows, n_threads, during):
    X, seen = np.random.default_rng(0).normal(size=(rows, 40)), []

    def fail(so_far):
        seen.append(blas_threads())
        raise KeyError

    with pytest.raises(KeyError):
        sagopt.minimize(X, X[:, 0] > 0, n_threads=n_threads, callback=fail)
    assert seen == [{during}] and blas_threads() == {2}


def test_numpys_products_get_the_threads_and_scipys_factorisations_do_not(monkeypatch):
    seen = {}

    def watch(owner, name):
        function = getattr(owner, name)

        def watched(*arguments, **options):
            seen.setdefault(name, set()).update(blas_threads())
            return function(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    watch(row_space, "_inner_products"), watch(row_space, "pivoted_cholesky")
    watch(residuals, "accumulate"), watch(ridges, "cho_solve")
    X = np.random.default_rng(0).normal(size=(30, 90))
    SAGRegressor(n_threads=2).fit(X, X[:, :20])
    lent, held = {"_inner_products": {2}, "accumulate": {2}}, {"pivoted_cholesky": {1}}
    assert seen == lent | held | {"cho_solve": {1}} and blas_threads() == {2}
