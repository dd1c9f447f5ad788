"""The solvers in the race. Each poses a `datasets.Problem` in its own terms, on one thread.

`entrants(problem)` maps names to functions from a tolerance to solutions. A solver is left
out where it cannot pose the problem exactly, as when it would penalise the intercept.
Solvers that work by columns are handed X in that order, which sagopt is not.
"""

from functools import partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from sklearn import linear_model

# The first word of a peer's name, and the module that it needs.
MODULES = {
    "LIBLINEAR": "liblinear.liblinearutil",
    "Cyanure": "cyanure.estimators",
    "Snap": "snapml",
    **{name: name for name in ("glum", "skglm", "celer", "adelie")},
    "glmnet": "glmnet.paths",  # from the package glmstar
}
MISSING = [name for name, module in MODULES.items() if not find_spec(module.partition(".")[0])]
liblinear, cyanure, snapml, glum, skglm, celer, adelie, glmnet = (
    None if name in MISSING else import_module(module) for name, module in MODULES.items()
)

MANY = 100_000  # iterations: only the tolerance or the clock ends a fit


def _solution(model, problem):
    if problem.loss == "multinomial":
        return model.coef_.T, model.intercept_
    intercept = np.ravel(model.intercept_)[0] if problem.fit_intercept else 0.0
    return np.ravel(model.coef_).astype(np.float64), intercept


def _old_style(X):
    return sp.csr_matrix(X) if sp.issparse(X) else X


def fit_sagopt(problem, tol):
    results = problem.solve(tol=tol)
    return problem.solution([r.x for r in results], [r.intercept for r in results])


def fit_sklearn(problem, tol, *, solver, **extra):
    n = len(problem.y)
    shared = {"solver": solver, "tol": tol, "max_iter": MANY}
    shared["fit_intercept"] = problem.fit_intercept
    if problem.loss == "squared":
        model = linear_model.Ridge(n * problem.l2, random_state=0, **shared)
    elif problem.loss == "poisson":  # it takes no offset, but rates with weights are the same
        exposure = np.ones(n) if problem.offset is None else np.exp(problem.offset)
        model = linear_model.PoissonRegressor(alpha=problem.l2 / exposure.mean(), **shared)
        return _solution(model.fit(problem.X, problem.y / exposure, exposure), problem)
    else:
        C = 1 / (n * problem.l2)
        model = linear_model.LogisticRegression(C=C, random_state=0, **shared, **extra)
    return _solution(model.fit(problem.X, problem.y), problem)


def fit_sklearn_l1(problem, tol, *, solver):
    """The proximal Newton solvers of scikit-learn 1.10. Its logistic loss is a sum, not a mean."""
    y, exposure = problem.y, np.ones(len(problem.y))
    if problem.loss == "poisson":
        exposure = exposure if problem.offset is None else np.exp(problem.offset)
        model, y, scale = linear_model.PoissonRegressor(), y / exposure, 1 / exposure.mean()
    else:
        model, scale = linear_model.LogisticRegression(), len(y)
    model.set_params(l1_ratio=1, solver=solver, tol=tol, max_iter=MANY, warm_start=True)
    X, found = problem.by_columns if solver == "newton-cd" else problem.X, []
    for l1 in np.atleast_1d(problem.l1):
        model.set_params(alpha=l1 * scale, fit_intercept=problem.fit_intercept)
        found.append(_solution(model.fit(X, y, exposure), problem))
    return problem.solution(*zip(*found, strict=True))


def fit_liblinear(problem, tol, *, dual):
    C = 1 / (len(problem.y) * (problem.l1 + problem.l2))
    if problem.loss == "squared":
        settings = f"-s {12 if dual else 11} -p 0 -c {C / 2}"
    elif problem.loss == "squared_hinge":
        settings = f"-s {1 if dual else 2} -c {C / 2}"
    else:
        settings = f"-s {6 if problem.l1 else 7 if dual else 0} -c {C}"
    settings += f" -e {tol} -q" + (" -B 1 -R" if problem.fit_intercept else "")
    model = liblinear.train(problem.y, sp.csr_matrix(problem.X), settings)
    p = problem.X.shape[1]
    w = np.ctypeslib.as_array(model.w, (p + problem.fit_intercept,)).copy()
    if problem.loss != "squared":
        w *= model.get_labels()[0]
    return w[:p], w[p] if problem.fit_intercept else 0.0


def fit_cyanure(problem, tol, *, solver):
    many = problem.loss == "multinomial"
    classifier = partial(cyanure.Classifier, loss="multiclass-logistic" if many else "logistic")
    model = (cyanure.Regression if problem.loss == "squared" else classifier)(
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
    model.fit(_old_style(problem.X), problem.y.astype(int) if many else problem.y)
    if many:
        return model.coef_, np.ravel(model.intercept_) if problem.fit_intercept else 0.0
    return _solution(model, problem)


def fit_snapml(problem, tol, *, dual):
    kind = snapml.LinearRegression if problem.loss == "squared" else snapml.LogisticRegression
    model = kind(regularizer=len(problem.y) * problem.l2, dual=dual, tol=tol, max_iter=MANY)
    model.fit(_old_style(problem.X), problem.y)
    return _solution(model, problem)


def _zero_one(problem):
    return (problem.y > 0).astype(float) if problem.loss == "logistic" else problem.y


def fit_glum(problem, tol):
    # glum halves the deviance, which makes its three losses equal to ours up to constants.
    family = {"logistic": "binomial", "squared": "normal", "poisson": "poisson"}[problem.loss]
    model = glum.GeneralizedLinearRegressor(
        family=family,
        alpha=np.add(problem.l1, problem.l2).tolist(),
        alpha_search=problem.is_path,
        l1_ratio=float(problem.has_l1),
        fit_intercept=problem.fit_intercept,
        gradient_tol=tol,
    )
    model.fit(problem.by_columns, _zero_one(problem), offset=problem.offset)
    if problem.is_path:
        return model.coef_path_, model.intercept_path_
    return _solution(model, problem)


def fit_skglm(problem, tol):
    if problem.loss == "squared":
        loss, solver = skglm.datafits.Quadratic(), skglm.solvers.AndersonCD
    else:
        loss, solver = skglm.datafits.Logistic(), skglm.solvers.ProxNewton
    n, p = problem.X.shape
    w, u, points = np.zeros(p + problem.fit_intercept), np.zeros(n), []
    for l1 in np.atleast_1d(problem.l1):
        method = solver(tol=tol * l1, max_iter=1000, fit_intercept=problem.fit_intercept)
        method.solve(problem.by_columns, problem.y, loss, skglm.penalties.L1(l1), w, u)
        points.append(w.copy())
    points = np.array(points)
    return problem.solution(points[:, :p], points[:, p:].sum(axis=1))


def fit_lasso(problem, tol, *, path):
    """By scikit-learn's `lasso_path` or its like, which leave the intercept to the caller."""
    X, centring = problem.by_columns, {}
    means = np.ravel(X.mean(axis=0)) * problem.fit_intercept
    level = problem.y.mean() * problem.fit_intercept
    if sp.issparse(X):
        centring = {"X_offset": means, "X_scale": np.ones(len(means))}
    elif abs(means).max() > 1e-12:
        X = X - means
    xs = path(X, problem.y - level, alphas=np.atleast_1d(problem.l1), tol=tol, **centring)[1].T
    return problem.solution(xs, level - xs @ means)


# adelie and glmnet stop on the square of a change, so they get the square of the tolerance.


def fit_adelie(problem, tol):
    X = problem.by_columns
    family = {"logistic": "binomial", "squared": "gaussian", "poisson": "poisson"}[problem.loss]
    state = adelie.grpnet(
        adelie.matrix.sparse(X, method="naive") if sp.issparse(X) else X,
        getattr(adelie.glm, family)(_zero_one(problem)),
        lmda_path=np.atleast_1d(problem.l1),
        penalty=problem.factors,
        offsets=problem.offset,
        intercept=problem.fit_intercept,
        **{"tol": tol**2, "irls_tol": tol**2, "max_iters": 1000 * MANY},
        **{"early_exit": False, "progress_bar": False},
    )
    return problem.solution(state.betas.toarray(), state.intercepts)


def fit_glmnet(problem, tol):
    model = (glmnet.GaussNet if problem.loss == "squared" else glmnet.LogNet)(
        lambda_values=np.atleast_1d(problem.l1) * problem.factors.mean(),  # it rescales the factors
        penalty_factor=problem.factors.copy(),
        fit_intercept=problem.fit_intercept,
        standardize=False,
        control=glmnet.fastnet.FastNetControl(thresh=tol**2, fdev=0, devmax=1, maxit=1000 * MANY),
    )
    model.fit(problem.by_columns, _zero_one(problem))
    return problem.solution(model.coefs_, model.intercepts_)


def fit_scipy(problem, tol):
    X, (n, p), ridge = problem.X, problem.X.shape, problem.l2 * problem.factors

    def value_and_gradient(w):
        x = w[:p]
        values, slopes = problem.terms(X @ x + w[p:].sum())
        gradient = np.append(X.T @ slopes / n + ridge * x, slopes.mean())
        return values.mean() + ridge * x @ x / 2, gradient[: len(w)]

    start = np.zeros(p + problem.fit_intercept)
    lower = np.where(np.arange(len(start)) < p, 0, -np.inf)
    found = scipy.optimize.minimize(
        value_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=scipy.optimize.Bounds(lower, np.inf) if problem.nonnegative else None,
        options={"gtol": tol, "ftol": 0, "maxiter": MANY, "maxfun": MANY},
    )
    return found.x[:p], found.x[p:].sum()


def _sklearn(problem, *solvers):
    # A Hessian must fit, except that Ridge turns to the rows' Gram matrix where that is smaller.
    n, size = problem.X.shape
    size *= int(problem.y.max()) + 1 if problem.loss == "multinomial" else 1
    size = min(size, n) if problem.loss == "squared" else size
    centres = problem.loss == "squared" and problem.fit_intercept and sp.issparse(problem.X)
    return {
        f"scikit-learn {solver}": partial(fit_sklearn, solver=solver)
        for solver in solvers
        if ("cholesky" not in solver or size <= 5000)
        and not (centres and solver in ("cholesky", "saga"))
    }


def _l1_peers(problem):
    loss, fits = problem.loss, {}
    if problem.l2 or problem.nonnegative or loss not in ("logistic", "squared", "poisson"):
        return fits
    if loss == "logistic" and not problem.is_path and not problem.free:
        fits["LIBLINEAR primal"] = partial(fit_liblinear, dual=False)
    fits["adelie"] = fit_adelie
    if loss != "poisson":
        fits["glmnet"] = fit_glmnet
    if problem.free:
        return fits
    if loss != "poisson":
        fits["skglm"] = fit_skglm
    if loss != "squared" and "alpha" in linear_model.LogisticRegression().get_params():
        for solver in ("newton-cd", "newton-cd-gram")[: 1 + (problem.X.shape[1] <= 5000)]:
            fits[f"scikit-learn {solver}"] = partial(fit_sklearn_l1, solver=solver)
    if loss == "squared":
        if celer:
            path = partial(celer.celer_path, pb="lasso", max_iter=1000, prune=True)
            fits["celer"] = partial(fit_lasso, path=path)
        path = partial(linear_model.lasso_path, max_iter=MANY)
        fits["scikit-learn lasso"] = partial(fit_lasso, path=path)
    return fits | ({"glum": fit_glum} if problem.X.shape[1] <= 2000 else {})


def _l2_peers(problem):
    loss, narrow = problem.loss, problem.X.shape[1] <= 2000
    scipy_only = {"SciPy L-BFGS-B": fit_scipy}
    if problem.free or problem.nonnegative or loss == "smoothed_hinge":
        return {} if loss == "multinomial" else scipy_only
    cyanures = {f"Cyanure {s}": partial(fit_cyanure, solver=s) for s in ("auto", "catalyst-miso")}
    if loss == "multinomial":
        solvers = "newton-cholesky", "newton-cg", "lbfgs", "sag", "saga"
        return _sklearn(problem, *solvers) | {"Cyanure auto": cyanures["Cyanure auto"]}
    glums = {"glum": fit_glum} if narrow else {}
    if loss == "poisson":
        return glums | _sklearn(problem, "newton-cholesky", "lbfgs")

    # The dual solvers can only penalise an intercept.
    sides = {"primal": False} if problem.fit_intercept else {"dual": True, "primal": False}
    liblinears = {f"LIBLINEAR {side}": partial(fit_liblinear, dual=d) for side, d in sides.items()}
    if loss == "squared_hinge":
        return liblinears | scipy_only
    squared = loss == "squared"
    fits = _sklearn(problem, "cholesky" if squared else "newton-cholesky") | liblinears
    if not squared and not problem.fit_intercept:
        fits["scikit-learn liblinear dual"] = partial(fit_sklearn, solver="liblinear", dual=True)
    fits |= _sklearn(problem, *(("lsqr", "sparse_cg") if squared else ("newton-cg", "lbfgs")))
    fits |= glums | _sklearn(problem, "sag", "saga") | cyanures
    if not problem.fit_intercept:
        fits |= {f"Snap ML {side}": partial(fit_snapml, dual=d) for side, d in sides.items()}
    return fits


def entrants(problem):
    """Likely winners come first, because the best time so far limits the time of the rest."""
    fits = {"sagopt": fit_sagopt} | (_l1_peers if problem.has_l1 else _l2_peers)(problem)
    return {
        name: partial(fit, problem) for name, fit in fits.items() if name.split()[0] not in MISSING
    }
