"""How time and memory grow with the data, and what a second thread gains.

Memory is the peak allocated during the call, as tracemalloc sees it. The kernels allocate through
NumPy, so it sees everything. Only the threads are measured on the files in the folder.
"""

import timing  # isort: skip

import tracemalloc
from functools import partial

import datasets
import numpy as np

import sagopt


def fit(X, y, n_threads=1, **options):
    return sagopt.minimize(X, y, rng=0, n_threads=n_threads, **options)


def megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def more_rows():
    timing.print_header(
        *("data", "call", "ms", "at 10 x rows", "ratio", "extra MB", "at 10 x rows", "X there, MB")
    )
    for name, make, n in (
        ("200,000 x 50, dense", datasets.dense_data, 200_000),
        ("100,000 x 50,000, sparse", datasets.text_data, 100_000),
    ):
        small, large = make(n), make(10 * n)
        X = large[0]
        size = X.nbytes if name.endswith("dense") else X.data.nbytes + X.indices.nbytes
        for label, options in (
            ("sag, 10 passes", {"method": "sag", "tol": 0, "max_passes": 10}),
            ("default", {}),
        ):
            calls = {0: partial(fit, *small, **options), 1: partial(fit, *large, **options)}
            times = timing.best_times(calls, rounds=3)
            timing.print_row(
                *(name, label, *map(timing.ms, times.values()), f"{times[1] / times[0]:.1f}"),
                *(f"{megabytes(call):.0f}" for call in calls.values()),
                f"{size / 1e6:.0f}",
            )
    print()


def more_columns():
    """A pass is the difference between calls of 12 passes and of 2, over ten."""
    penalties = {"l2 = 1/n": {}, "l2 = 1e-12": {"l2": 1e-12}, "l2 = 1e6": {"l2": 1e6}}
    cases = {
        **{f"sag, {name}": {"method": "sag", **l2} for name, l2 in penalties.items()},
        "point-saga": {"method": "point-saga"},
        "point-saga, l1 = 1e-6": {"method": "point-saga", "l1": 1e-6},
    }
    timing.print_header("columns", "stored entries", "X @ x", *cases)
    for n, p in ((10**5, 10**5), (10**5, 10**6), (10**5, 10**7), (5 * 10**5, 10**7)):
        X, y = datasets.text_data(n, p)
        product = timing.best_times({0: partial(X.__matmul__, np.ones(p))})[0]
        cells = [f"{product / X.nnz * 1e9:.1f}"]
        for options in cases.values():
            calls = {k: partial(fit, X, y, tol=0, max_passes=k, **options) for k in (2, 12)}
            times = timing.best_times(calls, rounds=2, budget=3)
            cells.append(f"{(times[12] - times[2]) / 10 / X.nnz * 1e9:.1f}")
        timing.print_row(f"{p:,}", f"{X.nnz:,}", *cells)
    print("\nEach figure is nanoseconds per stored entry in one pass.\n")


def more_threads(folder):
    timing.print_header("problem", "one thread, ms", "two threads, ms", "speed-up")
    for name in ("covertype", "protein", "rcv1") if folder else ("dense", "text"):
        problem = datasets.load(name, folder)
        calls = {k: partial(fit, problem.X, problem.y, k, **problem.options) for k in (1, 2)}
        times = timing.best_times(calls, rounds=15, budget=15)
        timing.print_row(name, *map(timing.ms, times.values()), f"{times[1] / times[2]:.2f}")


if __name__ == "__main__":
    folder = datasets.parser(__doc__).parse_args().folder
    more_rows()
    more_columns()
    more_threads(folder)
