"""Factorisations that go by panels agree with LAPACK's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sagopt._linalg import dense


@pytest.fixture(autouse=True)
def small_panels(monkeypatch):
    monkeypatch.setattr(dense, "WHOLE", 10)
    monkeypatch.setattr(dense, "PANEL", 7)


def gram(rank):
    rng = np.random.default_rng(0)
    A = rng.normal(3.3, 1, size=(45, rank)) * rng.lognormal(size=(45, 1))
    return A @ A.T


def test_cholesky():
    factor, inflated = dense.cholesky(gram(60))
    assert not inflated
    assert_allclose(np.tril(factor), np.linalg.cholesky(gram(60)), atol=1e-9)


def test_a_singular_matrix_is_inflated():
    factor, inflated = dense.cholesky(gram(20))
    assert inflated
    assert_allclose(np.tril(factor) @ np.tril(factor).T, gram(20), rtol=1e-6)


@pytest.mark.parametrize("rank", [3, 14, 20, 45])
def test_pivoted_cholesky_finds_the_rank(rank):
    A = gram(rank)
    L, order, found = dense.pivoted_cholesky(A.copy(), 1e-11 * A.max())
    assert found == rank
    assert_allclose(L @ L.T, A[order][:, order], atol=1e-8)
