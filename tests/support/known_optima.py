"""Small problems, and their optima found in plain NumPy with no help from sagopt."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from loss_formulas import FORMULAS

import sagopt

METHODS = ["auto", "sag", "saga", "point-saga", "incremental-newton", "newton"]
every_method = pytest.mark.parametrize("method", METHODS)
dense_and_sparse = pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "csr"])


def sample(loss="logistic", n=60, p=4, seed=0):
    """Rows of small whole numbers, which every type holds exactly, and noisy targets."""
    rng = np.random.default_rng(seed)
    X = rng.integers(-2, 3, (n, p)) * (rng.random((n, p)) < 0.7) + 0.0
    u = X @ rng.normal(size=p) / np.sqrt(p)
    if loss == "multinomial":
        return X, np.digitize(u + rng.normal(size=n), [-0.5, 0.5])
    if loss == "poisson":
        return X, rng.poisson(np.exp(u / 2)) + 0.0
    noisy = u + rng.logistic(size=n)
    return X, np.sign(noisy) if loss == "logistic" else noisy


class Known:
    """A problem with its optimum, by damped Newton steps on centred and scaled columns."""

    def __init__(self, X, y, loss, l2, fit_intercept=False, sample_weight=None, offset=None):
        self.X, self.y, self.loss, self.l2 = np.array(X, float), np.array(y, float), loss, l2
        self.options = {"l2": l2, "fit_intercept": fit_intercept}
        self.options |= {"sample_weight": sample_weight, "offset": offset}
        weights = np.ones(len(y)) if sample_weight is None else sample_weight
        self.shares, self.offset = weights / weights.sum(), 0 if offset is None else offset
        self.x, self.intercept = self._newton(self.X, fit_intercept)
        self.fun = self.value(self.x, self.intercept)
        self.drop = self.value(0 * self.x, self._newton(0 * self.X, fit_intercept)[1]) - self.fun

    def _terms(self, u):
        formula = FORMULAS[self.loss]
        with np.errstate(over="ignore"):
            return [
                f(u + self.offset, self.y) for f in (formula.value, formula.slope, formula.second)
            ]

    def value(self, x, intercept):
        # Large means would leave more rounding in X @ x than a gap allows.
        center = np.median(self.X, axis=0)
        products = (Fraction(c) * Fraction(x_j) for c, x_j in zip(center, x, strict=True))
        u = (self.X - center) @ x + float(sum(products, Fraction(intercept)))
        return self.shares @ self._terms(u)[0] + self.l2 / 2 * x @ x

    def _newton(self, X, fit_intercept):
        center = self.shares @ X * fit_intercept
        scale = np.sqrt(self.shares @ (X - center) ** 2 + self.l2)
        scale[scale == 0] = 1
        A = np.column_stack([(X - center) / scale, np.full(len(X), float(fit_intercept))])
        ridge = np.append(self.l2 / scale**2, 0)

        def total(z):
            return self.shares @ self._terms(A @ z)[0] + ridge @ z**2 / 2

        z = np.zeros(A.shape[1])
        for _ in range(200):
            _, slopes, bends = self._terms(A @ z)
            gradient = A.T @ (self.shares * slopes) + ridge * z
            hessian = (A.T * self.shares * bends) @ A + np.diag(ridge)
            step = np.linalg.lstsq(hessian, gradient, rcond=1e-15)[0]
            while not total(z - step) <= total(z) + 1e-14 * abs(total(z)):
                step /= 2
            z -= step
            if np.abs(step).max() <= 1e-13 * np.abs(z).max():
                break
        return z[:-1] / scale, z[-1] - center @ (z[:-1] / scale)

    def attempt(self, form=np.array, tol=1e-8, loss=None, **options):
        """Run sagopt, and check that whatever it claims is true. It may fail, with a warning."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sagopt.ConvergenceWarning)
            options = {"rng": 0, "tol": tol, **self.options, **options}
            result = sagopt.minimize(form(self.X), self.y, loss or self.loss, **options)
        assert len(caught) == (not result.success)
        assert np.isfinite(result.x).all() and np.isfinite(result.intercept)
        if result.status != sagopt.Status.DIVERGED:
            excess = self.value(result.x, result.intercept) - self.fun
            rounding = 1e-12 * (abs(self.fun) + self.drop)
            assert excess <= result.gap * (1 + 1e-9) + rounding
            assert not result.success or excess <= tol * self.drop + rounding
        return result

    def solve(self, form=np.array, **options):
        result = self.attempt(form, **options)
        assert result.success, result.message
        return result
