"""This machine's cores and memory, within a container's limits, and refusing what cannot fit."""

import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from ahnseg.errors import AhnsegError

MOST_PIXELS = 1_000_000_000
MOST_CLASSES = 255
# With fewer, training holds out parts of images, and keeps none back for scoring.
LEAST_IMAGES = 3
MOST_BANDS = 512
_GIGABYTE = 1 << 30
_MOST_JOBS, _BYTES_A_WORKER = 8, _GIGABYTE
ROOT = Path("/")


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


def cpu_quotas() -> list[float]:
    """In cores."""
    pairs = [
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    ]
    return [pair[0] / pair[1] for pair in pairs if len(pair) == 2 and min(pair) > 0]


def memory_allowances() -> list[int]:
    """In bytes."""
    names = "memory.max", "memory.limit_in_bytes"
    groups = list(_groups("memory"))
    own = [limit for group in groups for name in names for limit in _numbers(group / name)]
    # In version 1, the limit of a parent that is not mounted shows only here.
    statistics = "\n".join(_text(group / "memory.stat") for group in groups)
    return own + list(map(int, re.findall(r"^hierarchical_memory_limit (\d+)", statistics, re.M)))


def _groups(controller: str) -> Iterator[Path]:
    """This process's group and all above it, as each one's limit holds."""
    top = ROOT / "sys/fs/cgroup"
    yield from (top, top / controller)
    for line in _text(ROOT / "proc/self/cgroup").splitlines():
        _, names, place = [*line.split(":", 2), "", ""][:3]
        if not names or controller in names.split(","):
            own = Path(place.lstrip("/"))
            for mount in {names, controller} if names else {""}:
                yield from (top / mount / group for group in (own, *own.parents))


def _numbers(path: Path) -> list[int]:
    """No limit is written as `max` or -1, neither of which is returned."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except (OSError, ValueError):
        return ""
