"""How many cores this process may keep busy."""

import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from threadpoolctl import LibController, ThreadpoolController


def usable_cores() -> int:
    """The least that the affinity mask, the control groups, the environment and BLAS allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, _quota()]
    if hasattr(os, "process_cpu_count"):  # it heeds -X cpu_count
        limits.append(os.process_cpu_count())
    for variable in ("OMP_NUM_THREADS", "PYTHON_CPU_COUNT"):
        asked = os.environ.get(variable, "").partition(",")[0].strip()
        limits.append(int(asked) if asked.isdecimal() else 0)
    limits += [library.num_threads for library in _blas_libraries()]  # as threadpool_limits sets
    return min(filter(None, limits))


@cache
def _blas_libraries() -> list[LibController]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


@cache
def _quota(root: Path = Path("/")) -> int | None:
    """The CPU quota of a container or a batch job, rounded up to whole cores."""
    return min(map(math.ceil, _quotas(root)), default=None)


def _quotas(root: Path) -> Iterator[float]:
    """A quota may be set on the process's group or on any above it."""
    groups = _text(root / "proc/self/cgroup")
    for controllers, group in re.findall(r"(?m)^\d+:([^:]*):/(.*)$", groups):
        if not controllers:
            mounts, files = {""}, ["cpu.max"]
        elif "cpu" in controllers.split(","):
            mounts, files = {"cpu", controllers}, ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        else:
            continue
        for mount in mounts:
            for level in (Path(group), *Path(group).parents):
                folder = root / "sys/fs/cgroup" / mount / level
                text = " ".join(_text(folder / file).strip() for file in files)
                if found := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", text):  # not "max" or -1
                    yield int(found[1]) / int(found[2])


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:  # not Linux, or no such limit
        return ""
