"""How time and memory grow with the data, on generated data.

Memory is the peak allocated during the call, as tracemalloc sees it. The kernels allocate through
NumPy, so it sees everything.
"""

import timing  # isort: skip

import argparse
import tracemalloc
from functools import partial

import numpy as np
import sources

import sagopt


def fit(X, y, **options):
    return sagopt.minimize(X, y, rng=0, n_threads=1, **options)


def megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def calls_on(X, y):
    top = abs(X.T @ (y - y.mean())).max() / (2 * len(y))  # the least l1 that gives x = 0
    plain = partial(fit, X, y, fit_intercept=True)
    return {
        "sag, 10 passes": partial(fit, X, y, method="sag", tol=0, max_passes=10),
        "default": plain,
        "l2 = 0.01 / n": partial(plain, l2=0.01 / len(y)),
        "l1, a twentieth of the largest": partial(plain, l2=0, l1=top / 20),
    }


def more_rows(n):
    timing.print_header(
        *("data", "call", "ms", "at 10 x rows", "ratio", "extra MB", "at 10 x rows", "X there, MB")
    )
    for form, make in (("dense", sources.dense_data), ("sparse", sources.text_data)):
        X, y = make(10 * n)
        size = X.nbytes if form == "dense" else X.data.nbytes + X.indices.nbytes
        small, large = calls_on(X[:n], y[:n]), calls_on(X, y)
        for label in small:
            calls = {0: small[label], 1: large[label]}
            # Every round counts: in a first one, only the larger fit would wait for fresh memory.
            times = timing.best_times(calls, rounds=3, budget=np.inf)
            timing.print_row(
                *(f"{n:,} x {X.shape[1]:,}, {form}", label, *map(timing.ms, times.values())),
                f"{times[1] / times[0]:.1f}",
                *(f"{megabytes(call):.0f}" for call in calls.values()),
                f"{size / 1e6:.0f}",
            )
    print()


def more_columns(rows):
    """A pass is the difference between calls of 12 passes and of 2, over ten."""
    penalties = {"l2 = 1/n": {}, "l2 = 1e-12": {"l2": 1e-12}, "l2 = 1e6": {"l2": 1e6}}
    cases = {
        **{f"sag, {name}": {"method": "sag", **l2} for name, l2 in penalties.items()},
        "point-saga": {"method": "point-saga"},
        "point-saga, l1 = 1e-6": {"method": "point-saga", "l1": 1e-6},
    }
    timing.print_header("columns", "stored entries", "X @ x", *cases)
    for n, p in ((rows, rows), (rows, 10 * rows), (rows, 100 * rows), (5 * rows, 100 * rows)):
        X, y = sources.text_data(n, p)
        product = timing.best_times({0: partial(X.__matmul__, np.ones(p))})[0]
        cells = [f"{product / X.nnz * 1e9:.1f}"]
        for options in cases.values():
            calls = {k: partial(fit, X, y, tol=0, max_passes=k, **options) for k in (2, 12)}
            times = timing.best_times(calls, rounds=2, budget=3)
            cells.append(f"{(times[12] - times[2]) / 10 / X.nnz * 1e9:.1f}")
        timing.print_row(f"{p:,}", f"{X.nnz:,}", *cells)
    print("\nEach figure is nanoseconds per stored entry in one pass.\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000, help="the smaller count of rows")
    parser.add_argument("--only", choices=["rows", "columns"])
    arguments = parser.parse_args()
    if arguments.only != "columns":
        more_rows(arguments.rows)
    if arguments.only != "rows":
        more_columns(arguments.rows)
