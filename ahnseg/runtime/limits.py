"""Refusing work that cannot fit, before it starts."""

import os
from functools import cache

from ahnseg.errors import AhnsegError
from ahnseg.runtime.containers import cpu_quotas, memory_allowances

MOST_PIXELS = 1_000_000_000
MOST_CLASSES = 255
_GIGABYTE = 1 << 30
_MOST_JOBS, _BYTES_A_WORKER = 8, _GIGABYTE


def require_memory(needed: int, work: str, remedy: str) -> None:
    if needed > (limit := memory_limit()):
        raise AhnsegError(
            f"{work} needs about {needed / _GIGABYTE:.1f} GB of memory, and this machine has "
            f"{limit / _GIGABYTE:.1f} GB; {remedy}"
        )


def usable_cores() -> int:
    """The cores that this process may run on, within any container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(round(min([cores or 1, *cpu_quotas()])), 1)


def affordable_jobs() -> int:
    return int(max(min(usable_cores(), _MOST_JOBS, memory_limit() / _BYTES_A_WORKER), 1))


@cache
def memory_limit() -> float:
    """Physical memory, or a container's or `ulimit -v`'s smaller allowance."""
    if not hasattr(os, "sysconf"):
        return float("inf")
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limits = physical, resource.getrlimit(resource.RLIMIT_AS)[0], *memory_allowances()
    return min(limit for limit in limits if limit > 0)
