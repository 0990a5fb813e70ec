"""Refusing work that cannot fit, before it starts."""

import os
from functools import cache
from pathlib import Path

from ahnseg.errors import AhnsegError

MOST_PIXELS = 100_000_000
MOST_CLASSES = 255
_GIGABYTE = 1 << 30


def require_memory(needed: int, work: str, remedy: str) -> None:
    if needed > (limit := memory_limit()):
        raise AhnsegError(
            f"{work} needs about {needed / _GIGABYTE:.1f} GB of memory, and this machine has "
            f"{limit / _GIGABYTE:.1f} GB; {remedy}"
        )


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def memory_limit() -> float:
    """Physical memory, or a container's or `ulimit -v`'s smaller allowance."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for setting in ("memory.max", "memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path("/sys/fs/cgroup", setting).read_text()))
        except (OSError, ValueError):
            continue
    return min(limit for limit in limits if limit > 0)
