"""Refuse work that cannot fit in memory, before any of it is allocated."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path


class TooLargeError(MemoryError, ValueError):
    """The arguments ask for more memory than this process can have."""


def require_memory(size: float, subject: str, remedy: str) -> None:
    if size > 2**26 and size > (limit := _memory_limit()):
        raise TooLargeError(
            f"{subject} needs {size / 2**30:,.1f} GiB of memory, but only "
            f"{limit / 2**30:,.1f} GiB is available. {remedy}"
        )


def _memory_limit() -> float:
    """The least of the machine's memory, the container's, and the address space left."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        page = os.sysconf("SC_PAGE_SIZE")
        limits.append(page * os.sysconf("SC_PHYS_PAGES"))
        for file in ("memory.max", "memory/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
        mapped = 0
        with suppress(OSError):
            mapped = page * int(Path("/proc/self/statm").read_text().split()[0])
        for kind, used in ((resource.RLIMIT_AS, mapped), (resource.RLIMIT_DATA, 0)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(cap - used, 0))
    return min(limits)
