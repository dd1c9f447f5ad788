"""Under a cap on memory, work that cannot fit is refused before it is allocated."""

import pickle
import re
import sys
import tracemalloc
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from sagopt import State, _memory, minimize, minimize_path, minimize_sum
from sagopt.estimators import SAGClassifier

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
GIB = 2**30


@contextmanager
def capped(limit="RLIMIT_AS", field="VmSize"):
    """Leave this process one more GiB, as `ulimit` would."""
    import resource

    kind = getattr(resource, limit)
    used = 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (used + GIB, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)


def assert_refused_early(call, message):
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=message) as refusal:
            call()
        assert tracemalloc.get_traced_memory()[1] < GIB / 20
    finally:
        tracemalloc.stop()
    assert isinstance(refusal.value, ValueError)


def large_sum():
    return minimize_sum(lambda i, x: x - 1, np.zeros(2**15), 2**13, tol=0, max_passes=1)


WIDE = sp.eye(10_000, format="csr")
TOO_LARGE = {
    "finite sum": (large_sum, "8192 gradients of length 32768 needs 2.0 GiB.*batch_size"),
    "multinomial": (
        partial(minimize, np.ones((10_000, 1)), np.arange(10_000), "multinomial"),
        "10000 classes needs 3.0 GiB.*regression loss",
    ),
    "Hessian": (
        partial(minimize, WIDE, np.ones(10_000), "squared", method="incremental-newton"),
        "10001 x 10001, needs .* GiB.*'point-saga'",
    ),
    "conversion": (
        partial(minimize, np.broadcast_to(1, (2**14, 2**14)), np.ones(2**14)),
        "Converting X to float64 rows needs 2.0 GiB.*used in place",
    ),
    "path": (
        partial(minimize_path, WIDE, np.ones(10_000), "squared", l2=np.ones(10_000), method="sag"),
        "A path of 10000 results needs 5.2 GiB.*fewer penalties",
    ),
    "empty but vast": (
        partial(minimize, sp.coo_array((2**26, 1)), [1]),
        "67108864 rows and 1 columns needs 2.0 GiB.*shape of X",
    ),
}


@pytest.mark.parametrize("limit", [("RLIMIT_AS", "VmSize"), ("RLIMIT_DATA", "VmData")], ids=min)
@pytest.mark.parametrize("case", TOO_LARGE)
def test_a_refusal_gives_the_size_and_the_way_out(case, limit):
    with capped(*limit):
        assert_refused_early(*TOO_LARGE[case])


def test_auto_solves_the_wide_problem_under_the_same_cap():
    with capped():
        wide = minimize(WIDE, np.ones(10_000), "squared", n_threads=1)
    assert wide.x == pytest.approx(0.5, abs=1e-2)


def test_a_state_file_too_large_to_load_is_refused(tmp_path):
    with open(tmp_path / "run.state", "wb") as file:
        file.truncate(2 * GIB)
    with capped():
        assert_refused_early(partial(State.load, tmp_path / "run.state"), "needs 2.0 GiB")


@pytest.mark.parametrize(
    "files",
    [
        {"/proc/self/cgroup": "0::/job/step\n", "/sys/fs/cgroup/job/memory.max": f"{GIB}\n"},
        {
            "/proc/self/cgroup": "5:cpu:/\n4:memory:/job\n",
            "/sys/fs/cgroup/memory/job/memory.limit_in_bytes": f"{GIB}\n",
        },
        {"/proc/meminfo": "MemAvailable:  524288 kB\nSwapFree:  524288 kB\n"},
    ],
    ids=["cgroup 2", "cgroup 1", "machine"],
)
def test_a_container_s_limit_and_the_machine_s_count_too(files, monkeypatch):
    monkeypatch.setattr(_memory, "_read", lambda path: files.get(str(path), ""))
    assert_refused_early(large_sum, "only 1.0 GiB is available")


def traced(call):
    """The result, the bytes that it holds, and the most that were held on the way."""
    tracemalloc.start()
    try:
        return call(), *tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()


def hashed(p):
    """Rows in 50 columns, the same rows in p columns, and the places of those 50."""
    rng = np.random.default_rng(0)
    X = sp.random_array((90, 50), density=0.2, format="csr", random_state=rng)
    places = np.sort(rng.choice(p, 50, replace=False))
    return X, sp.csr_array((X.data, places[X.indices], X.indptr), (90, p)), places


def test_a_path_on_hashed_columns_spreads_x_only_when_asked():
    (X, wide, places), y = hashed(2**24), np.arange(90) % 2
    options = {"l1": np.geomspace(0.03, 0.003, 30), "l2": 0, "n_threads": 1}
    with capped():
        path, held, _ = traced(lambda: minimize_path(wide, y, **options))
    assert held < 2**23
    for k, result in enumerate(minimize_path(X, y, **options)[:4]):
        reads = lambda r: r.x, lambda r: r.get("x"), lambda r: dict(r)["x"], lambda r: r.pop("x")
        x = reads[k](path[k])
        assert x.shape == (2**24,) and np.count_nonzero(x) == np.count_nonzero(result.x)
        np.testing.assert_allclose(x[places], result.x, atol=1e-5)
    assert path[0].x is path[0]["x"]


def test_a_result_with_a_deferred_x_pickles_as_an_array():
    result = minimize(hashed(2**17)[1], np.arange(90) % 2)
    stored = pickle.dumps(result)
    assert b"Deferred" not in stored and b"Layout" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).x, result.x)


def test_a_path_keeps_no_hessian_for_its_points():
    X = np.random.default_rng(0).normal(size=(600, 200))
    options = {"l2": np.logspace(0, -2, 20), "method": "newton", "history": True}
    path, held, _ = traced(lambda: minimize_path(X, X[:, 0] > 0.3, **options))
    assert all(result.success for result in path) and held < 3 * 8 * 200**2


def test_a_proof_for_a_thousand_classes_does_not_sum_a_hessian_for_each_pair():
    X = np.random.default_rng(0).normal(size=(1000, 2))
    options = {"fit_intercept": True, "l2": 0, "max_passes": 1, "tol": 0, "method": "point-saga"}
    with capped():
        result, _, peak = traced(lambda: minimize(X, np.arange(1000), "multinomial", **options))
    assert peak < GIB / 5 and 0 < result.fun <= result.gap


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_predicting_a_sparse_row_does_not_copy_the_coefficients(dtype):
    wide = hashed(2**18)[1].astype(dtype)
    model, row = SAGClassifier().fit(wide, np.arange(90) % 5), wide[[7]]
    scores, _, peak = traced(lambda: model.decision_function(row))
    assert peak < model.coef_.nbytes / 100
    np.testing.assert_allclose(scores, row.toarray() @ model.coef_.T + model.intercept_)
