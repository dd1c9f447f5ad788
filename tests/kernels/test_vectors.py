"""Sums over whole arrays agree with NumPy, whatever the layout."""

import math

import numpy as np
import pytest

from sagopt._arrays import column_sums
from sagopt._kernels import core

pytestmark = pytest.mark.usefixtures("instruction_set")


@pytest.mark.parametrize("rows", [0, 1, 3, 4, 11])
@pytest.mark.parametrize(
    "form",
    [np.array, np.asfortranarray, np.float32, np.int64, lambda a: a[::-1], np.ndarray.tolist],
)
def test_sums(rows, form):
    a, b = 9 * np.random.default_rng(rows).normal(size=(2, rows, 3))
    plain = np.array(form(a), float).reshape(b.shape)
    assert core.dot(form(a), b) == pytest.approx((plain * b).sum())
    assert core.absolute_sum(form(a)) == pytest.approx(np.abs(plain).sum())
    assert core.largest(form(a)) == np.abs(plain).max(initial=0)


@pytest.mark.parametrize("odd", [np.nan, -np.nan, -np.inf])
def test_the_largest_entry_may_not_be_finite(odd):
    np.testing.assert_equal(core.largest(np.array([1e308, odd, -2.0])), abs(odd))


def test_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="3 and 4"):
        core.dot(np.ones(3), np.ones(4))


def test_a_multiple_is_added_in_place():
    a, b = np.random.default_rng(0).normal(size=(2, 11, 3))
    expected = a - 0.3 * b
    core.add_scaled(a, -0.3, b)
    np.testing.assert_allclose(a, expected, atol=1e-15)


@pytest.mark.parametrize("shape", [(1, 3), (271, 2), (272, 5), (100_003, 1), (100_003, 3)])
def test_column_sums_lose_no_more_than_a_few_roundings(shape):
    array = np.full(shape, 0.1) * np.arange(1, shape[1] + 1)
    exact = [math.fsum(column) for column in array.T]
    np.testing.assert_allclose(column_sums(array), exact, rtol=2e-15)
