"""The limits that Linux control groups set, as Docker, Kubernetes and Slurm use them."""

import re
from collections.abc import Iterator
from pathlib import Path

ROOT = Path("/")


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
