"""Coordinate descent and products on bands of rows, against the same in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_problems import storages
from scipy import sparse

from sagopt import _workers
from sagopt._input.matrix import check_matrix
from sagopt._kernels import core
from sagopt._problem.bands import Bands
from sagopt._problem.bends import Bends
from sagopt._problem.store import ColumnStore

pytestmark = pytest.mark.usefixtures("instruction_set")

N, P, RIDGE, LASSO = 203, 61, 0.3, 0.7


@pytest.fixture(autouse=True)
def share_small_steps(monkeypatch):
    monkeypatch.setattr(_workers, "THREAD_WORK", 10)
    monkeypatch.setattr(_workers, "STEP_WORK", 0.1)
    monkeypatch.setattr(_workers, "SLICE_WORK", 2000)


def columns(rng, distinct=P):
    """Counts in odd units. Beyond the first few, each is nearly a copy of one of those."""
    X = rng.poisson(0.15, (N, distinct))[:, np.arange(P) % distinct] + rng.poisson(0.01, (N, P))
    return (X * rng.lognormal(size=P)).astype(np.float32).astype(np.float64)


def bands_of(X, workers, chosen=None, K=1):
    chosen = np.arange(P) if chosen is None else chosen
    store = ColumnStore(check_matrix(X, workers))
    store.fetch(chosen[1::2])  # so that the store's order is not X's
    store.fetch(chosen)
    bands = Bands(store, chosen, K)
    assert bands.count == workers.count
    return bands


@pytest.mark.parametrize("K", [1, 2, 11])
@pytest.mark.parametrize("n_threads", [1, 2, 4])
def test_products_and_moments(n_threads, K):
    rng = np.random.default_rng(0)
    X, chosen, listed = columns(rng), np.arange(3, P, 2), rng.permutation(P // 2 - 1)[:20]
    d, u, A = rng.normal(size=(20, K)), rng.normal(size=(N, K)), X[:, chosen]
    for stored in storages(X).values():
        with _workers.Workers(n_threads) as workers:
            bands = bands_of(stored, workers, chosen, K)
            assert_allclose(bands.times(listed, d), A[:, listed] @ d, atol=1e-12)
            assert_allclose(bands.transposed_times(listed, u), A[:, listed].T @ u, atol=1e-12)
            assert_allclose(bands.moments(u.T.copy()), [u.T @ A, u.T @ A**2], atol=1e-11)


@pytest.mark.parametrize("K", [1, 2, 13])
@pytest.mark.parametrize("n_threads", [1, 2, 4])
@pytest.mark.parametrize("shares", [(0, 0.04), (0, 0.9), (0.7, 1)], ids=["short", "mixed", "long"])
def test_products_with_the_hessian(shares, n_threads, K):
    rng = np.random.default_rng(0)
    X = (rng.random((N, P)) < np.linspace(*shares, P) ** 1.1) * rng.lognormal(size=(N, P))
    X = X.astype(np.float32).astype(np.float64)
    bends = Bends(rng.random((N, 1)), rng.dirichlet(np.ones(K), N) if K > 1 else None)
    chosen, ridge = rng.permutation(P)[:40], rng.random(40)
    for stored in storages(X).values():
        with _workers.Workers(n_threads) as workers:
            bands = bands_of(stored, workers, K=K)
            for listed in chosen, bands.short_last(chosen):
                A, left = np.c_[X[:, listed], np.ones(N)], np.zeros((41, K))
                parts, pieces = bands.hessians(listed, bends)
                with bands.team() as team:
                    system = core.Conjugate(team, parts, ridge, left[1:].copy(), left + 1, left)
                    for _ in range(2):  # nothing of the first product may stay
                        system.way[:], left[:] = (w := rng.normal(size=(41, K))), 0
                        for piece in pieces:
                            system.multiply(piece.start, piece.stop)
                        system.bend()
                        system.advance(-1.0)
                        product = A.T @ bends.times(A @ w) + np.append(ridge, 0)[:, None] * w
                        assert_allclose(left, product, atol=1e-9)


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

    def naive_sweep(self, size):
        x = self.start.copy()
        for block in np.split(self.listed, range(size, len(self.listed), size)):
            slope = (self.first + self.h * (self.A @ (x - self.start))) @ self.A[:, block]
            pulled = self.curvatures[block] * x[block] - slope
            x[block] = (pulled - np.clip(pulled, -LASSO, LASSO)) / (self.curvatures[block] + RIDGE)
        return x

    def sweep(self, stored, n_threads, block_entries):
        """x, and the kernel's figure for twice the fall."""
        x, slopes = self.start.copy(), self.first.copy()
        table = np.tile([RIDGE, LASSO, -np.inf, np.inf], (P, 1))
        with _workers.Workers(n_threads) as workers:
            bands = bands_of(stored, workers)
            with bands.team() as team:
                total, fall = core.descend_columns(
                    *(team, bands.lines.kernel, bands.cuts, self.listed, self.h, self.h @ self.X),
                    *(self.means, self.curvatures, table, x, slopes, slopes.sum(), self.uniform),
                    block_entries,
                )
        assert_allclose(slopes, self.first + self.h * (self.X @ (x - self.start)), atol=1e-10)
        assert_allclose(total, slopes.sum(), atol=1e-9)
        return x, fall


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("n_threads", [1, 2, 4])
def test_without_blocks_a_sweep_is_cyclic_descent(n_threads, uniform):
    rng = np.random.default_rng(1)
    model = Model(columns(rng, 5), rng, uniform)
    for stored in storages(model.X).values():
        assert_allclose(model.sweep(stored, n_threads, 0)[0], model.naive_sweep(1), atol=1e-11)


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize(("block_entries", "size"), [(1, 1), (30, 3), (10**6, 10)])
def test_unlike_columns_move_together_in_blocks_of_so_many_entries(block_entries, size, uniform):
    rng = np.random.default_rng(2)
    X = rng.permuted(np.arange(N)[:, None].repeat(P, axis=1) < 11, axis=0) * rng.normal(size=(N, P))
    model = Model(X, rng, uniform)
    x, _ = model.sweep(sparse.csr_array(X), 2, block_entries)
    assert_allclose(x, model.naive_sweep(size), atol=1e-11)


@pytest.mark.parametrize("uniform", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("distinct", [1, 2, 5, 20, P])
def test_blocks_gain_what_they_claim_however_alike_the_columns(distinct, dtype, uniform):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        model = Model(columns(rng, distinct), rng, uniform)
        x, fall = model.sweep(sparse.csr_array(model.X, dtype=dtype), 2, 10**6)
        start, alone = model.value(model.start), model.value(model.naive_sweep(1))
        assert 2 * (start - model.value(x)) * (1 + 1e-9) >= fall > start - alone
        if distinct <= 2:  # blocks that were never undone would blow up
            assert model.value(model.naive_sweep(10)) > 100 * start
