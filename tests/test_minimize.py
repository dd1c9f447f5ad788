"""The front door: what a call returns, reports and refuses."""

import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from known_optima import METHODS
from random_problems import random_problem
from scipy import sparse
from scipy.optimize import OptimizeResult

import sagopt
from sagopt import ConvergenceWarning, Status

ROW_OPTIONS = [{"step": 0.5}, {"sampling": "uniform"}, {"average": "all"}, {"batch_size": 2}]
FIELDS = {
    *("x", "intercept", "fun", "success", "status", "message", "nit", "n_passes", "gap"),
    *("method", "classes", "history", "state"),
}
every_method = pytest.mark.parametrize("method", METHODS)


@pytest.fixture(scope="module")
def problem():
    return random_problem(n=60, l2=0.02, intercept=True)


def stop_at(nit):
    def callback(intermediate_result):
        if intermediate_result.nit == nit:
            raise StopIteration

    return callback


@every_method
def test_the_result_has_the_documented_fields(problem, method):
    result = problem.fit(method=method)
    assert isinstance(result, OptimizeResult) and set(result) == FIELDS | {"names", "theta"}
    assert result.success is True and result.status is Status.CONVERGED and result.status == 0
    assert result.method == method or (method == "auto" and result.method in METHODS[1:])
    assert result.x.shape == (5,) and result.x.dtype == np.float64
    assert {type(result[name]) for name in ("intercept", "fun", "gap", "n_passes")} == {float}
    assert 1 <= result.nit <= result.n_passes
    assert result.classes.tolist() == [-1, 1] and result.history is None
    assert isinstance(result.state, sagopt.State)


def test_the_defaults_are_logistic_loss_no_intercept_and_l2_of_one_over_the_total_weight():
    problem = random_problem(weighted=True)
    problem.l2 = 1 / problem.sample_weight.sum()
    result = sagopt.minimize(problem.X, problem.y, sample_weight=problem.sample_weight)
    assert result.intercept == 0.0
    assert result.fun == pytest.approx(problem.optimum, abs=1e-9)


def test_shapes_follow_the_loss():
    assert random_problem("squared", l2=0.1).fit().classes is None
    for K in 2, 4:
        result = random_problem("multinomial", K=K, l2=0.1, intercept=True).fit()
        assert (result.x.shape, result.intercept.shape, len(result.classes)) == ((5, K), (K,), K)


@pytest.mark.parametrize(("loss", "l2"), [("multinomial", 0.1), ("squared", 0.0)])
def test_the_repr_fits_a_screen(loss, l2):
    problem = random_problem(loss, 90, 30, K=12, l2=l2, intercept=True)
    if loss == "multinomial":
        problem.y = np.array([f"a long label, number {y}" for y in problem.y])
    result = problem.fit(history=True)
    for text in repr(result), str(result), repr(result.history):
        lines = text.splitlines()
        assert len(lines) <= 24 and max(map(len, lines)) <= 80
    assert set(re.findall(r"^ {0,9}(\w+): ", repr(result), re.MULTILINE)) == FIELDS
    assert "status: CONVERGED" in repr(result)


def test_a_result_pickles(problem):
    result = problem.fit(history=True)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


IMPORTS = """
import itertools, sys
forms = ["import sagopt.minimize", "from sagopt import minimize", "import sagopt"]
for order in itertools.permutations(forms):
    for name in [name for name in sys.modules if name.startswith("sagopt")]:
        if name != "sagopt._kernels.core":
            del sys.modules[name]
    names = {}
    for form in order:
        exec(form, names)
        function = names.get("minimize") or names["sagopt"].minimize
        print(function([[1.0]], [4.0], "squared", l2=1).x.round(3)[0])
    assert names["minimize"] is names["sagopt"].minimize
"""


def test_the_three_import_forms_work_in_any_order():
    root = Path(sagopt.__file__).parents[1]
    printed = subprocess.check_output([sys.executable, "-c", IMPORTS], cwd=root, text=True)
    assert printed.split() == ["2.0"] * 18


@every_method
def test_history_has_an_entry_for_each_pass_and_changes_nothing(problem, method):
    plain, result = problem.fit(method=method), problem.fit(method=method, history=True)
    history = result.history
    assert history.passes.shape == history.objective.shape == history.seconds.shape == (result.nit,)
    assert (np.diff(history.passes) > 0).all() and history.passes[-1] <= result.n_passes
    assert (np.diff(history.seconds) >= 0).all() and history.seconds[0] >= 0
    assert history.objective[-1] == pytest.approx(result.fun, abs=1e-14)
    np.testing.assert_array_equal(result.x, plain.x)
    assert result.n_passes == plain.n_passes


@every_method
def test_the_callback_sees_each_pass_and_history_measures_those_points(problem, method):
    seen = []
    result = problem.fit(method=method, tol=0, max_passes=4, history=True, callback=seen.append)
    assert [so_far.nit for so_far in seen] == [1, 2, 3, 4]
    assert [so_far.n_passes for so_far in seen] == result.history.passes.tolist()
    values = [problem.value(problem.point(so_far)) for so_far in seen]
    np.testing.assert_allclose(result.history.objective, values, rtol=1e-13)
    continued = problem.fit(method=method, tol=0, max_passes=2, state=seen[1].state)
    np.testing.assert_array_equal(continued.x, result.x)


@every_method
def test_a_callback_cannot_disturb_the_run(problem, method):
    def scribble(intermediate_result):
        intermediate_result.x[:] = np.nan
        return True

    found, expected = problem.fit(method=method, callback=scribble), problem.fit(method=method)
    np.testing.assert_array_equal(found.x, expected.x)


@every_method
def test_stop_iteration_ends_the_run_quietly_with_a_true_gap(problem, method):
    result = problem.fit(method=method, tol=1e-14, callback=stop_at(1))
    assert (result.status, result.success, result.nit) == (Status.STOPPED, False, 1)
    assert "callback" in result.message
    assert 0 < problem.error(result) <= result.gap


def test_any_other_exception_from_the_callback_comes_through(problem):
    with pytest.raises(ZeroDivisionError):
        problem.fit(callback=lambda so_far: 1 / 0)


def test_only_progress_prints(problem, capsys):
    problem.fit(method="sag")
    assert capsys.readouterr() == ("", "")
    problem.fit(method="sag", tol=0, max_passes=7, progress=True)
    assert re.search(r"sag.*7/7", capsys.readouterr().err)


def test_progress_without_tqdm_names_the_extra(problem, monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match=r"\[progress\]"):
        problem.fit(progress=True)


@pytest.mark.parametrize("method", ["sag", "saga", "point-saga"])
def test_rng_follows_spec_7(problem, method):
    def run(rng):
        return problem.fit(method=method, tol=0, max_passes=1, rng=rng).x.tobytes()

    generator = np.random.default_rng(3)
    same = [3, np.int64(3), np.random.SeedSequence(3), np.random.PCG64(3), generator]
    assert len({run(rng) for rng in same}) == 1
    legacy = pickle.dumps(np.random.get_state())  # noqa: NPY002
    assert len({run(rng) for rng in (3, 4, generator, None, None)}) == 5
    assert pickle.dumps(np.random.get_state()) == legacy  # noqa: NPY002


@every_method
def test_zero_tolerance_runs_every_pass_without_a_warning(problem, method):
    result = problem.fit(method=method, tol=0, max_passes=120)
    assert (result.nit, result.status, result.success) == (120, Status.MAX_PASSES, False)
    assert problem.error(result) < 1e-12


def test_a_replay_runs_to_its_end_whatever_tol_and_max_passes_are(problem):
    rows = np.random.default_rng(0).integers(60, size=330)
    expected = problem.fit(sampling=rows, tol=0)
    assert (expected.nit, expected.status) == (6, Status.ROWS_ENDED)
    assert expected.n_passes == 330 / 60 + 1  # and one for the certificate
    np.testing.assert_array_equal(problem.fit(sampling=rows, tol=0.9, max_passes=1).x, expected.x)


@every_method
def test_running_out_of_passes_warns_at_the_callers_line_with_a_remedy(problem, method):
    with pytest.warns(ConvergenceWarning, match="raise max_passes") as caught:
        result = sagopt.minimize(problem.X, problem.y, method=method, max_passes=1, tol=1e-15)
    assert [(w.filename, str(w.message)) for w in caught] == [(__file__, result.message)]
    assert (result.status, result.success, result.nit) == (Status.MAX_PASSES, False, 1)


@every_method
def test_meeting_the_tolerance_on_the_last_pass_is_a_success(problem, method):
    assert problem.fit(method=method, max_passes=problem.fit(method=method).nit).success


@every_method
def test_starting_at_the_solution_saves_passes(method):
    problem = random_problem(n=60, l2=1e-3)
    start = problem.solve()
    errors = [
        problem.error(problem.fit(method=method, x0=x0, tol=0, max_passes=1))
        for x0 in (start[:-1, 0], start[:-1, 0] + 30)
    ]
    assert errors[0] < errors[1]


@pytest.mark.parametrize("option", ROW_OPTIONS, ids=str)
def test_an_option_for_rows_makes_auto_mean_sag_or_saga(option):
    for l1, method in (0.0, "sag"), (0.01, "saga"):
        problem = random_problem(l2=0.1, l1=l1)
        result = problem.fit(**option)
        assert result.method == method
        np.testing.assert_array_equal(result.x, problem.fit(method=method, **option).x)


@pytest.mark.parametrize("option", ROW_OPTIONS, ids=str)
@pytest.mark.parametrize("method", ["point-saga", "incremental-newton"])
def test_an_option_that_a_method_cannot_honour_is_an_error(problem, method, option):
    with pytest.raises(ValueError, match=f"{method}.*cannot honour {next(iter(option))}"):
        problem.fit(method=method, **option)


@pytest.mark.parametrize(
    ("loss", "l1", "options", "message"),
    [
        ("logistic", 0.1, {"method": "sag"}, "method='saga'"),
        ("logistic", 0.0, {"step": "1/(2*n*mu)"}, "needs l2 > 0"),
        ("poisson", 0.0, {"step": "1/L"}, "curvature"),
        ("user_bare", 0.0, {"step": "line-search"}, "value"),
    ],
)
def test_an_option_that_the_problem_rules_out_is_an_error(loss, l1, options, message):
    with pytest.raises(ValueError, match=message):
        random_problem(loss, l1=l1).fit(**options)


def equal_norms(n, p, l2):
    """Least squares on which the paper's long steps fail."""
    problem = random_problem("squared", n, p, l2=l2)
    problem.X -= problem.X.mean()
    problem.X /= np.linalg.norm(problem.X, axis=1, keepdims=True)
    return problem


@pytest.mark.parametrize("tol", [1e-8, 0])
@pytest.mark.parametrize("step", ["2/(L+n*mu)", "1/(2*n*mu)", 50.0, 1e150])
def test_a_named_step_is_used_as_named_and_its_divergence_reported(step, tol):
    with pytest.warns(ConvergenceWarning, match=re.escape(f"step={step!r} is too long")):
        result = equal_norms(200, 20, 1e-3 / 200).fit(step=step, tol=tol, max_passes=10_000)
    assert (result.status, result.success) == (Status.DIVERGED, False)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("method", ["sag", "saga"])
@pytest.mark.parametrize(("n", "p"), [(200, 20), (200, 1), (5, 2)])
@pytest.mark.parametrize(
    "options",
    [{}, {"average": "all"}, {"sampling": "importance"}, {"batch_size": 16}, {"batch_size": 999}],
    ids=str,
)
def test_the_automatic_step_converges_where_the_papers_steps_do_not(method, n, p, options):
    problem = equal_norms(n, p, 1e-3 / n)
    result = problem.fit(method=method, **options)
    assert result.success and problem.error(result) <= 1e-8 * problem.drop


@pytest.mark.parametrize("method", ["sag", "saga"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
def test_the_automatic_step_converges_in_cyclic_order_on_sorted_rows(method, loss):
    problem = random_problem(loss, 100, l2=0.05, intercept=True)
    problem.y.sort()
    result = problem.fit(method=method, sampling="cyclic")
    assert result.success and problem.error(result) <= 1e-8 * problem.drop


@pytest.mark.parametrize("method", ["sag", "saga"])
@pytest.mark.parametrize("l2", [1e-12, 1 / 3, 1e6])
def test_the_automatic_step_converges_on_three_points_with_any_seed(method, l2):
    for seed in range(20):
        X, y = [[-1], [0], [1]], [-1, 0, 1]
        result = sagopt.minimize(X, y, "squared", l2=l2, method=method, rng=seed)
        assert result.success and result.x == pytest.approx([2 / (2 + 3 * l2)], rel=2e-4)


def test_sag_fits_a_large_intercept_as_quickly_on_sparse_data():
    problem = random_problem("squared", 200, 30, density=0.1, l2=0.01, intercept=True)
    usual = problem.fit(method="sag")
    problem.y += 1000
    result = problem.fit(sparse.csr_array(problem.X), method="sag")
    assert result.success and result.nit <= usual.nit + 2
    assert result.intercept == pytest.approx(usual.intercept + 1000, abs=1e-3)


def test_a_loss_without_a_value_that_starts_at_the_solution_stops_at_once():
    class Slope:
        curvature = 1.0

        def derivative(self, u, y):
            return u - y

    problem = random_problem("squared", l2=0.1)
    result = problem.fit(loss=Slope(), method="point-saga", x0=problem.fit(tol=1e-20).x)
    assert result.success and result.nit == 1
