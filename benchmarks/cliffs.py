"""Hunt for cliffs: calls that take far longer than another call with the same answer.

Each draw is a random problem and one comparison. The figure is the call's time over that of its
best alternative, or 1 if it is the best. A draw is left out if it takes under 0.05 s, or its best
call over 5 s.
"""

import timing  # isort: skip

import argparse
import itertools
import math
import warnings
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
import scipy.sparse as sp

import sagopt

SHORTEST, LONGEST, CLIFF = 0.05, 5.0, 3.0
LOSSES = "logistic", "squared", "huber", "poisson", "squared_hinge", "multinomial"
METHODS = "newton", "point-saga", "incremental-newton", "saga"


@dataclass
class Draw:
    name: str
    X: object
    y: np.ndarray
    loss: object
    l2: float
    l1: float
    options: dict

    def fit(self, limit, function=sagopt.minimize, **more):
        """Seconds to succeed. It is infinite for a call that fails, or is stopped at `limit`."""

        def watch(_):
            if perf_counter() - started > limit:
                raise TimeoutError

        given = {"l2": self.l2, "l1": self.l1, "rng": 0, "n_threads": 1} | self.options | more
        started = perf_counter()
        try:
            results = function(self.X, self.y, self.loss, callback=watch, **given)
        except (TimeoutError, MemoryError):
            return math.inf
        results = results if isinstance(results, list) else [results]
        return perf_counter() - started if all(one.success for one in results) else math.inf


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def draw_matrix(rng):
    entries = log_uniform(rng, 3e5, 5e6)
    if rng.random() < 0.5:
        p = int(log_uniform(rng, 10, 5000))
        n = max(int(entries / p), 60)
        X = rng.normal(size=(n, p))
        X += rng.choice([0, 0.3, 1]) * rng.normal(size=(n, 3)) @ rng.normal(size=(3, p))
        X += rng.choice([0, 3]) * rng.normal(size=p)
        return X * rng.lognormal(0, rng.choice([0, 1]), p)
    p = int(log_uniform(rng, 200, 100_000))
    per_row = int(log_uniform(rng, 5, min(150, p / 4)))
    n = int(entries / per_row / 3)
    columns = (p ** rng.random(n * per_row)).astype(np.int32) - 1  # Zipf's law, as words follow
    X = sp.csr_array((np.ones(n * per_row), columns, per_row * np.arange(n + 1)), (n, p))
    X.sum_duplicates()
    return X / math.sqrt(per_row) if rng.random() < 0.5 else X


def draw_targets(rng, X, loss):
    K = int(rng.integers(3, 8)) if loss == "multinomial" else 1
    p = X.shape[1]
    u = X @ (
        rng.normal(size=(p, K)) * (rng.random((p, 1)) < max(20 / p, log_uniform(rng, 0.01, 1)))
    )
    u = (u - u.mean(axis=0)) / (u.std() or 1) * rng.choice([1, 3])
    if loss == "multinomial":
        return (u + rng.gumbel(size=u.shape)).argmax(axis=1)
    u = u[:, 0]
    if loss == "poisson":
        return rng.poisson(np.exp(np.clip(u / 2, -5, 4)))
    return (
        u + rng.normal(size=len(u))
        if loss in ("squared", "huber")
        else u > rng.logistic(size=len(u))
    )


def draw(seed):
    rng = np.random.default_rng(seed)
    X, loss = draw_matrix(rng), str(rng.choice(LOSSES))
    y, (n, p) = draw_targets(rng, X, loss), X.shape
    options = {"fit_intercept": bool(rng.random() < 0.8)}
    if rng.random() < 0.25:
        options["sample_weight"] = rng.lognormal(0, 0.5, n)
    l2, l1, penalty = log_uniform(rng, 0.1, 30) / n, 0.0, rng.choice(["l2", "l2", "l1", "both"])
    if penalty != "l2":
        (null,) = sagopt.minimize_path(X, y, loss, l2=0, l1=[1e100], **options)
        u = np.zeros((n, *null.x.shape[1:])) + null.intercept
        signs = 2.0 * y - 1 if y.dtype == bool else y
        largest = np.abs(X.T @ sagopt.get_loss(loss).derivative(u, signs)).max() / n
        l2, l1 = l2 * (penalty == "both"), largest * log_uniform(rng, 0.003, 0.2)
    kind = "sparse" if sp.issparse(X) else "dense"
    return Draw(f"{n:,} x {p:,} {kind}, {loss}, {penalty}", X, y, loss, l2, l1, options)


# Each comparison gives the time of a call, and those of its alternatives by name. An alternative
# is stopped once it is behind.


def against_methods(problem):
    own = problem.fit(CLIFF * LONGEST)
    if own < SHORTEST:
        return own, {}
    limit = min(own, LONGEST)
    is_narrow = problem.X.shape[1] <= 1000  # or else one pass of incremental Newton is too long
    named = (one for one in METHODS if is_narrow or one != "incremental-newton")
    return own, {method: problem.fit(limit, method=method) for method in named}


def against_cold_fits(problem):
    name = "l1" if problem.l1 else "l2"
    grid = getattr(problem, name) * np.geomspace(30, 1, 8)
    own, cold = problem.fit(CLIFF * LONGEST, sagopt.minimize_path, **{name: grid}), 0.0
    for value in grid if own >= SHORTEST else ():
        cold += problem.fit(min(own, LONGEST) - cold, **{name: value})
    return own, {"cold fits": cold}


def either_way(problem, other, name):
    one = problem.fit(CLIFF * LONGEST)
    two = other.fit(CLIFF * LONGEST)
    return (one, {name: two}) if one > two else (two, {f"the original of {name}": one})


def against_subclass(problem):
    subclass = type("Mine", (type(sagopt.get_loss(problem.loss)),), {})
    return either_way(problem, replace(problem, loss=subclass()), "a subclass")


def against_twin(problem):
    """The same problem in other units, and centred if an intercept can make up for that."""
    X, unit = problem.X, 37.3
    if problem.options["fit_intercept"] and not sp.issparse(X):
        X = X - X.mean(axis=0)
    twin = replace(problem, X=X * unit, l2=problem.l2 * unit**2, l1=problem.l1 * unit)
    return either_way(problem, twin, "a twin")


COMPARISONS = {
    "auto / a named method": against_methods,
    "a path / cold fits": against_cold_fits,
    "a loss and its subclass": against_subclass,
    "data and its twin": against_twin,
}


def measure(seed):
    """The comparison, the problem, both times and the alternative, or None if it is left out."""
    label, compare = list(COMPARISONS.items())[seed % len(COMPARISONS)]
    problem = draw(seed)
    for _ in range(2):  # a cliff must show twice, since the machine may have stalled
        own, others = compare(problem)
        best = min(others, key=others.get, default=None)
        if own < SHORTEST or min(own, others[best]) > LONGEST:
            return None
        if own < CLIFF * others[best]:
            break
    return label, problem.name, own, others[best], best


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first draw")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sagopt.ConvergenceWarning)
    ratios = {label: [] for label in COMPARISONS}
    timing.print_header("seed", "problem", "ms", "best alternative", "its ms", "ratio")
    measured = ((seed, measure(seed)) for seed in itertools.count(arguments.first))
    kept = ((seed, *found) for seed, found in measured if found)
    for seed, label, name, own, other, best in itertools.islice(kept, arguments.draws):
        ratios[label].append(ratio := own / other)
        if ratio > 2:
            timing.print_row(seed, name, timing.ms(own), best, timing.ms(other), f"{ratio:.1f}")
    print()
    timing.print_header("comparison", "draws", "over 2", f"over {CLIFF:g}", "worst")
    for label, found in ratios.items():
        counts = (sum(ratio > limit for ratio in found) for limit in (2, CLIFF))
        timing.print_row(label, len(found), *counts, f"{max([1, *found]):.1f}")
