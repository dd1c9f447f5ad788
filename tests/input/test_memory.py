"""Under a cap on memory, work that cannot fit is refused before it is allocated."""

import re
import sys
import tracemalloc
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from sagopt import State, _memory, minimize, minimize_sum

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
