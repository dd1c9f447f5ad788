"""Race SGD, gradient descent, SAG and sagopt's default on real data."""

import argparse
import warnings

import numpy as np
from sklearn.datasets import load_digits
from sklearn.preprocessing import normalize, scale

import sagopt
from sagopt import textbook
from sagopt.experiments import read_libsvm

PASSES = 30
MOST_ROWS = 2000  # SGD runs in plain Python
NEXT = """Next:
  docs/getting-started.md    fit your own data
  docs/lessons/index.md      learn why SAG beats SGD (make notebooks)
  make demo DATA=file        run this race on a LIBSVM file"""


def load(file):
    """A description, X, y and a loss. Rows of one length let a single step size suit them all."""
    if file is None:
        X, digits = load_digits(return_X_y=True)
        name = "Handwritten digits (Alpaydin and Kaynak), odd against even"
        return name, normalize(scale(X)), 2.0 * (digits % 2) - 1, "logistic"
    X, y = read_libsvm(file)
    if len(y) > MOST_ROWS:
        rows = np.random.default_rng(0).choice(len(y), MOST_ROWS, replace=False)
        X, y, file = X[rows], y[rows], f"A sample from the {len(y)} rows of {file}"
    labels, counts = np.unique(y, return_counts=True)
    if len(labels) > 20 or (len(labels) > 2 and (labels % 1).any()):
        return file, normalize(X), y, "squared"
    return file, normalize(X), np.where(y == labels[counts.argmax()], 1.0, -1.0), "logistic"


def best_run(method, f, steps):
    """The least objective that a textbook method ends on, at any of these multiples of 1/L."""
    traces = (textbook.run(method, f, PASSES, alpha=step / f.L, rng=0) for step in steps)
    return min(trace.objective[-1] for trace in traces)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="data in LIBSVM format")
    try:
        name, X, y, loss = load(parser.parse_args().file)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    print(f"{name}\n{X.shape[0]} rows, {X.shape[1]} columns, the {loss} loss\n", flush=True)

    f = textbook.Problem(X, y, loss)
    with warnings.catch_warnings(action="ignore", category=sagopt.ConvergenceWarning):
        best = sagopt.minimize(X, y, loss, tol=1e-15, rng=0).fun
    sag = sagopt.minimize(X, y, loss, method="sag", tol=0, max_passes=PASSES, rng=0)
    default = sagopt.minimize(X, y, loss, rng=0)
    print(f"{'method':18}{'step size':16}{'passes':>6}{'error':>10}")
    for method, step, passes, value in [
        ("SGD", "best of three", PASSES, best_run(textbook.sg, f, [0.01, 0.1, 1])),
        ("gradient descent", "best of three", PASSES, best_run(textbook.fg, f, [1, 10, 100])),
        ("SAG", "automatic", PASSES, sag.fun),
        ("the default", "automatic", default.nit, default.fun),
    ]:
        print(f"{method:18}{step:16}{passes:6}{max(value - best, 0):10.0e}")
    print(f"\nThe default ran {default.method}, and stopped when it could prove its answer.")
    print(f"It proves that its objective is within {default.gap:.0e} of the minimum.\n\n{NEXT}")


if __name__ == "__main__":
    main()
