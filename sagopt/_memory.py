"""Refuse work that cannot fit in memory, before any of it is allocated."""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

SMALL = 2**26  # bytes that are not worth a look-up


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than this process can have."""


def has_room(size: float) -> bool:
    """Whether `size` more bytes can be had."""
    return size <= SMALL or size <= memory_limit()


def require_memory(size: float, subject: str, remedy: str) -> None:
    if not has_room(size):
        raise TooLargeError(
            f"{subject} needs {size / 2**30:,.1f} GiB of memory, but only "
            f"{memory_limit() / 2**30:,.1f} GiB is available. {remedy}"
        )


def memory_limit() -> float:
    """The least of what the machine, the process's control groups and its limits have left."""
    if sys.platform == "win32":  # it never promises memory it lacks, so allocating fails cleanly
        return math.inf
    import resource

    machine, used = _sizes("/proc/meminfo"), _sizes("/proc/self/status")
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = [machine.get("MemAvailable", physical) + machine.get("SwapFree", 0)]
    limits += [cap - used.get("RssAnon", 0) for cap in _group_caps()]
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            limits.append(cap - used.get(field, 0))
    return max(min(limits), 0)


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="replace")
    except OSError:  # not Linux, or no such limit
        return ""


def _sizes(path: str) -> dict[str, int]:
    return {name: 1024 * int(size) for name, size in re.findall(r"(\w+):\s+(\d+) kB", _read(path))}


def _group_caps() -> Iterator[int]:
    """Containers and batch schedulers set a limit on the process's group or on one above it."""
    for controller, group in re.findall(r"(?m)^\d+:(|memory):/(.*)$", _read("/proc/self/cgroup")):
        file = "memory.limit_in_bytes" if controller else "memory.max"
        for level in (Path(group), *Path(group).parents):
            if (cap := _read(Path("/sys/fs/cgroup", controller, level, file)).strip()).isdecimal():
                yield int(cap)
