"""The high-precision reference agrees with SciPy where float64 is enough."""

import numpy as np
import pytest
from exact_losses import LOSSES
from exact_other_losses import OTHERS
from exact_reference import Reference, precise
from scipy import optimize, special, stats

import sagopt

PLAIN = {"l2": 0.0, "l1": 0.0, "fit_intercept": True}


def test_every_built_in_loss_has_an_entry():
    assert set(sagopt.available_losses()) <= {*LOSSES, *OTHERS}


@pytest.mark.parametrize(
    ("loss", "formula"),
    [
        ("logistic", lambda u, y: np.logaddexp(0, -y * u[:, 0])),
        ("probit", lambda u, y: -stats.norm.logcdf(y * u[:, 0])),
        ("huber", lambda u, y: special.huber(1.35, u[:, 0] - y)),
        ("multinomial", lambda u, y: -special.log_softmax(u, axis=1)[np.arange(len(y)), y]),
    ],
)
def test_minimum_with_every_option_matches_l_bfgs_b(loss, formula):
    rng = np.random.default_rng(1)
    K = 3 if loss == "multinomial" else 1
    X, weights, offset = rng.normal(size=(30, 4)), rng.random(30), rng.normal(size=(30, K))
    y = rng.integers(3, size=30) if K > 1 else np.sign(X.sum(axis=1) + 2 * rng.normal(size=30))
    factors = np.array([0, 1, 20, 0.5])
    lower, upper = np.array([-np.inf, -1, -1, 0.05]), np.array([np.inf, 0.01, 1, 2])

    def objective(z):  # x = plus - minus makes the L1 penalty smooth
        plus, minus, b = np.split(z.reshape(9, K), [4, 8])
        penalty = factors @ (0.05 * (plus - minus) ** 2 + 0.02 * (plus + minus))
        return np.average(formula(X @ (plus - minus) + b + offset, y), 0, weights) + penalty.sum()

    ends = np.r_[np.c_[lower, upper].clip(0), np.c_[-upper, -lower].clip(0), [[-np.inf, np.inf]]]
    found = optimize.minimize(objective, np.zeros(9 * K), bounds=ends.repeat(K, 0), tol=1e-14)
    model = {"sample_weight": weights, "offset": offset, "penalty_factor": factors}
    reference = Reference(
        X, y, loss, l2=0.1, l1=0.02, fit_intercept=True, bounds=(lower, upper), **model
    )
    assert float(reference.value(reference.best)) == pytest.approx(found.fun, abs=1e-10)


def test_raw_powers_of_a_year_reach_the_minimum_of_centred_ones():
    year, y = np.arange(1990.0, 2020), np.random.default_rng(0).normal(size=30)
    reference = Reference(year[:, None] ** [1, 2, 3, 4, 4], y, "squared", **PLAIN)
    residuals = y - np.polynomial.Polynomial.fit(year, y, 4)(year)
    assert float(reference.value(reference.best)) == pytest.approx(np.mean(residuals**2) / 2, 1e-12)
    assert float(reference.value(reference.null)) == pytest.approx(y.var() / 2, 1e-12)
    assert float(reference.value(precise(np.zeros((6, 1))))) == pytest.approx(y @ y / 60, 1e-12)


def test_separation_matches_a_linear_programme():
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(40):
        X, y = rng.integers(-1, 2, (9, 3)).astype(float), rng.choice([-1.0, 1.0], 9)
        margins = y[:, None] * np.c_[X, np.ones(9)]
        most = -optimize.linprog(-margins.sum(axis=0), -margins, np.zeros(9), bounds=(-1, 1)).fun
        verdicts.add(exists := Reference(X, y, "logistic", **PLAIN).has_minimiser)
        assert exists == (most < 1e-9)
    assert verdicts == {True, False}


@pytest.mark.parametrize(
    ("loss", "y", "options", "exists"),
    [
        ("poisson", [0, 0, 1, 2, 0], {}, False),
        ("poisson", [0, 1, 1, 2, 0], {}, True),
        ("poisson", [0, 0, 1, 2, 0], {"bounds": (0, np.inf)}, True),
        ("poisson", [0, 0, 1, 2, 0], {"bounds": (-np.inf, 0)}, False),
        ("poisson", [0, 0, 1, 2, 0], {"l1": 1e-9}, True),
        ("poisson", [0, 0, 1, 2, 0], {"l1": 1.0, "penalty_factor": 0.0}, False),
        ("multinomial", [0, 1, 0, 1, 2], {}, False),
        ("multinomial", [0, 1, 0, 1, 2], {"l2": 1e-9}, True),
        ("squared_hinge", [1, 1, -1, -1, -1], {}, True),
    ],
)
def test_existence_with_one_indicator(loss, y, options, exists):
    X = np.array([[0.7], [0.7], [0], [0], [0]])
    assert Reference(X, np.array(y), loss, **PLAIN | options).has_minimiser == exists
