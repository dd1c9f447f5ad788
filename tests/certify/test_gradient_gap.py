"""The lasso's gap from one gradient, where it has nothing to spare.

Each row has a column to itself, and x is 0. The shrunken derivatives are then the best dual point,
so the true error is exactly what the term for shrinking them has to bound.
"""

from fractions import Fraction

import numpy as np
import pytest
from exact_losses import LOSSES
from exact_reference import Reference

import sagopt
from sagopt._penalty.elastic_net import ElasticNet

CURVED = [
    *("logistic", "binomial", "poisson", "gamma"),
    *("negative_binomial", "smoothed_quantile", "multinomial"),
]


def gap_and_error(name, u, share):
    """With predictions of u, and an l1 that is this share of the least that keeps x at 0."""
    given = LOSSES[name].given
    loss = sagopt.get_loss(given) if isinstance(given, str) else given
    if name == "multinomial":
        y, offset = np.arange(3), u * np.eye(3)
    else:
        signs = np.array([1.0, -1.0])
        y = signs if getattr(loss, "two_class", False) else np.full(2, 0.7)
        offset = u * np.sign(y)
    n = len(y)
    X = np.eye(n)
    slopes = (loss.derivative if n == 3 else np.vectorize(loss.derivative))(offset, y)
    model = {"l2": 0.0, "l1": share * np.abs(slopes).max() / n}
    model |= {"offset": offset, "sample_weight": np.full(n, 3.0)}
    result = sagopt.minimize(X, y, given, step=1e-300, sampling=[0], tol=0, **model)
    exact = Reference(X, y, name, **model)
    return result.gap, float(exact.value(exact.origin) - exact.value(exact.best))


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("share", [0.999, 0.9, 0.5, 0.05])
def test_the_gap_covers_the_error(name, share):
    for u in (-7.3, -1.2, 0.4, 0.9) if "hinge" in name else (-7.3, -1.2, 0.4, 2.1, 6.2):
        gap, error = gap_and_error(name, u, share)
        assert 0 < error <= gap * (1 + 1e-12), u


@pytest.mark.parametrize(("name", "ratio"), [("squared", 1), *((name, 2) for name in CURVED)])
def test_near_the_optimum_the_gap_is_of_the_second_order_like_the_error(name, ratio):
    for u in (-1.2, 0.4, 2.1):
        gap, error = gap_and_error(name, u, 0.999)
        assert gap == pytest.approx(ratio * error, rel=0.02), u


@pytest.mark.parametrize("l1", [0.0, 1e-40])
@pytest.mark.parametrize("l2", [5e-324, 1e-300, 0.37, 1e200])
def test_the_penaltys_gap_holds_at_the_ends_of_the_range_of_l2(l2, l1):
    x, r = np.array([[0.0], [1.7e-120]]), np.array([[3.1e-20], [-2.3e-21]])
    exact = Fraction(0)
    for x_j, r_j in zip(map(Fraction, x[:, 0]), map(Fraction, r[:, 0]), strict=True):
        conjugate = (abs(r_j) - Fraction(l1)) ** 2 / (2 * Fraction(l2))
        exact += Fraction(l2) / 2 * x_j**2 + Fraction(l1) * abs(x_j) + r_j * x_j + conjugate
    _, gap = next(ElasticNet(l2, l1).gaps(x, r, 0.0, None))
    assert gap == pytest.approx(float(exact), rel=1e-12, abs=0)
