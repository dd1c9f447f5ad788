"""Coordinate descent and products on stored columns, against the same in NumPy."""

import numpy as np
import pytest
from inside import posed
from numpy.testing import assert_allclose
from random_problems import storages

from sagopt._design.by_columns import ColumnDesign
from sagopt._kernels import core
from sagopt._threads import pool

pytestmark = pytest.mark.usefixtures("instruction_set")

N, P, RIDGE, LASSO = 203, 61, 0.3, 0.7


@pytest.fixture(autouse=True)
def share_small_steps(monkeypatch):
    monkeypatch.setattr(pool, "THREAD_WORK", 10)
    monkeypatch.setattr(pool, "SLICE_WORK", 2000)


def columns(rng, distinct=P):
    """Counts in odd units. Beyond the first few, each is nearly a copy of one of those."""
    X = rng.poisson(0.15, (N, distinct))[:, np.arange(P) % distinct] + rng.poisson(0.01, (N, P))
    return (X * rng.lognormal(size=P)).astype(np.float32).astype(np.float64)


def design_of(X, chosen, **options):
    whole = posed(X, np.arange(N), "squared", **options).risk.design
    whole.store.fetch(chosen[1::2])  # so that the store's order is not X's
    whole.store.fetch(chosen)
    return ColumnDesign(whole, whole.store, chosen)


@pytest.mark.parametrize("K", [1, 2, 11])
@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("intercept", [False, True])
def test_products_moments_and_gram_matrices(intercept, n_threads, K):
    rng = np.random.default_rng(0)
    X, chosen = columns(rng), np.arange(3, P, 2)
    X[:, 5] = np.float32(X[:, 5] + 1e5 * intercept)
    v, h = rng.normal(size=(len(chosen) + 1, K)), rng.random((N, K))
    for stored in storages(X).values():
        with pool.Pool(n_threads) as threads:
            design = design_of(stored, chosen, fit_intercept=intercept, pool=threads)
            A = np.c_[X[:, chosen] - design.center.T, np.ones(N)]
            assert design.has_large_means == intercept
            assert_allclose(design.matvec(v), A @ v, atol=1e-11)
            assert_allclose(design.rmatvec(h), A.T @ h, atol=1e-11)
            assert_allclose(design.column_moments(h), [A.T @ h, A.T**2 @ h], atol=1e-10)
            grams = np.einsum("ik,ia,ib->kab", h, A, A)
            assert_allclose(design.weighted_gram(h.__getitem__, K), grams, atol=1e-10)


class Model:
    """The rows' quadratic models about `start`, with the intercept at its best."""

    def __init__(self, X, rng, uniform):
        self.X, self.uniform = X, uniform
        self.h = np.full(N, 0.7) if uniform else rng.uniform(0.01, 0.25, N)
        self.start, self.first = rng.normal(size=P) * (rng.random(P) < 0.5), rng.normal(1, 3, N)
        self.means = self.h @ X / self.h.sum()
        self.A = X - self.means
        self.curvatures, self.listed = self.h @ self.A**2, rng.permutation(P)[: P - 4]

    def value(self, x):
        v = self.A @ (x - self.start)
        return (self.first + self.h * v / 2) @ v + RIDGE / 2 * x @ x + LASSO * np.abs(x).sum()

    def naive_epoch(self):
        x = self.start.copy()
        for j in self.listed:
            z = (
                self.curvatures[j] * x[j]
                - (self.first + self.h * (self.A @ (x - self.start))) @ self.A[:, j]
            )
            x[j] = (z - np.clip(z, -LASSO, LASSO)) / (self.curvatures[j] + RIDGE)
        return x


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("distinct", [1, 5, P])
def test_an_epoch_is_cyclic_descent_and_gains_what_it_claims(distinct, uniform):
    rng = np.random.default_rng(1)
    model = Model(columns(rng, distinct), rng, uniform)
    table, h = np.tile([RIDGE, LASSO, -np.inf, np.inf], (P, 1)), model.h
    for stored in storages(model.X).values():
        design, x, derivatives = (
            design_of(stored, np.arange(P)),
            model.start.copy(),
            model.first.copy(),
        )
        total, gain = core.descend_columns(
            *(design.store.lines.kernel, design.slots, model.listed, h, h @ model.X, model.means),
            *(model.curvatures, table, x, derivatives, derivatives.sum(), uniform),
        )
        assert_allclose(x, model.naive_epoch(), atol=1e-11)
        assert_allclose(derivatives, model.first + h * (model.X @ (x - model.start)), atol=1e-10)
        assert_allclose(total, derivatives.sum(), atol=1e-9)
        assert 0 < gain <= 2 * (model.value(model.start) - model.value(x)) * (1 + 1e-9)
