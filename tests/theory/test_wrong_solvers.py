"""The checks that pass the library's solvers must reject plausible wrong ones."""

from functools import partial

import numpy as np
import pytest
from convergence_cases import make_case
from convergence_checks import check_all_runs, check_bound, check_contraction


def lazy_sag(case, x0, step, rows, flaw=None):
    """Sparse SAG for least squares with x = kappa z, correct unless given a flaw."""
    n, p = case.X.shape
    alpha = step / 2 if flaw == "halved step" else step
    z, d, y, seen = x0.copy(), np.zeros(p), np.zeros(n), set()
    # Column j owes d_j times the part of `owed` that has accrued since it was last caught up.
    kappa, owed, paid = 1.0, 0.0, np.zeros(p)
    path = []
    for k, i in enumerate(rows, start=1):
        a = case.X[i]
        due = (a != 0) | (flaw == "plain SGD")
        z -= due * (owed - paid) * d
        paid[due] = owed
        new = kappa * (a @ z) - case.y[i]
        d = n * new * a if flaw == "plain SGD" else d + (new - y[i]) * a
        if flaw != "table not updated":
            y[i] = new
        seen.add(i)
        m = {"divides by n - 1": n - 1, "divides by rows seen": len(seen)}.get(flaw, n)
        kappa *= 1 - alpha * case.l2
        owed += alpha / m / (1.0 if flaw == "catch-up forgets kappa" else kappa)
        if k % n == 0 or k == len(rows):
            path.append(kappa * (z - (owed - paid) * d))
    return np.array(path)


def bound_1(solver):
    check_bound(solver, make_case("squared", 4, 2, 0.0, seed=0), 1, 300)


def bound_2(solver):
    check_bound(solver, make_case("squared", 32, 2, 0.0, seed=0), 2, 100)


def contraction(solver):
    for proposition, n in [(1, 4), (2, 32)]:
        for k in (0, 10, 40):
            check_contraction(solver, make_case("squared", n, 2, 0.0, seed=0), proposition, k)


def moments(solver):
    check_all_runs(solver, make_case("squared", 3, 2, 0.0, seed=0), 1, 4, penalty_in_table=False)


def moments_with_penalty(solver):
    check_all_runs(solver, make_case("squared", 3, 2, 0.1, seed=0), 1, 4, penalty_in_table=False)


CHECKS = [bound_1, bound_2, contraction, moments, moments_with_penalty]


def rejections(flaw):
    failed = []
    for check in CHECKS:
        try:
            check(partial(lazy_sag, flaw=flaw))
        except AssertionError:
            failed.append(check)
    return failed


def test_the_solver_without_a_flaw_passes_every_check():
    assert rejections(None) == []


@pytest.mark.parametrize(
    ("flaw", "rejected_by"),
    [
        ("plain SGD", CHECKS),
        ("table not updated", CHECKS),
        ("divides by n - 1", [moments, moments_with_penalty]),
        ("divides by rows seen", [moments, moments_with_penalty]),
        ("halved step", [moments, moments_with_penalty]),
        ("catch-up forgets kappa", [moments_with_penalty]),
    ],
)
def test_each_wrong_solver_is_rejected_by_the_checks_that_the_docs_name(flaw, rejected_by):
    assert rejections(flaw) == rejected_by
