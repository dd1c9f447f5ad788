"""Benchmark problems, read from a folder of .npz files or generated.

A file holds `y` and either a dense `X` or the CSR parts `data`, `indices`, `indptr` and `shape`.
It may also hold `label`, the class of each row. A problem is named `<file>[-<variant>]`:

    (none)        columns standardised (counts become tf-idf), with a penalised column of ones
    hinge         the same data under the smoothed hinge
    squared       the same data under the squared loss
    l1            the same data with an L1 penalty and no L2 penalty
    multinomial   the same data with `label` as the target
    raw           the columns as stored, with an unpenalised intercept

The targets choose the loss otherwise: two values are classes, counts are Poisson, and anything
else is least squares. The penalty is 1/n.
"""

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import normalize, scale

import sagopt

L2_PROBLEMS = [
    *("covertype", "protein", "quantum", "ijcnn1", "rcv1", "news20", "a9a", "w8a"),
    *("rcv1-hinge", "ijcnn1-hinge", "rcv1-squared", "california"),
    *("covertype-raw", "protein-raw", "news20-raw", "california-raw", "randhie-raw"),
]
GENERATED_PROBLEMS = ["dense", "text", "text-hinge", "text-squared", "dense-raw"]


@dataclass
class Problem:
    name: str
    X: np.ndarray | sp.csr_array
    y: np.ndarray
    loss: str
    l2: float
    l1: float = 0.0
    fit_intercept: bool = False

    @property
    def options(self):
        """The keyword arguments that pose this problem to `sagopt.minimize`."""
        return {key: getattr(self, key) for key in ("loss", "l2", "l1", "fit_intercept")}

    def objective(self, x, intercept=0.0):
        """The objective in plain NumPy, so that no solver marks its own work."""
        u, y = self.X @ x + intercept, self.y
        match self.loss:
            case "logistic":
                losses = np.logaddexp(0.0, -y * u)
            case "squared":
                losses = 0.5 * np.square(u - y)
            case "smoothed_hinge":
                shortfall = np.clip(1 - y * u, 0, None)
                losses = np.where(shortfall > 1, shortfall - 0.5, 0.5 * np.square(shortfall))
            case "poisson":
                losses = np.exp(u) - u * y
            case "multinomial":
                losses = logsumexp(u, axis=1) - u[np.arange(len(y)), y.astype(int)]
        return float(losses.mean() + 0.5 * self.l2 * np.vdot(x, x) + self.l1 * np.abs(x).sum())


def dense_data(n=100_000, p=50, seed=0):
    """Correlated columns of unequal scale, and noisy labels."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(p) + rng.normal(size=(p, p)) / np.sqrt(p)
    X = rng.standard_normal((n, p)) @ mixing
    scores = X @ rng.normal(size=p) * (2 / np.sqrt(p))
    X *= np.geomspace(0.1, 100, p)
    return X, np.where(scores + rng.logistic(size=n) > 0, 1.0, -1.0)


def text_data(n=30_000, p=50_000, per_row=60, seed=0):
    """Unit rows whose column frequencies follow Zipf's law, and noisy labels."""
    rng = np.random.default_rng(seed)
    columns = ((p / 20 + 1) ** rng.random(n * per_row) * 20 - 20).astype(np.int32)
    starts = np.arange(n + 1, dtype=np.int32) * per_row
    X = sp.csr_array((rng.exponential(size=n * per_row), columns, starts), shape=(n, p))
    X.sum_duplicates()
    X = normalize(X)
    scores = X @ rng.normal(size=p)
    return X, np.where(4 * (scores - scores.mean()) + rng.logistic(size=n) > 0, 1.0, -1.0)


def _stored(file, folder, target):
    with np.load(Path(folder) / f"{file}.npz") as arrays:
        y = arrays[target].astype(np.float64)
        if "X" in arrays:
            return np.array(arrays["X"], dtype=np.float64, order="C"), y
        triple = (arrays["data"].astype(np.float64), arrays["indices"], arrays["indptr"])
        return sp.csr_array(triple, shape=tuple(arrays["shape"])), y


def _are_counts(values):
    return values.min() >= 0 and values.max() > 1 and np.array_equal(values, np.round(values))


def _prepared(X):
    if not sp.issparse(X):
        return np.column_stack([scale(X), np.ones(len(X))])
    if _are_counts(X.data):
        X = TfidfTransformer().fit_transform(X)
    return sp.hstack([X, np.ones((X.shape[0], 1))], format="csr")


def load(name, folder=None):
    """The named problem. Without a folder, the files "dense" and "text" are generated."""
    file, _, variant = name.partition("-")
    if folder is None:
        X, y = {"dense": dense_data, "text": text_data}[file]()
    else:
        X, y = _stored(file, folder, "label" if variant == "multinomial" else "y")
    if variant != "raw":
        X = _prepared(X)
    if sp.issparse(X):
        X = sp.csr_array(X).sorted_indices()
        X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)

    values, codes = np.unique(y, return_inverse=True)
    loss = "logistic" if len(values) == 2 else "poisson" if _are_counts(y) else "squared"
    if variant in ("hinge", "squared", "multinomial"):
        loss = "smoothed_hinge" if variant == "hinge" else variant
    if loss == "multinomial":
        y = codes.astype(np.float64)
    l2, l1 = (0.0, 1 / len(y)) if variant == "l1" else (1 / len(y), 0.0)
    return Problem(name, X, y, loss, l2, l1, fit_intercept=variant == "raw")


def suboptimality_of(problem, folder):
    """The function (g - g*) / (g(0) - g*) of a solution (x, intercept).

    g* comes from the folder's optima.json, or else from a fit that proves a gap far below 1e-8.
    """
    listing = Path(folder or "") / "optima.json"
    known = json.loads(listing.read_text()) if folder and listing.exists() else {}
    if (optimum := known.get(problem.name)) is None:
        best = sagopt.minimize(problem.X, problem.y, **problem.options, tol=1e-11, rng=0)
        assert best.success, best.message
        optimum = problem.objective(best.x, best.intercept)

    def suboptimality(x, intercept=0.0):
        return (problem.objective(x, intercept) - optimum) / (problem.objective(0 * x) - optimum)

    return suboptimality


def parser(description):
    """The command line that every benchmark shares."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("folder", nargs="?", help="data files; generated data if left out")
    return arguments
