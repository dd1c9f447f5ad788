"""Losses written with NumPy, and the built-in families of insurance, on one thread.

sagopt runs with its defaults, so its time includes the check of the loss and the proof of the gap.
Each peer gets the loosest of its tolerances that brings (g - g*) / (g(0) - g*) under 1e-8.
"""

import timing  # isort: skip

import math
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import datasets
import numpy as np
import scipy.optimize
import scipy.sparse as sp
import sources
from scipy.special import expit, log_ndtr
from sklearn.linear_model import TweedieRegressor

import sagopt
from sagopt.losses import Gamma, Tweedie

fit = partial(sagopt.minimize, rng=0, n_threads=1)


def hazard(z):
    return np.exp(-(z**2) / 2 - log_ndtr(z)) / math.sqrt(2 * math.pi)


# The value, the derivative, the curvature and the kind of target.
DRAFTS = {
    "logistic": (
        lambda u, y: np.logaddexp(0, -y * u),
        lambda u, y: -y * expit(-y * u),
        0.25,
        "sign",
    ),
    "probit": (lambda u, y: -log_ndtr(y * u), lambda u, y: -y * hazard(y * u), 1, "sign"),
    "log-cosh": (lambda u, y: np.logaddexp(u - y, y - u), lambda u, y: np.tanh(u - y), 1, "real"),
    "expectile": (
        lambda u, y: np.where(u > y, 0.1, 0.9) * (u - y) ** 2 / 2,
        lambda u, y: np.where(u > y, 0.1, 0.9) * (u - y),
        0.9,
        "real",
    ),
    "gamma": (lambda u, y: y * np.exp(-u) + u, lambda u, y: 1 - y * np.exp(-u), None, "amount"),
}


def draft(name):
    value, derivative, curvature, _ = DRAFTS[name]
    return SimpleNamespace(value=value, derivative=derivative, curvature=curvature)


def shortfall_of(X, y, loss, l2, weights=None):
    """The suboptimality of (x, intercept), against a fit that proves a far smaller gap."""

    def objective(x, b):
        return np.average(loss.value(X @ x + b, y), weights=weights) + l2 / 2 * x @ x

    best = fit(X, y, loss, l2=l2, sample_weight=weights, fit_intercept=True, tol=1e-12)
    assert best.success, best.message
    null = fit(X[:, :1] * 0, y, loss, sample_weight=weights, fit_intercept=True)
    return lambda x, b: (objective(x, b) - best.fun) / (null.fun - best.fun)


def race(cells, ours, peers, shortfall):
    result = ours()
    assert result.success and shortfall(result.x, result.intercept) <= 1e-8
    calls = (timing.at_loosest(peer, lambda found: shortfall(*found) <= 1e-8) for peer in peers)
    timing.print_race(cells, [ours, *calls])


def lbfgs(X, y, loss, l2, tol):
    def value_and_gradient(w):
        x, u = w[:-1], X @ w[:-1] + w[-1]
        slopes = loss.derivative(u, y) / len(y)
        return loss.value(u, y).mean() + l2 / 2 * x @ x, np.append(
            slopes @ X + l2 * x, slopes.sum()
        )

    start, options = np.zeros(X.shape[1] + 1), {"gtol": tol, "ftol": 0}
    w = scipy.optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    ).x
    return w[:-1], w[-1]


def against_lbfgs(folder, n=20_000, p=20):
    timing.print_header("NumPy loss", "columns", "sagopt, ms", "L-BFGS-B, ms", "ratio")
    for columns, correlation in ("independent", 0.0), ("correlated", 0.8):
        rng = np.random.default_rng(0)
        covariance = correlation ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
        X = rng.multivariate_normal(np.zeros(p), covariance, n)
        u = X @ rng.normal(size=p) / math.sqrt(p) + 0.5
        noisy = u + rng.standard_t(4, n)
        targets = {"real": noisy, "sign": np.sign(noisy), "amount": rng.gamma(2, np.exp(u) / 2)}
        for name, (*_, kind) in DRAFTS.items():
            problem = X, targets[kind], draft(name)
            ours, peer = partial(fit, *problem, fit_intercept=True), partial(lbfgs, *problem, 1 / n)
            race([name, columns], ours, [peer], shortfall_of(*problem, 1 / n))


def against_built_in(folder):
    timing.print_header("problem", "NumPy logistic, ms", "built-in logistic, ms", "ratio")
    problem = datasets.load("rcv1" if folder else "text", folder)
    losses = {"own": draft("logistic"), "built in": "logistic"}
    calls = {name: partial(fit, problem.X, problem.y, loss) for name, loss in losses.items()}
    assert all(call().success for call in calls.values())
    own, built_in = timing.best_times(calls).values()
    timing.print_row(problem.name, timing.ms(own), timing.ms(built_in), f"{own / built_in:.2f}")


def by_scikit_learn(solver, X, y, weights, power, l2, tol):
    model = TweedieRegressor(power=power, alpha=l2, solver=solver, tol=tol, max_iter=1000)
    model.fit(X, y, weights)
    return model.coef_, model.intercept_


def by_glum(X, y, weights, power, l2, tol):
    import glum

    family = "gamma" if power == 2 else glum.TweedieDistribution(power)
    model = glum.GeneralizedLinearRegressor(
        family=family, link="log", alpha=l2, l1_ratio=0, gradient_tol=tol
    )
    model.fit(X, y, weights)
    return model.coef_, model.intercept_


def on_claims(folder):
    """The mean cost of a claim, weighted by the claims, and the cost per year, by the years."""
    if not (folder and (path := Path(folder) / "bemtpl.npz").exists()):
        return
    with np.load(path) as file:
        counts, amounts, years = (file[name] * 1.0 for name in ("y", "amount", "exposure"))
    X, paid = sp.csr_array(sources.read("bemtpl", folder).X), amounts > 0
    names = "sagopt", "glum", "scikit-learn, Newton", "scikit-learn, L-BFGS"
    timing.print_header("family", "rows", *(f"{name}, ms" for name in names), "ratio to the best")
    for loss, power, A, y, weights in [
        (Gamma(), 2, X[paid], amounts[paid] / counts[paid], counts[paid]),
        (Tweedie(1.5), 1.5, X, amounts / years, years),
    ]:
        l2 = 1 / weights.sum()
        peers = [partial(by_glum, sp.csc_matrix(A), y, weights, power, l2)] + [
            partial(by_scikit_learn, solver, A, y, weights, power, l2)
            for solver in ("newton-cholesky", "lbfgs")
        ]
        ours = partial(fit, A, y, loss, sample_weight=weights, fit_intercept=True)
        race([loss, f"{len(y):,}"], ours, peers, shortfall_of(A, y, loss, l2, weights))


TABLES = {"dense": against_lbfgs, "sparse": against_built_in, "claims": on_claims}

if __name__ == "__main__":
    parser = datasets.parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # peers warn at the tolerances that are too loose or too tight
    for table in arguments.tables:
        TABLES[table](arguments.folder)
        print()
