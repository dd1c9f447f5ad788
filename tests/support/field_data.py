"""Data as users have it: large means, odd scales, indicators, and rows that count unequally."""

import numpy as np
import pandas as pd
from scipy.special import expit


def survey(loss="squared", n=200, seed=0):
    """X, y, and weights and offsets to go with them. Some weights are zero."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(n, 6)) + 0.5 * rng.normal(size=(n, 1))
    Z[:, 4:] = Z[:, 4:] > [0.3, 1.1]
    X = Z * [11.3, 0.004, 7.1, 350.0, 1, 0.1] + [46.2, 0.01, 2019.7, 0, 0, 0]
    u = Z @ [0.4, -0.3, 0.2, 0, 0.5, 0] + (offset := rng.normal(0.3, 0.2, n))
    y = {
        "squared": lambda: 100.1 + u + rng.normal(size=n),
        "logistic": lambda: 1.0 * (rng.random(n) < expit(u)),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(u)),
        "gamma": lambda: rng.gamma(3, np.exp(u) * 210.3),
        "multinomial": lambda: np.digitize(u + rng.logistic(size=n), [-0.2, 1.1]),
    }[
        {"tweedie": "poisson", "negative_binomial": "poisson", "probit": "logistic"}.get(loss, loss)
    ]()
    offset = np.outer(offset, [0.3, -1, 0]) if loss == "multinomial" else offset
    return X, y, {"sample_weight": 1.0 * rng.integers(4, size=n), "offset": offset}


def policies(n=600, seed=0):
    """A frame of two numbers, two factors and an offset, and counts of claims."""
    rng = np.random.default_rng(seed)
    place, fuel, years = rng.integers(4, size=n), rng.integers(2, size=n), rng.uniform(0.1, 3, n)
    frame = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, n),
            "postcode": pd.Categorical.from_codes(place, [3000, 1000, 2000, 9000]),
            "log_years": np.log(years),
            "fuel": np.array(["diesel", "petrol"])[fuel],
            "power": rng.lognormal(4, 0.3, n),
        }
    )
    rate = np.array([1.0, 4.0, 1.0, 0.5])[place] * np.exp(0.3 * fuel - 0.01 * frame.age.to_numpy())
    return frame, rng.poisson(years * rate)


def deviations(X, weights=None):
    means = np.average(X, 0, weights)
    return np.sqrt(np.average((X - means) ** 2, 0, weights))


class OwnPoisson:
    """A user's loss, with no more than a value and a derivative."""

    curvature = None

    def value(self, u, y):
        return np.exp(u) - y * u

    def derivative(self, u, y):
        return np.exp(u) - y


def trial(n=150, seed=0, ties=True):
    """X, and y with the columns time, event and stratum."""
    X, u, _ = survey("squared", n, seed)
    rng = np.random.default_rng(seed)
    strata = rng.integers(3, size=n)
    time = rng.exponential(np.exp(0.4 * strata - (u - 100) / 2)) * 36.5
    return X, np.c_[np.ceil(time / 7) if ties else time, rng.random(n) < 0.7, strata]
