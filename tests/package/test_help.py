"""The first minutes at a prompt: help, examples, names and hints."""

import doctest
import inspect
import subprocess
import sys

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sagopt
from sagopt import Status, estimators

MODULES = [sagopt, sagopt.losses, estimators, sagopt.theory, sagopt.textbook, sagopt.experiments]
PUBLIC = {f"{one.__name__}.{name}": getattr(one, name) for one in MODULES for name in one.__all__}
MAIN = ["minimize", "minimize_path", "minimize_sum", "plot_path", "register_loss", "check_loss"]
MAIN += [
    "textbook.run",
    *(f"estimators.{name}" for name in estimators.__all__ if name != "plot_cv"),
]
X, y = [[0.0], [1.0], [2.0]], [0, 1, 0]


@pytest.mark.parametrize("name", MAIN)
def test_a_main_function_has_an_example_that_is_true(name, restored_registry):
    matplotlib.use("Agg")
    names = {"np": np, "sagopt": sagopt} | {n: getattr(estimators, n) for n in estimators.__all__}
    test = doctest.DocTestParser().get_doctest(PUBLIC[f"sagopt.{name}"].__doc__, names, name, "", 0)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test)
    plt.close("all")
    assert tried and not failed


def test_no_signature_spells_out_numpys_types():
    things = [one for one in PUBLIC.values() if inspect.isfunction(one) or inspect.isclass(one)]
    things.remove(sagopt.ConvergenceWarning)
    assert [one for one in things if "numpy." in str(inspect.signature(one))] == []


def test_the_subpackages_are_imported_on_first_use():
    script = "import sys, sagopt; assert 'sagopt.theory' not in sys.modules; sagopt.theory.rates"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert not hasattr(sagopt, "solvers")


def test_a_status_prints_its_name_and_is_still_a_number():
    status = Status.STALLED
    assert (str(status), f"{status}", f"{status:d}", status + 0) == ("STALLED", "STALLED", "6", 6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sagopt.minimize(X, y, C=1), r"minimize\(\).*'C'.*l2=1 / \(C \* n\)"),
        (lambda: sagopt.minimize(X, y, random_state=0), "Use rng"),
        (lambda: sagopt.minimize_path(X, y, l1="auto", max_iter=5), "minimize_path.*max_passes"),
        (lambda: sagopt.minimize_sum(None, [0], 1, solver="sag"), "Use method"),
        (lambda: estimators.SAGRegressor(alpha=1), r"SAGRegressor\(\).*Ridge"),
        (lambda: estimators.SAGClassifierCV(rng=1), "Use random_state"),
        (lambda: estimators.SAGClassifier().set_params(C=1), "no parameter 'C'.*l2"),
    ],
)
def test_scikit_learns_names_get_a_hint(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


def test_the_history_has_the_gap_of_each_pass_that_was_checked():
    result = sagopt.minimize(X, y, method="sag", history=True, rng=0)
    gaps, errors = result.history.gap, result.history.objective - result.fun
    assert gaps[-1] == result.gap and np.isnan(gaps[0]) and not (gaps < errors).any()
