"""Rounds, streaming, callbacks, states and paths."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from chunked_problems import FORMS, chunked, full_case, plain_case
from scipy.optimize import minimize as scipy_minimize
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import sagopt
from sagopt import State, Status
from sagopt._distributed import rounds

each_method = pytest.mark.parametrize("method", FORMS)


@pytest.fixture
def waits():
    """One entry for each graph that Dask is asked to run."""
    graphs = []

    def get(graph, keys, **options):
        graphs.append(keys)
        return dask.get(graph, keys, **options)

    with dask.config.set(scheduler=get):
        yield graphs


@each_method
def test_every_wait_is_counted(method, waits):
    case = full_case(**FORMS[method])
    y = chunked(case.y)
    result = case.on_dask(y=y[y < 2], history=True, x0=np.ones(case.X.shape[1]))
    assert result.n_rounds == len(waits)


def test_raw_narrow_data_takes_few_rounds():
    X, y = load_breast_cancer(return_X_y=True)
    order = np.argsort(y)
    result = sagopt.minimize(
        da.from_array(X[order], chunks=(150, -1)), y[order], fit_intercept=True
    )
    assert result.success and result.n_rounds <= 15


def test_wide_data_takes_no_more_rounds_than_scipys_lbfgs_takes_gradients():
    rng = np.random.default_rng(0)
    n, p = 2000, 3000
    entries = np.arange(n).repeat(20), (p ** rng.random(20 * n)).astype(int)
    X = sp.csr_array((np.full(20 * n, 0.2), entries), (n, p))
    y = np.sign(X @ rng.normal(size=p) + rng.logistic(size=n) / 3)
    values = []

    def objective(x):
        z = y * (X @ x)
        values.append(np.logaddexp(0, -z).mean() + x @ x / (2 * n))
        return values[-1], (x - X.T @ (y * expit(-z))) / n

    scipy_minimize(objective, np.zeros(p), jac=True, method="L-BFGS-B", tol=1e-15)
    errors = (np.array(values) - min(values)) / (values[0] - min(values))
    result = sagopt.minimize(chunked(X, [500] * 4), y)
    assert result.success and result.n_rounds <= np.argmax(errors < 1e-8) + 1


@pytest.mark.parametrize("fits", [True, False])
def test_data_is_kept_if_it_fits_and_read_in_each_round_if_not(fits, monkeypatch):
    case, readings = full_case(), []
    if not fits:
        monkeypatch.setattr(rounds, "memory_limit", lambda: case.X.nbytes)

    def read(block):
        readings.append(len(block))
        return block

    result = case.on_dask(X=chunked(case.X).map_blocks(read, meta=case.X[:0], name="read"))
    case.assert_solved(result)
    assert sum(readings) == len(case.X) * (2 if fits else result.n_rounds)


@each_method
def test_callback_history_and_progress_follow_the_run_and_add_no_rounds(method, capsys):
    case, seen = full_case(**FORMS[method]), []
    result = case.on_dask(callback=seen.append, history=True, progress=True)
    assert [step.nit for step in seen] == list(range(1, result.nit + 1))
    np.testing.assert_allclose(result.history.objective, list(map(case.value, seen)), rtol=1e-8)
    np.testing.assert_array_equal(result.history.passes, [step.n_passes for step in seen])
    assert seen[-1].n_rounds == result.n_rounds == case.on_dask().n_rounds
    assert f"{result.nit}/{result.nit}" in (bar := capsys.readouterr().err) and method in bar


@pytest.mark.parametrize(("method", "stop"), [("newton", 2), ("l-bfgs", 1), ("l-bfgs", 9)])
def test_a_saved_state_resumes_exactly(method, stop, tmp_path):
    case = full_case("smoothed_hinge", **FORMS[method])

    def checkpoint(step):
        if step.nit == stop:
            step.state.save(tmp_path / "state")
            raise StopIteration

    assert case.on_dask(callback=checkpoint).status == Status.STOPPED
    resumed, whole = case.on_dask(state=State.load(tmp_path / "state")), case.on_dask()
    np.testing.assert_array_equal(resumed.x, whole.x)
    assert (resumed.intercept, resumed.gap) == (whole.intercept, whole.gap)
    assert stop + resumed.nit == whole.nit


def test_a_state_belongs_to_its_data_and_its_chunks():
    case = full_case()
    state = case.on_dask().state
    for name in ("X", "y", "sample_weight", "offset"):
        with pytest.raises(ValueError, match=f"differs in {name}\\."):
            case.but(**{name: getattr(case, name)[::-1]}).on_dask(state=state)
    with pytest.raises(ValueError, match="differs in chunks"):
        case.on_dask(X=chunked(case.X, (60, 60)), state=state)
    with pytest.raises(ValueError, match="another problem"):
        case.in_memory(state=state)
    with pytest.raises(ValueError, match="another problem"):
        case.on_dask(state=case.in_memory().state)


@each_method
@pytest.mark.parametrize("loss", ["logistic", "user"])
def test_a_good_start_is_kept(loss, method):
    case = full_case(loss, **FORMS[method])
    result = case.on_dask(x0=case.in_memory(tol=1e-12).x * (1 + 1e-7))
    assert result.success and result.nit == 1


@each_method
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_wild_start_costs_little(loss, method):
    case = full_case(loss, **FORMS[method])
    result = case.on_dask(x0=np.full(case.X.shape[1], 1e4))
    case.assert_solved(result)
    assert result.n_rounds <= 1.3 * case.on_dask().n_rounds + 10


@each_method
def test_exactly_max_passes_are_run_without_a_tolerance(method):
    case = plain_case(**FORMS[method]).but(fit_intercept=True)
    result = case.on_dask(tol=0, max_passes=3)
    assert result.nit == 3
    assert 0 <= case.value(result) - case.in_memory(tol=1e-12).fun <= result.gap


@each_method
@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_a_path_solves_each_penalty_in_fewer_rounds_than_separate_fits(penalty, method, waits):
    case = full_case(**FORMS[method]).but(l1=0.0)
    strengths = [0.02, 0.08, 0.03, 0.05]
    options = case.options() | {"X": chunked(case.X), penalty: strengths}
    path = sagopt.minimize_path(**options)
    assert sum(result.n_rounds for result in path) == len(waits)
    cases = [case.but(**{penalty: strength}) for strength in strengths]
    for one, result in zip(cases, path, strict=True):
        one.assert_solved(result)
    assert len(waits) < 0.8 * sum(one.on_dask().n_rounds for one in cases)
