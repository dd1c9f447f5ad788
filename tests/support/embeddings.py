"""Rows like sentence embeddings, and the multinomial objective by its formula."""

import numpy as np
from scipy import optimize
from scipy.special import log_softmax


def embeddings(n=600, p=24, K=12, seed=0):
    """Clusters in float32, with a decaying spectrum and a large common mean."""
    rng, y = np.random.default_rng(seed), np.arange(n) % K
    X = (0.8 * rng.normal(size=(K, p))[y] + rng.normal(size=(n, p))) * np.arange(1, p + 1) ** -0.7
    X = X @ np.linalg.qr(rng.normal(size=(p, p)))[0] + rng.normal(0, 0.7, p)
    return X.astype(np.float32), y


class Softmax:
    """y holds labels 0..K-1 or probabilities. The options are those of `minimize`."""

    def __init__(self, X, y, l2, fit_intercept=True, sample_weight=None, offset=None):
        self.Y = np.eye(y.max() + 1)[y] if y.ndim == 1 else y
        self.means = X.mean(axis=0, dtype=float) * fit_intercept
        self.A = np.c_[X - self.means, np.full(len(X), float(fit_intercept))]
        weights = np.ones(len(X)) if sample_weight is None else sample_weight
        self.weights, self.l2 = weights[:, None] / weights.sum(), l2
        self.offset = 0 if offset is None else offset

    def _evaluate(self, w):
        w = w.reshape(self.A.shape[1], -1)
        logs = log_softmax(self.A @ w + self.offset, axis=1)
        gradient = self.A.T @ (self.weights * (np.exp(logs) - self.Y))
        gradient[:-1] += self.l2 * w[:-1]
        value = self.l2 / 2 * (w[:-1] ** 2).sum() - (self.weights * self.Y * logs).sum()
        return value, gradient.ravel()

    def value(self, result):
        return self._evaluate(np.vstack([result.x, result.intercept + self.means @ result.x]))[0]

    def optimum(self):
        start = np.zeros(self.A.shape[1] * self.Y.shape[1])
        options = {"ftol": 0, "gtol": 1e-11, "maxiter": 5000, "maxcor": 50}
        return optimize.minimize(
            self._evaluate, start, jac=True, method="L-BFGS-B", options=options
        ).fun

    def check(self, result):
        """The result is proven, and its claims are true."""
        value = self.value(result)
        assert result.success and abs(result.fun - value) < 1e-11
        assert -1e-9 < value - self.optimum() <= result.gap + 1e-13
