"""Compiler flags, CPU quotas, the interpreter's last moments, and power cuts."""

import errno
import os
import platform
import shutil
import subprocess
import sys
import sysconfig
import threading
import weakref
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import sagopt
from sagopt._input.options import check_threads
from sagopt._threads import cores as _cores
from sagopt._threads.pool import SLICE_WORK, Pool, interruptibly

ROOT = Path(__file__).parents[2]
needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="it passes GCC's flags")


@needs_gcc
@pytest.mark.parametrize("flag", ["-O3", "-Ofast", "-ffinite-math-only", "-mfpmath=387"])
def test_the_kernels_refuse_to_compile_without_ieee_arithmetic(flag):
    command = ["gcc", "-E", flag, ROOT / "sagopt/_kernels/ieee.h"]
    errors = subprocess.run(command, capture_output=True, text=True).stderr
    if "unrecognized" in errors:
        pytest.skip("this processor has no x87")
    assert ("needs IEEE arithmetic" in errors) == (flag != "-O3")


@needs_gcc
def test_the_build_keeps_pythons_flags_and_drops_fast_math(tmp_path):
    """setup.py builds a small module in place of the kernels, which would take a minute."""
    pytest.importorskip("Cython")
    kernels = tmp_path / "sagopt/_kernels"
    kernels.mkdir(parents=True)
    shutil.copy(ROOT / "setup.py", tmp_path)
    shutil.copy(ROOT / "sagopt/_kernels/ieee.h", kernels)
    (kernels / "core.pyx").write_text(
        'cdef extern from "ieee.h":\n    """\n'
        f"    #if {int('-DNDEBUG' in sysconfig.get_config_var('CFLAGS'))} && !defined NDEBUG\n"
        '    #error "the flags of Python were dropped"\n    #endif\n    """\n'
        "def nearest(double x):\n    return (x + 6755399441055744.0) - 6755399441055744.0\n"
    )
    flags = "-g0 -Ofast -funsafe-math-optimizations"
    flags += " -mfpmath=387" * (platform.machine() == "x86_64")
    environment = os.environ | {"CFLAGS": flags, "LDFLAGS": "-ffast-math"}
    build = [sys.executable, "setup.py", "-q", "build_ext", "--build-lib", "made"]
    subprocess.run(build, cwd=tmp_path, env=environment, check=True, capture_output=True)
    script = "import core; tiny = 1e-308; print(core.nearest(2.7), tiny / 10 > 0)"
    folder = tmp_path / "made/sagopt/_kernels"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=folder) == b"3.0 True\n"


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/job/step", {"job/cpu.max": "30000 10000", "job/step/cpu.max": "80000 10000"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
        (
            "5:cpuset:/\n3:cpu,cpuacct:/docker/abc",  # a container sees its group as the root
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
    ],
)
def test_the_default_thread_count_keeps_to_a_cpu_quota(groups, files, cores, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    quota = _cores._quota(tmp_path)
    monkeypatch.setattr(_cores, "_quota", lambda: quota)
    monkeypatch.setattr(_cores, "_blas_libraries", list)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (check_threads(None), check_threads(7)) == (cores, 7)
    monkeypatch.setenv("PYTHON_CPU_COUNT", "1")
    assert (check_threads(None), check_threads(7)) == (1, 7)


@pytest.mark.parametrize(
    "options",
    [{"l2": 1.0, "penalty_factor": np.full(900, 2.0)}, {"l1": 1e-3}, {"l2": 0}, {"method": "sag"}],
)
@pytest.mark.parametrize("rows", [50, 2000])
def test_a_fit_does_not_need_a_default_integer_of_64_bits(options, rows, monkeypatch):
    """NumPy 1.26 on Windows has 32."""

    def narrow(*given, arange=np.arange, **named):
        is_ours = sys._getframe(1).f_globals["__name__"].startswith("sagopt")
        is_default = is_ours and not named and not any(isinstance(v, float) for v in given)
        return arange(*given, **named | ({"dtype": np.int32} if is_default else {}))

    rng = np.random.default_rng(0)
    X, y = sparse.random_array((rows, 900), density=0.02, random_state=rng), rng.normal(size=rows)
    usual = sagopt.minimize(X, y, "huber", **options, rng=0, tol=1e-4)
    monkeypatch.setattr(np, "arange", narrow)
    assert (sagopt.minimize(X, y, "huber", **options, rng=0, tol=1e-4).x == usual.x).all()


def test_a_threaded_fit_outlives_the_main_thread():
    script = """
import threading, numpy as np, sagopt
X = np.random.default_rng(0).normal(size=(40000, 30))
def fit():
    threading.main_thread().join()
    print(sagopt.minimize(X, X[:, 0], "squared", n_threads=2).x[0].round(2))
threading.Thread(target=fit).start()
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip() == b"1.0"


def test_the_caller_takes_over_parts_that_no_helper_has_begun():
    held, calls = threading.Event(), []
    with Pool(2) as workers:
        workers._jobs.put(lambda: held.wait(20))
        tasks = [lambda part, *_: calls.append((part, threading.get_ident()))]
        task = weakref.ref(tasks[0])
        workers.run(tasks.pop(), 2, 1, parts=2)
        assert task() is None  # nor does the queue keep its arrays alive
        held.set()
    assert calls == [(0, threading.get_ident()), (1, threading.get_ident())]


def test_the_caller_does_all_the_work_if_no_thread_can_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    calls = []
    with Pool(3) as workers:
        workers.run(lambda *call: calls.append(call), 6, 1, parts=3)
    assert calls == [(0, 0, 2), (1, 2, 4), (2, 4, 6)]
    assert interruptibly(lambda: 7, 100 * SLICE_WORK) == 7


@pytest.mark.skipif(sys.platform == "win32", reason="a folder cannot be opened")
@pytest.mark.parametrize("supported", [True, False])
def test_a_state_s_folder_is_synced_once_the_file_has_its_name(supported, tmp_path, monkeypatch):
    seen = []

    def fsync(descriptor):
        if os.path.samestat(os.fstat(descriptor), tmp_path.stat()):
            seen.append(os.listdir(tmp_path))
            if not supported:
                raise OSError(errno.EINVAL, "not on this file system")

    monkeypatch.setattr(os, "fsync", fsync)
    sagopt.minimize(np.eye(2), [0, 1]).state.save(tmp_path / "run.state")
    assert seen == [["run.state"]]
