"""The solvers in the race. Each poses a `datasets.Problem` in its own terms, on one thread.

`entrants(problem)` maps names to functions from a tolerance to (x, intercept). A solver is left
out where it cannot pose the problem exactly, as when it would penalise the intercept.
"""

from functools import partial

import cyanure.estimators
import glum
import liblinear.liblinearutil
import numpy as np
import scipy.optimize
import scipy.sparse as sp
import skglm
import snapml
from sklearn import linear_model

import sagopt

MANY = 100_000  # iterations: only the tolerance or the clock ends a fit


def _solution(model, problem):
    if problem.loss == "multinomial":
        return model.coef_.T, model.intercept_
    intercept = np.ravel(model.intercept_)[0] if problem.fit_intercept else 0.0
    return np.ravel(model.coef_).astype(np.float64), intercept


def _old_style(X):
    return sp.csr_matrix(X) if sp.issparse(X) else X


def fit_sagopt(problem, tol):
    result = sagopt.minimize(problem.X, problem.y, **problem.options, tol=tol, rng=0, n_threads=1)
    return result.x, result.intercept


def fit_sklearn(problem, tol, *, solver, **extra):
    n = len(problem.y)
    shared = {"solver": solver, "tol": tol, "max_iter": MANY}
    shared["fit_intercept"] = problem.fit_intercept
    if problem.loss == "squared":
        model = linear_model.Ridge(n * problem.l2, random_state=0, **shared)
    elif problem.loss == "poisson":
        model = linear_model.PoissonRegressor(alpha=problem.l2, **shared)
    else:
        total = problem.l1 + problem.l2
        model = linear_model.LogisticRegression(
            C=1 / (n * total), l1_ratio=problem.l1 / total, random_state=0, **shared, **extra
        )
    return _solution(model.fit(problem.X, problem.y), problem)


def fit_liblinear(problem, tol, *, dual):
    C = 1 / (len(problem.y) * (problem.l1 + problem.l2))
    if problem.loss == "squared":
        settings = f"-s {12 if dual else 11} -p 0 -c {C / 2}"
    else:
        settings = f"-s {6 if problem.l1 else 7 if dual else 0} -c {C}"
    settings += f" -e {tol} -q" + (" -B 1 -R" if problem.fit_intercept else "")
    model = liblinear.liblinearutil.train(problem.y, sp.csr_matrix(problem.X), settings)
    p = problem.X.shape[1]
    w = np.ctypeslib.as_array(model.w, (p + problem.fit_intercept,)).copy()
    if problem.loss != "squared":
        w *= model.get_labels()[0]
    return w[:p], w[p] if problem.fit_intercept else 0.0


def fit_cyanure(problem, tol, *, solver):
    kind = cyanure.estimators.Regression if problem.loss == "squared" else None
    model = (kind or partial(cyanure.estimators.Classifier, loss="logistic"))(
        penalty="l2",
        lambda_1=problem.l2,
        fit_intercept=problem.fit_intercept,
        solver=solver,
        tol=tol,
        max_iter=MANY,
        duality_gap_interval=5,
        n_threads=1,
        verbose=False,
    )
    model.fit(_old_style(problem.X), problem.y)
    return _solution(model, problem)


def fit_snapml(problem, tol, *, dual):
    kind = snapml.LinearRegression if problem.loss == "squared" else snapml.LogisticRegression
    model = kind(regularizer=len(problem.y) * problem.l2, dual=dual, tol=tol, max_iter=MANY)
    model.fit(_old_style(problem.X), problem.y)
    return _solution(model, problem)


def fit_glum(problem, tol):
    # glum halves the deviance, which makes its three losses equal to ours up to constants.
    family = {"logistic": "binomial", "squared": "normal", "poisson": "poisson"}[problem.loss]
    model = glum.GeneralizedLinearRegressor(
        family=family,
        alpha=problem.l2,
        l1_ratio=0,
        fit_intercept=problem.fit_intercept,
        gradient_tol=tol,
    )
    y = (problem.y > 0).astype(float) if family == "binomial" else problem.y
    return _solution(model.fit(_old_style(problem.X), y), problem)


def fit_skglm(problem, tol):
    model = skglm.SparseLogisticRegression(problem.l1, tol=tol, max_iter=MANY, fit_intercept=False)
    return _solution(model.fit(_old_style(problem.X), problem.y), problem)


def fit_scipy_hinge(problem, tol):
    X, y, l2 = problem.X, problem.y, problem.l2

    def value_and_gradient(x):
        shortfall = 1 - y * (X @ x)
        slope = np.clip(shortfall, 0, 1)
        value = slope @ (shortfall - slope / 2) / len(y) + l2 / 2 * (x @ x)
        return value, l2 * x - X.T @ (y * slope) / len(y)

    options = {"gtol": tol, "ftol": 0, "maxiter": MANY, "maxfun": MANY}
    start = np.zeros(X.shape[1])
    found = scipy.optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options=options
    )
    return found.x, 0.0


def entrants(problem):
    """Likely winners come first, because the best time so far limits the time of the rest."""
    narrow = problem.X.shape[1] <= 2000
    fits = {"sagopt": fit_sagopt}

    def add_sklearn(*solvers):
        for solver in solvers:
            if narrow or "cholesky" not in solver:
                fits[f"scikit-learn {solver}"] = partial(fit_sklearn, solver=solver)

    if problem.l1:
        fits["LIBLINEAR primal"] = partial(fit_liblinear, dual=False)
        fits["skglm"] = fit_skglm
        add_sklearn("saga")
    elif problem.loss == "smoothed_hinge":
        fits["SciPy L-BFGS-B"] = fit_scipy_hinge
    elif problem.loss == "multinomial":
        add_sklearn("newton-cholesky", *(() if narrow else ("sag", "saga")), "newton-cg", "lbfgs")
        add_sklearn("sag", "saga")
    elif problem.loss == "poisson":
        add_sklearn("newton-cholesky", "lbfgs")
        fits["glum"] = fit_glum
    else:
        squared = problem.loss == "squared"
        add_sklearn("cholesky" if squared else "newton-cholesky")
        if not problem.fit_intercept:
            fits["LIBLINEAR dual"] = partial(fit_liblinear, dual=True)
            if not squared:
                fits["scikit-learn liblinear dual"] = partial(
                    fit_sklearn, solver="liblinear", dual=True
                )
        add_sklearn(*(("lsqr", "sparse_cg") if squared else ("lbfgs", "newton-cg")))
        fits["LIBLINEAR primal"] = partial(fit_liblinear, dual=False)
        if narrow:
            fits["glum"] = fit_glum
        add_sklearn("sag", "saga")
        for solver in ("auto", "catalyst-miso"):
            fits[f"Cyanure {solver}"] = partial(fit_cyanure, solver=solver)
        if not problem.fit_intercept:
            fits["Snap ML dual"] = partial(fit_snapml, dual=True)
            fits["Snap ML primal"] = partial(fit_snapml, dual=False)
    return {name: partial(fit, problem) for name, fit in fits.items()}
