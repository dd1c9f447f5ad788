"""Little problems with the columns that break solvers, each made from a seed."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from exact_losses import LOSSES
from exact_other_losses import OTHERS
from fit_routes import chunked, on_device, path
from scipy import sparse

import sagopt

METHODS = ["auto", "sag", "saga", "point-saga", "incremental-newton", "newton"]
WEAK, STRONG = (-12, -5), (-3, 1)  # powers of ten
PENALTIES = [  # (l2, l1)
    *[(None, None)] * 4,
    *[(WEAK, None)] * 2,
    (STRONG, None),
    (None, WEAK),
    (None, STRONG),
    (WEAK, STRONG),
    (STRONG, STRONG),
]


@dataclass
class Case:
    loss: str
    exact_X: np.ndarray  # of Fractions: a rounded combination of columns is here the exact one
    kinds: list
    y: np.ndarray
    is_sparse: bool
    model: dict  # the arguments that define the objective
    variant: dict  # the arguments of a second fit, beside the default call
    detour: dict  # and of a third, which goes by way of a path, Dask or a device

    @property
    def X(self):
        dense = self.exact_X.astype(float)
        return sparse.csr_matrix(dense) if self.is_sparse else dense

    def fit(self, route=sagopt.minimize, **options):
        return route(
            self.X, self.y, (LOSSES | OTHERS)[self.loss].given, rng=0, **self.model, **options
        )

    def __str__(self):
        shown = [f"{k}={v:.2g}" if isinstance(v, float) else k for k, v in self.model.items()]
        form = "sparse" if self.is_sparse else "dense"
        return f"{self.loss}, {form} {self.exact_X.shape} {self.kinds}, {', '.join(shown)}"


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def fractions(values):
    return np.array([Fraction(float(value)) for value in values])


def fresh_columns(rng, n):
    """Columns that owe nothing to the others, by kind."""
    z = rng.normal(size=n)
    year = rng.integers(1950, 2025, n) + pick(rng, [0, 0.1])
    level = rng.integers(3, size=n)
    return {
        "normal": [z],
        "scaled": [z * 10 ** rng.uniform(-8, 8)],
        "shifted": [z + 10 ** rng.uniform(2, 8)],
        "constant": [np.full(n, pick(rng, [0.1, 1 / 3, 1.0, -2019.7, 0.0]))],
        "unix time": [(1.7e9 + rng.uniform(0, 10 ** rng.uniform(3, 8), n)) * pick(rng, [1, 1e3])],
        "powers of a year": [year**k for k in range(1, rng.integers(3, 6))],
        "powers": [rng.uniform(3, 9) * (z / 4 + 1.1) ** k for k in range(1, rng.integers(3, 7))],
        "one-hot": [(level == k) * 1.0 for k in range(3)],
        "rare": [(rng.random(n) < 0.15) * 0.7],
        "skewed": [np.exp(3 * z)],
    }


def derived_columns(rng, columns, fit_intercept):
    """Columns made from earlier ones, by kind."""
    a, b = pick(rng, columns), pick(rng, columns)
    noise = float(abs(a).max()) * 10 ** rng.uniform(-9, -3) * rng.normal(size=len(a))
    return {
        "duplicate": [a],
        "multiple": [a * Fraction(2.54)],
        "combination": [a * Fraction(0.3) + b * Fraction(1.7) + Fraction(0.1) * fit_intercept],
        "nearly collinear": [fractions(a.astype(float) + noise)],
    }


def draw_columns(rng, n, p, fit_intercept):
    columns, kinds = [], []
    while len(columns) < p:
        if columns and rng.random() < 0.3:
            kind, new = pick(rng, list(derived_columns(rng, columns, fit_intercept).items()))
        else:
            fresh = fresh_columns(rng, n)
            kind = pick(rng, ["normal", "normal", *fresh])
            new = [fractions(column) for column in fresh[kind]]
        columns += new
        kinds.append(kind)
    return np.array(columns[:p]).T, kinds


def draw_bounds(rng, sizes):
    """Ends on the scale of the coefficients, which `sizes` gives."""
    if rng.random() < 0.3:
        return 0.0, np.inf
    free = (-np.inf, np.inf)
    ends = [free, free, (0, np.inf), (-np.inf, 0), (-0.3, 0.1), (0.1, 0.7), (0.3, 0.3), (0, 0)]
    lower, upper = np.array([pick(rng, ends) for _ in sizes]).T
    return lower * sizes, upper * sizes


def draw_case(seed, losses=LOSSES):
    rng = np.random.default_rng(seed)
    loss = pick(rng, list(losses))
    n = int(rng.integers(3, 6) if rng.random() < 0.15 else rng.integers(8, 41))
    p = int(rng.integers(4 if n < 6 else 1, 7))
    fit_intercept = bool(rng.random() < 0.6)
    exact_X, kinds = draw_columns(rng, n, p, fit_intercept)
    X = exact_X.astype(float)
    spreads = np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
    signal = (X - X.mean(axis=0)) / spreads @ rng.normal(size=p) / np.sqrt(p)
    order = np.argsort(signal)
    order = np.r_[order[0], order[-1], rng.permutation(order[1:-1])]
    exact_X, y = exact_X[order], losses[loss].targets(rng, signal[order])

    l2, l1 = (10 ** rng.uniform(*powers) if powers else 0.0 for powers in pick(rng, PENALTIES))
    model = {"l2": l2, "l1": l1}
    if fit_intercept:
        model["fit_intercept"] = True
    if rng.random() < 0.3:
        weights = rng.lognormal(0, pick(rng, [0.5, 3]), n) * pick(rng, [1, 1e-3, 1e4])
        weights[3:] *= rng.random(n - 3) > 0.15  # the first rows hold every class
        model["sample_weight"] = weights
    if rng.random() < 0.25:
        shape = (n, 3) if loss == "multinomial" else n
        model["offset"] = rng.normal(pick(rng, [0, 2.3]), 0.7, shape)
    if rng.random() < 0.25:
        model["penalty_factor"] = rng.choice([0, 0, 0.01, 0.7, 1, 30], p)
    if rng.random() < 0.25:
        model["bounds"] = draw_bounds(rng, 1 / np.where(X.any(axis=0), abs(X).max(axis=0), 1))
    variant = {
        "method": pick(rng, METHODS),
        "tol": pick(rng, [1e-8, 1e-8, 1e-3, 1e-12, 0]),
        "max_passes": pick(rng, [2, 10, 50, 200]),
    }
    is_sparse = bool(rng.random() < 0.35)
    in_memory = "bounds" in model or "penalty_factor" in model or rng.random() < 0.4
    detour = {"route": path if in_memory else chunked}
    if rng.random() < 0.25:
        detour = {"route": on_device}
    return Case(loss, exact_X, kinds, y, is_sparse, model, variant, detour)


def draw_grouped(seed):
    """A case under the group lasso, with standardised columns, or with both."""
    case, rng = draw_case(seed), np.random.default_rng([seed, 1])
    model, p = case.model, case.exact_X.shape[1]
    model["standardize"] = bool(rng.random() < 0.5)
    if not model["standardize"] or rng.random() < 0.6:
        model["column_groups"] = groups = rng.integers(3, size=p)
        model["l1"] = model["l1"] or 10 ** rng.uniform(*pick(rng, [WEAK, STRONG, STRONG]))
        model.pop("bounds", None)
        if "penalty_factor" in model:
            model["penalty_factor"] = rng.choice([0, 0.01, 0.7, 30], 3)[groups]
    case.variant["method"] = pick(rng, ["auto", "newton", "incremental-newton"])
    return case


def draw_other(family, seed):
    """A case whose loss has a kink, learns theta, or is Cox's."""
    case = draw_case(seed, {name: one for name, one in OTHERS.items() if one.family == family})
    case.variant["method"] = "point-saga" if family == "kinks" and seed % 2 else "auto"
    if case.detour["route"] is chunked:
        case.detour["route"] = path
    if family == "kinks" and seed % 5 == 0 and not {"bounds", "penalty_factor"} & {*case.model}:
        case.model["column_groups"] = np.arange(case.exact_X.shape[1]) // 2
    return case
