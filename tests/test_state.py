"""A run continues exactly from its state, and no accident to the file goes unnoticed."""

import json
import os
import pickle
import signal
import subprocess
import sys
import textwrap
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from inside import begin_with
from known_optima import dense_and_sparse, every_method, sample
from numpy.testing import assert_allclose, assert_array_equal
from saved_runs import L2, STATES, X, early, finite_sum, linear, run_on, y
from sklearn.svm import SVC

import sagopt
from sagopt import State, minimize
from sagopt._run import policy
from sagopt._solvers import costs

TESTS = Path(__file__).parent
every_solver = pytest.mark.parametrize("solver", STATES)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.state"


def contents(state):
    arrays = {name: (a.dtype, a.shape, a.tobytes()) for name, a in state._arrays.items()}
    return state._header, arrays


def outcome(result):
    numbers = np.hstack([result.x.ravel(), result.intercept, result.fun, result.gap])
    return numbers.tobytes(), result.method, contents(result.state)


def assert_resumes_exactly(run, path, passes=10, cuts=(1, 5), start=None):
    """Cut a run after each of `cuts` passes, and finish it from a file. Returns its solvers."""
    run, states = partial(run, tol=0), []
    whole = run(max_passes=passes, rng=7, state=start, callback=lambda r: states.append(r.state))
    assert len(states) == passes
    for cut in cuts:
        first = run(max_passes=cut, rng=7, state=start)
        assert contents(first.state) == contents(states[cut - 1])
        first.state.save(path)
        assert outcome(run(max_passes=passes - cut, state=State.load(path))) == outcome(whole)
    return [state._header["solver"] for state in states]


ROWS = np.arange(300)
PROBLEMS = {
    "logistic": ("logistic", {}),
    "weights and offsets": ("squared", {"sample_weight": ROWS % 4, "offset": ROWS % 3}),
    "no penalty": ("poisson", {"l2": 0}),
    "a strong penalty": ("logistic", {"l2": 1e6}),
    "three classes": ("multinomial", {}),
    "l1": ("logistic", {"l1": 0.02}),
}


def run_of(form, loss="logistic", scales=1, **options):
    A, b = sample(loss, n=300, p=6)
    return partial(minimize, form(A * scales), b, loss, fit_intercept=True, **options)


@every_method
@dense_and_sparse
@pytest.mark.parametrize("problem", PROBLEMS)
def test_five_passes_and_five_more_are_ten(method, form, problem, path):
    loss, options = PROBLEMS[problem]
    if method == "sag" and "l1" in options:
        options = {"l2": 1e-9}  # SAG has no L1, so it takes a weak penalty in this place
    assert_resumes_exactly(run_of(form, loss, method=method, **options), path)


ROW_OPTIONS = [
    {"step": "line-search"},
    {"step": "1/L", "average": "all"},
    {"sampling": "importance"},
    {"sampling": "cyclic"},
    {"batch_size": 7},
]


@dense_and_sparse
@pytest.mark.parametrize("method", ["sag", "saga"])
@pytest.mark.parametrize("options", ROW_OPTIONS, ids=str)
def test_steps_samplings_and_batches_resume_exactly(form, method, options, path):
    assert_resumes_exactly(run_of(form, method=method, **options), path)


@pytest.mark.parametrize(
    "options", [{}, *({"lipschitz": 1 + np.arange(30) % 4} | o for o in ROW_OPTIONS)]
)
def test_a_finite_sum_resumes_exactly(options, path):
    assert_resumes_exactly(partial(finite_sum, **options), path)


@dense_and_sparse
def test_columns_of_unlike_sizes_resume_exactly(form, path):
    run = run_of(form, scales=[1e-3, 1e4, 1, 1, 1, 1], method="point-saga")
    assert_resumes_exactly(run, path)


@every_method
@dense_and_sparse
def test_a_run_on_several_threads_resumes_exactly(method, form, path):
    A, b = sample(n=12_000, p=60)
    run = partial(minimize, form(A), b, method=method, n_threads=2)
    assert_resumes_exactly(run, path, passes=3, cuts=[1])


@dense_and_sparse
@pytest.mark.parametrize(
    ("first", "second", "l1"),
    [
        ("incremental-newton", "newton-cholesky", 0),
        ("incremental-newton", "newton-cholesky", 0.02),
        ("point-saga", "newton-cholesky", 0),
        ("point-saga", "newton-cg", 0),
        ("newton", "newton-rank-revealing", 0),
        ("newton", "newton-rank-revealing", 0.02),
    ],
)
def test_a_fall_back_resumes_exactly(form, l1, first, second, path, monkeypatch):
    if second == "newton-cg":
        monkeypatch.setattr(costs, "LARGEST_HESSIAN", 0)
    problem = {"X": form(X * [1, 30, 0.1, 1]), "l2": 1e-4, "l1": l1}
    start = early(linear, method=first, **problem)
    start._header["tuning"]["outcome"] = "STUCK"
    solvers = assert_resumes_exactly(partial(linear, **problem), path, 13, [1, 2, 9, 10], start)
    assert solvers[0] == second


@dense_and_sparse
@pytest.mark.parametrize("loss", ["logistic", "squared", "multinomial"])
@pytest.mark.parametrize(
    "step", ["newton-cholesky", "newton-row-space", "newton-cg", "newton-working-set"]
)
def test_each_newton_step_resumes_exactly(form, loss, step, path, monkeypatch):
    begin_with(monkeypatch, step)
    run = run_of(form, loss, method="newton", l1=0.02 * (step == "newton-working-set"))
    assert assert_resumes_exactly(run, path, 6, [1, 2, 3])[0] == step


@dense_and_sparse
@pytest.mark.parametrize("wide", [False, True])
def test_auto_changes_method_at_the_same_pass_wherever_the_run_is_cut(
    form, wide, path, monkeypatch
):
    if wide:
        monkeypatch.setattr(costs, "LARGEST_HESSIAN", 0)
    # Nearly parallel columns defeat the row methods, and a nearly kinked loss the quadratic models.
    run = partial(linear, form(X + 300), loss=sagopt.losses.SmoothedHinge(1e-3), l2=1e-6)
    first = "point-saga" if wide else "incremental-newton"
    begin_with(monkeypatch, first)
    states = []
    run(tol=0, max_passes=60, rng=7, callback=lambda so_far: states.append(so_far.state))
    solvers = [state._header["solver"] for state in states]
    change = solvers.index("newton-cg" if wide else "newton-cholesky")
    cuts = {max(change - 1, 1), change, change + 1}
    assert_resumes_exactly(run, path, change + 4, cuts)


@every_solver
def test_a_state_can_be_used_twice_and_pickled(solver):
    state = STATES[solver]()
    before = contents(state)
    results = [
        run_on(solver, given, tol=0, max_passes=3, rng=seed)[0]
        for seed, given in enumerate([state, state, pickle.loads(pickle.dumps(state))])
    ]
    assert outcome(results[0]) == outcome(results[1]) == outcome(results[2])
    assert contents(state) == before


VERSION_1 = "sag saga point-saga incremental-newton newton l-bfgs working-set sum"
VERSION_2 = """sag saga point-saga point-saga-steered incremental-newton sum path dask-newton
    dask-l-bfgs newton-hessian newton-rows newton-cg newton-cd newton-careful"""
FIXTURES = {1: VERSION_1.split(), 2: VERSION_2.split(), 3: STATES}


def fixture(version, name):
    return State.load(TESTS / "fixtures" / f"version-{version}-{name}.npz")


@pytest.mark.parametrize(("version", "solver"), [(v, s) for v in FIXTURES for s in FIXTURES[v]])
@pytest.mark.parametrize("kept", ["as it was", "saved again", "without its tuning"])
def test_a_file_of_each_version_runs_on_to_the_optimum(version, solver, kept, path):
    state = fixture(version, solver)
    if kept == "saved again":
        state.save(path)
        state = State.load(path)
    elif kept == "without its tuning":
        state._header.pop("tuning", None)
        state._arrays = {k: v for k, v in state._arrays.items() if not k.startswith("tuning/")}
    result, known = run_on(solver, state, tol=1e-12)
    assert result.success
    assert result.state._header["passes"] == state._header["passes"] + result.nit
    assert_allclose([*result.x, result.intercept], [*known.x, known.intercept], atol=1e-5)


def test_version_2_checked_the_bounds_of_empty_columns_too():
    wide, state = (
        sp.hstack([sp.csr_array(X), sp.csr_array((30, 2**17))]),
        fixture(2, "empty-columns"),
    )
    assert_allclose(linear(wide, bounds=(-9, 9), state=state).x[:4], linear().x, atol=1e-3)


@pytest.mark.parametrize("solver", ["sag", "saga", "sum"])
def test_version_2_of_sag_goes_on_from_its_table(solver):
    old, new = (run_on(solver, fixture(v, solver), tol=0, max_passes=3)[0] for v in (2, 3))
    assert_allclose(old.x, new.x, rtol=1e-12)


def test_every_solver_has_a_fixture():
    assert {*STATES, "multipliers"} == set(policy.KINDS)


def test_a_file_of_the_method_of_multipliers_runs_on_to_the_optimum():
    result = linear(loss="hinge", state=fixture(3, "multipliers"), tol=1e-12)
    known = SVC(kernel="linear", C=1 / (30 * L2), tol=1e-12).fit(X, y)
    assert result.success and result.method == "multipliers"
    assert_allclose(result.x, known.coef_[0], atol=1e-5)


def one_changed(array):
    array = array.copy()
    array.flat[17] = 1 if array.flat[17] != 1 else -1
    return array


OTHER_PROBLEMS = [
    ("X", {"X": one_changed(X)}),
    ("X", {"X": X[::-1], "y": y[::-1]}),
    ("X", {"X": X[:, ::-1]}),
    ("shape", {"X": X[:, :3]}),
    ("shape", {"X": X[1:], "y": y[1:]}),
    ("y", {"y": one_changed(y)}),
    ("sample_weight", {"sample_weight": np.arange(30)}),
    ("offset", {"offset": np.ones(30)}),
    ("l2", {"l2": 0.126}),
    ("l1", {"l1": 1e-9}),
    ("penalty_factor", {"penalty_factor": [1, 2, 1, 1]}),
    ("bounds", {"bounds": (-9, 9)}),
    ("loss", {"loss": "smoothed_hinge"}),
    ("fit_intercept", {"fit_intercept": False}),
]


@every_method
@dense_and_sparse
def test_a_state_of_another_problem_is_refused_and_the_difference_named(method, form):
    state = early(linear, X=form(X), method=method)
    for name, changes in OTHER_PROBLEMS:
        changes = changes | {"X": form(changes.get("X", X))}
        with pytest.raises(ValueError, match=rf"another problem: it differs in .*\b{name}\b.*x0"):
            linear(state=state, method=method, **changes)


def test_a_state_knows_its_kind_of_sum_and_its_loss_s_parameters():
    of_sum, of_hinge = STATES["sum"](), early(linear, loss=sagopt.losses.SmoothedHinge(0.5))
    for run in [
        partial(linear, state=of_sum),
        partial(finite_sum, state=STATES["sag"]()),
        partial(finite_sum, state=of_sum, batch_size=2),
        partial(linear, state=of_hinge, loss=sagopt.losses.SmoothedHinge(0.25)),
    ]:
        with pytest.raises(ValueError, match="another problem"):
            run()


@pytest.mark.parametrize(
    ("solver", "options"),
    [("sag", {"method": "saga"}), ("newton-cg", {"method": "sag"}), ("point-saga", {"step": 0.1})],
)
def test_a_state_of_another_method_is_refused(solver, options):
    with pytest.raises(ValueError, match=f"state comes from the method .*{next(iter(options))}"):
        linear(state=STATES[solver](), **options)


@every_method
@pytest.mark.parametrize("form", [np.float32, np.asfortranarray, np.ndarray.tolist], ids=str)
def test_a_state_fits_the_same_numbers_in_another_form(method, form):
    state = early(linear, method=method)
    assert linear(form(X), np.where(y > 0, "yes", "no"), state=state).success
    assert linear(sp.coo_array(X), state=early(linear, X=sp.csr_array(X), method=method)).success


def read_members(path):
    with np.load(path, allow_pickle=False) as archive:
        members = dict(archive)
    return json.loads(members.pop("header").tobytes()), members


def write_members(path, header, members):
    with open(path, "wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **members)


@every_solver
def test_the_file_is_plain_arrays_under_a_json_header(solver, path):
    state = STATES[solver]()
    state.save(path)
    header, members = read_members(path)
    assert (header["format"], header["version"], header["solver"]) == ("sagopt-state", 3, solver)
    assert header["arrays"] == sorted(members)
    assert {name for name in members if "/" not in name} <= {"w", "table", "d", "seen", "m"}
    assert all(array.dtype.kind in "biuf" for array in members.values())
    assert os.listdir(path.parent) == [path.name]


def assert_damaged(path):
    with pytest.raises(ValueError, match=r"run\.state is not a sagopt state file.*cut short"):
        State.load(path)


def test_a_file_cut_short_anywhere_is_refused(path):
    STATES["sag"]().save(path)
    whole = path.read_bytes()
    for size in [*range(0, len(whole), 23), len(whole) - 1]:
        path.write_bytes(whole[:size])
        assert_damaged(path)


def test_one_wrong_bit_in_the_numbers_is_noticed(path):
    state = STATES["sag"]()
    state.save(path)
    data = bytearray(path.read_bytes())
    data[data.index(state._arrays["table"].tobytes())] ^= 1
    path.write_bytes(data)
    assert_damaged(path)


def test_files_of_other_kinds_are_refused(path):
    state = STATES["sag"]()
    for write in [
        lambda file: file.write(b"x,y\n1,2\n"),
        lambda file: np.save(file, X),
        lambda file: np.savez(file, X=X),
        lambda file: pickle.dump(state, file),
    ]:
        with open(path, "wb") as file:
            write(file)
        assert_damaged(path)
    with pytest.raises(FileNotFoundError):
        State.load(path.with_name("absent"))


def test_a_pickle_inside_the_file_is_never_run(path):
    marker = path.with_name("unpickled")

    class Marks:
        def __reduce__(self):
            return os.mkdir, (str(marker),)

    STATES["sag"]().save(path)
    header, members = read_members(path)
    write_members(path, header, members | {"w": np.array([Marks()])})
    assert_damaged(path)
    assert not marker.exists()


@pytest.mark.parametrize(
    "change",
    [{"format": "other"}, {"version": 0}, {"version": "1"}, {"passes": -1}, {"seed": 2**64}],
    ids=str,
)
def test_a_header_that_makes_no_sense_is_refused(change, path):
    STATES["sag"]().save(path)
    header, members = read_members(path)
    write_members(path, header | change, members)
    assert_damaged(path)


def test_a_newer_version_asks_for_an_upgrade_whatever_else_it_holds(path):
    write_members(path, {"format": "sagopt-state", "version": 4}, {"new": np.array([None])})
    with pytest.raises(ValueError, match=r"version 4, from a newer release.*Upgrade sagopt"):
        State.load(path)


@every_solver
def test_an_array_of_the_wrong_shape_never_reaches_a_kernel(solver, path):
    STATES[solver]().save(path)
    header, members = read_members(path)
    for name, array in members.items():
        write_members(path, header, members | {name: array[1:] if array.ndim else array[None]})
        with pytest.raises(ValueError, match="state is damaged"):
            run_on(solver, State.load(path))


def test_only_the_direction_of_the_last_move_counts_and_it_must_have_one():
    state = STATES["point-saga"]()
    before = run_on("point-saga", state)[0]
    state._arrays["tuning/move"] *= 2.0**30
    assert (run_on("point-saga", state)[0].x == before.x).all()
    state._arrays["tuning/move"][0] = np.inf
    with pytest.raises(ValueError, match="state is damaged"):
        run_on("point-saga", state)


@pytest.mark.filterwarnings("ignore::sagopt.ConvergenceWarning")
@pytest.mark.parametrize("far", [1e30, 1e60, 1e148])
def test_an_intercept_that_returns_from_far_away_is_no_false_success(far):
    state = STATES["newton-cholesky"]()
    state._arrays["w"][-1] = far
    result, known = run_on("newton-cholesky", state)
    assert known.value(result.x, result.intercept) - known.fun <= result.gap + 1e-12


def test_saving_where_no_file_can_be_says_why(tmp_path):
    state = STATES["sag"]()
    with pytest.raises(FileNotFoundError, match="absent is not a directory"):
        state.save(tmp_path / "absent" / "run.state")
    with pytest.raises(OSError, match="not a regular file"):
        state.save(tmp_path)


@posix_only
def test_saving_keeps_a_link_and_the_file_s_permissions(path):
    link, state = path.with_name("link"), STATES["sag"]()
    path.touch(0o600)
    link.symlink_to(path)
    state.save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert contents(State.load(path)) == contents(state)


def run_script(code, path):
    """Run code in a new process, in which `path` and the names of saved_runs.py are defined."""
    code = f"from saved_runs import *\npath = {str(path)!r}\n" + textwrap.dedent(code)
    search = os.pathsep.join([str(TESTS / "support"), str(Path(sagopt.__file__).parents[1])])
    environment = os.environ | {"PYTHONPATH": search}
    return subprocess.run([sys.executable, "-c", code], env=environment, timeout=300).returncode


@posix_only
def test_a_full_disk_or_a_kill_while_saving_leaves_the_previous_file(path):
    previous = STATES["sag"]()
    previous.save(path)
    # Past this limit on a file's size the write fails, or the system kills the process on the spot.
    code = """
        import os, resource, signal, pytest

        state = STATES["saga"]()
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        with pytest.raises(OSError):
            state.save(path)
        assert os.listdir(os.path.dirname(path)) == ["run.state"]
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        state.save(path)
    """
    assert run_script(code, path) == -signal.SIGXFSZ
    assert [draft.stat().st_size for draft in path.parent.glob(".sagopt-*.tmp")] == [2000]
    assert contents(State.load(path)) == contents(previous)


@posix_only
def test_a_killed_process_is_continued_from_its_callback_s_checkpoint(path):
    code = """
        import os, signal

        def checkpoint(so_far):
            if so_far.nit % 3 == 0:
                so_far.state.save(path)
            if so_far.nit == 8:
                os.kill(os.getpid(), signal.SIGKILL)

        linear(method="sag", tol=0, max_passes=10, rng=7, callback=checkpoint)
    """
    assert run_script(code, path) == -signal.SIGKILL
    state = State.load(path)
    assert repr(state) == "<State of sag after 6 passes>"
    resumed = linear(state=state, tol=0, max_passes=4)
    assert_array_equal(resumed.x, linear(method="sag", tol=0, max_passes=10, rng=7).x)
