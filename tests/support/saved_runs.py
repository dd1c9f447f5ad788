"""One problem, and a run that leaves it in the hands of each solver that a state can hold.

The state files in fixtures/ belong to this problem, so its numbers must never change. They come
from integer arithmetic, which is the same on every platform and in every version of NumPy.
"""

from functools import partial
from unittest import mock

import dask.array as da
import numpy as np
from known_optima import Known
from scipy.special import expit

import sagopt
from sagopt._run import policy

X = (np.arange(1, 121).reshape(30, 4) ** 3 % 31 % 5 - 2).astype(float)
y = np.where(X @ [2, -1, 1, 0] + np.arange(30) % 7 > 2, 1.0, -1.0)
L2 = 0.125
L1 = 1e-9  # for the working set, which needs one; too small to move the optimum


def linear(X=X, y=y, **options):
    return sagopt.minimize(X, y, **{"l2": L2, "fit_intercept": True, **options})


def on_dask(**options):
    return linear(da.from_array(X, (16, 4)), **options)


def finite_sum(**options):
    def gradient(i, x):
        return -y[i] * expit(-y[i] * (X[i] @ x)) * X[i]

    def value(i, x):
        return np.logaddexp(0, -y[i] * (X[i] @ x))

    return sagopt.minimize_sum(gradient, np.zeros(4), 30, **{"value": value, "l2": L2, **options})


def run_on(solver, state, **options):
    """Continue a state of this problem. Returns the result, and the optimum it should reach."""
    run = (
        finite_sum
        if solver == "sum"
        else on_dask
        if "chunks" in state._header["problem"]
        else linear
    )
    options |= {"l1": L1} if solver.endswith(("working-set", "newton-cd")) else {}
    return run(state=state, **options), Known(X, y, "logistic", L2, solver != "sum")


def early(run, **options):
    return run(tol=0, max_passes=1, rng=0, **options).state


def stepping_by(step, **options):
    with mock.patch.object(policy, "best_subproblem", lambda *_: policy.KINDS[step]):
        return early(linear, method="newton", **options)


def by_lbfgs():
    with mock.patch("sagopt._distributed.risk.LARGEST_HESSIAN", 0):
        return early(on_dask)


# From a solver's name in the file to a function that makes a state of it, far from the optimum.
STATES = {
    **{
        method: partial(early, linear, method=method)
        for method in ("sag", "saga", "point-saga", "incremental-newton")
    },
    **{
        step: partial(stepping_by, step)
        for step in ("newton-cholesky", "newton-row-space", "newton-cg", "newton-rank-revealing")
    },
    "newton-working-set": partial(stepping_by, "newton-working-set", l1=L1),
    "l-bfgs": by_lbfgs,
    "sum": partial(early, finite_sum),
}
