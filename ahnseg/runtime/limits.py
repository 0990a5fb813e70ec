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
    """Count the cores that this process may run on, within any container's CPU quota."""
    from joblib import cpu_count

    return int(cpu_count())


def affordable_jobs() -> int:
    return int(max(min(usable_cores(), _MOST_JOBS, memory_limit() / _BYTES_A_WORKER), 1))


@cache
def memory_limit() -> int:
    """Return the bytes of physical memory, or the less that `ulimit -v` or a cgroup allows."""
    import psutil

    limits = [psutil.virtual_memory().total, *_cgroup_limits()]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(limit for limit in limits if limit > 0))


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of this process's cgroups.

    Containers and Slurm limit memory in this way, and psutil does not read it.
    """
    top = ROOT / "sys/fs/cgroup"
    for place in re.findall(r"^\d+:(?:memory)?:/(.*)", _text(ROOT / "proc/self/cgroup"), re.M):
        for group in (Path(place), *Path(place).parents):
            files = top / group / "memory.max", top / "memory" / group / "memory.limit_in_bytes"
            yield from (int(text) for file in files if (text := _text(file).strip()).isdigit())
    # In version 1, the limit of a parent that is not mounted shows only here.
    statistics = _text(top / "memory/memory.stat")
    yield from map(int, re.findall(r"^hierarchical_memory_limit (\d+)", statistics, re.M))


def _text(path: Path) -> str:
    return path.read_text() if os.access(path, os.R_OK) else ""
