"""From a frame to a model, group-lasso paths, and leave-one-out against folds, on one thread.

It needs a folder of the data in docs/performance.md. Each solver gets the loosest tolerance
that reaches a suboptimality of 1e-8, or of 1e-6 at every point of a path.
"""

import timing  # isort: skip

import warnings
from functools import partial
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import scipy.sparse as sp

import sagopt
from sagopt.estimators import SAGClassifierCV, SAGRegressor, SAGRegressorCV


def from_a_frame(folder):
    import glum

    timing.print_header("frame", "sagopt, ms", "glum, ms", "ratio")
    for name in ("bemtpl", "datacar"):
        file = np.load(folder / f"{name}.npz")
        frame = pd.DataFrame(file["numeric"] * 1.0).add_prefix("number")
        for k, codes in enumerate(file["codes"].T):
            frame[f"factor{k}"] = pd.Categorical(codes)
        y, offset, l2 = file["y"] * 1.0, np.log(file["exposure"] * 1.0), 1 / len(frame)

        def ours(tol, frame=frame, y=y, offset=offset):
            model = SAGRegressor("poisson", categorical_features="from_dtype", tol=tol, n_threads=1)
            return model.fit(frame, y, offset=offset)

        def theirs(tol, frame=frame, y=y, offset=offset, l2=l2):
            options = {"family": "poisson", "alpha": l2, "l1_ratio": 0, "gradient_tol": tol}
            return glum.GeneralizedLinearRegressor(**options).fit(frame, y, offset=offset)

        def objective(model, frame=frame, y=y, offset=offset, l2=l2):
            mean = model.predict(frame, offset=offset)
            return np.mean(mean - y * np.log(mean)) + l2 / 2 * model.coef_ @ model.coef_

        mean = np.exp(offset) * y.sum() / np.exp(offset).sum()
        best, null = objective(ours(1e-12)), np.mean(mean - y * np.log(mean))
        timing.race([name], [ours, theirs], objective, best + 1e-8 * (null - best))


def grouped_problems(folder):
    """A name, X, labels, groups of neighbouring columns, and the end of the path."""
    file = np.load(folder / "splice.npz")
    yield "splice", file["X"] * 1.0, 1.0 * (file["y"] > 0), file["groups"], 1e-2
    yield "splice", file["X"] * 1.0, 1.0 * (file["y"] > 0), file["groups"], 1e-3
    for name, size, end in ("arcene-scaled", 5, 1e-2), ("hiv-raw", 4, 3e-2):
        problem = datasets.load(name, folder)
        groups = np.arange(problem.X.shape[1]) // size
        yield f"{name}, groups of {size}", problem.X, 1.0 * (problem.y > 0), groups, end


def grouped_path(name, X, y, groups, end):
    import adelie

    options = {"l2": 0, "column_groups": groups, "fit_intercept": True, "n_threads": 1}
    _, starts, sizes = np.unique(groups, return_index=True, return_counts=True)

    def norms(x):
        return np.sqrt(np.add.reduceat(x * x, starts, axis=-1))

    l1s = (norms((y - y.mean()) @ X) / np.sqrt(sizes)).max() / len(y) * np.geomspace(1, end, 50)
    columns = adelie.matrix.sparse(sp.csc_matrix(X)) if sp.issparse(X) else np.asfortranarray(X)

    def ours(tol):
        path = sagopt.minimize_path(X, y, l1=l1s, tol=tol, **options)
        return path.coefs, path.intercepts

    def theirs(tol):
        limits = {"tol": tol**2, "irls_tol": tol**2, "early_exit": False, "progress_bar": False}
        state = adelie.grpnet(
            columns, adelie.glm.binomial(y), groups=starts, lmda_path=l1s, **limits
        )
        return state.betas.toarray(), state.intercepts

    def objectives(path):
        u = X @ path[0].T + path[1]
        values = (np.logaddexp(0, u) - y[:, None] * u).mean(axis=0)
        return (values + l1s * (norms(path[0]) @ np.sqrt(sizes)))[1:]

    best, null = (
        objectives(ours(1e-10)),
        -np.log([y.mean(), 1 - y.mean()]) @ [y.mean(), 1 - y.mean()],
    )
    timing.race([name, end], [ours, theirs], objectives, best + 1e-6 * (null - best))


def group_lasso(folder):
    timing.print_header("path of 50", "down to", "sagopt, ms", "adelie, ms", "ratio")
    for problem in grouped_problems(folder):
        grouped_path(*problem)


def leave_one_out(folder):
    timing.print_header("search", "penalty", "alo, ms", "five folds, ms", "ratio")
    for name, penalty in [
        *((name, "l2") for name in ("california-scaled", "riboflavin-scaled", "a9a-raw")),
        *((name, "l2") for name in ("quantum-scaled", "arcene-scaled")),
        *((name, "l1") for name in ("a9a-raw", "arcene-scaled", "riboflavin-scaled")),
    ]:
        problem = datasets.load(name, folder)
        kind = SAGRegressorCV if problem.loss == "squared" else SAGClassifierCV
        options = {"l2": 0, penalty: "auto", "n_threads": 1, "random_state": 0}
        calls = {cv: partial(kind(cv=cv, **options).fit, problem.X, problem.y) for cv in ("alo", 5)}
        alo, folds = timing.best_times(calls, rounds=3, budget=2).values()
        timing.print_row(name, penalty, timing.ms(alo), timing.ms(folds), f"{alo / folds:.2f}")


TABLES = {"frames": from_a_frame, "groups": group_lasso, "alo": leave_one_out}

if __name__ == "__main__":
    parser = datasets.parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # peers warn at the tolerances that are too loose or too tight
    for table in arguments.tables:
        TABLES[table](Path(arguments.folder))
        print()
