"""Kinks, learned parameters and Cox, against the solvers that are made for each, on one thread.

It needs a folder of the data in docs/performance.md. Each solver gets the loosest tolerance that
reaches a suboptimality of 1e-6, at every point if it is a path.
"""

import timing  # isort: skip

import warnings
from pathlib import Path

import datasets
import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import sagopt

ACCURACY = 1e-6


def race(cells, solvers, objective, null):
    best = objective(solvers[0](1e-9))
    timing.race(cells, solvers, objective, best + ACCURACY * (null - best))


def hinge(folder):
    timing.print_header("hinge", "sagopt, ms", "LIBLINEAR, ms", "ReHLine, ms", "ratio")
    for name in ("rcv1", "news20", "a9a"):
        problem = datasets.load(name, folder)
        _hinge(name, sp.csr_matrix(problem.X), problem.y)


def _hinge(name, X, y):
    from rehline import ReHLine
    from sklearn.svm import LinearSVC

    n = len(y)

    def ours(tol):
        return sagopt.minimize(X, y, "hinge", tol=tol, rng=0, n_threads=1).x

    def liblinear(tol):  # only scikit-learn's copy lets its limit on passes be raised
        options = {"loss": "hinge", "fit_intercept": False, "max_iter": 10**6, "random_state": 0}
        return LinearSVC(tol=tol * 10, **options).fit(X, y).coef_[0]

    def rehline(tol):
        model = ReHLine(tol=tol * 10, max_iter=10**6)
        model._U, model._V = -y[None] * 1.0, np.ones((1, n))
        model.fit(X=X)
        return model.coef_

    def objective(x):
        return np.maximum(0, 1 - y * (X @ x)).mean() + x @ x / (2 * n)

    race([name], [ours, liblinear, rehline], objective, 1.0)


def quantiles(folder):
    from sklearn.linear_model import QuantileRegressor
    from statsmodels.api import QuantReg

    timing.print_header("level", "sagopt, ms", "statsmodels, ms", "QuantileRegressor, ms", "ratio")
    file = np.load(folder / "cps1988.npz")
    X, y = file["X"].astype(float), file["y"].astype(float)
    A = np.c_[X, np.ones(len(y))]
    for level in (0.1, 0.5, 0.9):

        def ours(tol, level=level):
            loss = sagopt.losses.Quantile(level)
            result = sagopt.minimize(X, y, loss, l2=0, fit_intercept=True, tol=tol, n_threads=1)
            return np.append(result.x, result.intercept)

        def statsmodels(tol, level=level):
            return QuantReg(y, A).fit(level, p_tol=tol, max_iter=10**4).params

        def sklearn(tol, level=level):  # HiGHS is exact, and its interior-point method the quicker
            model = QuantileRegressor(quantile=level, alpha=0, solver="highs-ipm").fit(X, y)
            return np.append(model.coef_, model.intercept_)

        def objective(w, level=level):
            return np.maximum(level * (y - A @ w), (level - 1) * (y - A @ w)).mean()

        null = objective(np.append(0 * X[0], np.quantile(y, level)))
        race([level], [ours, statsmodels, sklearn], objective, null)


def cox(folder):
    timing.print_header(
        "path of 50 down to", "sagopt, ms", "glmnet, ms", "adelie, ms", "Coxnet, ms", "ratio"
    )
    file = np.load(folder / "dbcd.npz")
    for end in (0.1, 0.03):
        _cox(file["X"].astype(float), file["time"].astype(float), file["event"] * 1.0, end)


def _cox(X, time, event, end):
    """With Breslow's ties, which all four have."""
    import adelie
    import pandas as pd
    from glmnet.cox import CoxFamily
    from glmnet.paths import CoxNet
    from glmnet.paths.fastnet import FastNetControl
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    at_risk, columns = 1.0 * (time >= time[:, None]), np.asfortranarray(X)
    slopes = (event / at_risk.sum(axis=1)) @ at_risk - event
    l1s = np.abs(slopes @ X).max() / len(X) * np.geomspace(0.99, end, 50)

    def ours(tol):
        y, loss = np.c_[time, event], sagopt.losses.Cox("breslow")
        return sagopt.minimize_path(X, y, loss, l2=0, l1=l1s, tol=tol, n_threads=1).coefs

    def glmnet(tol):
        control = FastNetControl(thresh=tol**2, fdev=0, devmax=1, maxit=10**8)
        family = CoxFamily(tie_breaking="breslow", event_id="time", status_id="event")
        model = CoxNet(lambda_values=l1s, family=family, standardize=False, control=control)
        return model.fit(columns, pd.DataFrame({"time": time, "event": event})).coefs_

    def adelie_path(tol):
        family = adelie.glm.cox(0 * time - 1, time, event, tie_method="breslow")
        limits = {"tol": tol**2, "irls_tol": tol**2, "early_exit": False, "progress_bar": False}
        state = adelie.grpnet(columns, family, lmda_path=l1s, intercept=False, **limits)
        return state.betas.toarray()

    def coxnet(tol):
        model = CoxnetSurvivalAnalysis(alphas=l1s, l1_ratio=1.0, tol=tol**2, max_iter=10**7)
        return model.fit(columns, Surv.from_arrays(event, time)).coef_.T

    def objectives(coefs):
        if len(coefs) < len(l1s):  # the path was cut short
            return np.full(len(l1s), np.inf)
        u = X @ coefs.T
        return event @ (np.log(at_risk @ np.exp(u)) - u) / len(X) + l1s * np.abs(coefs).sum(axis=1)

    null = objectives(np.zeros((len(l1s), X.shape[1])))
    race([end], [ours, glmnet, adelie_path, coxnet], objectives, null)


def ordinal(folder):
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    timing.print_header("ordinal", "sagopt, ms", "statsmodels, BFGS, ms", "L-BFGS, ms", "ratio")
    file = np.load(folder / "wvs.npz")
    X, y = file["X"].astype(float), np.unique(file["y"], return_inverse=True)[1]

    def ours(tol):
        result = sagopt.minimize(X, y, "ordinal", l2=0, tol=tol, n_threads=1)
        return result.x, result.theta

    def statsmodels(**options):
        model = OrderedModel(y, X, distr="logit")
        w = model.fit(disp=False, maxiter=10**4, skip_hessian=True, **options).params
        return w[: X.shape[1]], model.transform_threshold_params(w)[1:-1]

    def objective(found):
        u, ends = X @ found[0], np.r_[-np.inf, found[1], np.inf]
        return -np.log(expit(ends[y + 1] - u) - expit(ends[y] - u)).mean()

    shares = np.bincount(y) / len(y)
    peers = [
        lambda tol: statsmodels(method="bfgs", gtol=tol),
        lambda tol: statsmodels(method="lbfgs", pgtol=tol, factr=10),
    ]
    race(["wvs"], [ours, *peers], objective, -shares @ np.log(shares))


TABLES = {table.__name__: table for table in (hinge, quantiles, cox, ordinal)}

if __name__ == "__main__":
    parser = datasets.parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # peers warn at the tolerances that are too loose or too tight
    for table in arguments.tables:
        TABLES[table](Path(arguments.folder))
        print()
