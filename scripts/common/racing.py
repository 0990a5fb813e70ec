"""Running commands at once on one core, so that the machine's changes of speed cancel out."""

import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

# Runs a command, and notes what it used. A command that a benchmark started itself would inherit
# the benchmark's peak of memory.
_METER = """
import os, resource, subprocess, sys
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
status = subprocess.call(sys.argv[1:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(status)
"""


@dataclass(frozen=True)
class Command:
    """`ahnseg ARGUMENTS`, from this checkout or from the source of another `release`."""

    arguments: Sequence[object]
    release: Path | None = None

    @property
    def words(self) -> list[str]:
        return [sys.executable, "-m", "ahnseg", *map(str, self.arguments)]

    @property
    def environment(self) -> dict[str, str]:
        """It may store its bytecode, as an installed package has it."""
        found_at = {"PYTHONPATH": str(self.release)} if self.release else {}
        return os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | found_at


@dataclass(frozen=True)
class Finished:
    cpu_seconds: float
    megabytes: float
    output: str


def race(
    commands: Sequence[Command], folder: Path, environment: Mapping[str, str] | None = None
) -> list[Finished]:
    """Command number n works in the sub-folder n. This needs Linux."""
    processes = []
    for number, command in enumerate(commands):
        (own := folder / str(number)).mkdir(parents=True, exist_ok=True)
        with (own / ".output").open("w") as output, (own / ".errors").open("w") as errors:
            processes.append(
                subprocess.Popen(
                    [sys.executable, "-c", _METER, *command.words],
                    stdout=output,
                    stderr=errors,
                    cwd=own,
                    env=command.environment | dict(environment or {}),
                )
            )
    finished = []
    for number, status in enumerate([process.wait() for process in processes]):
        if status:
            sys.exit((folder / f"{number}/.errors").read_text())
        *printed, used = (folder / f"{number}/.output").read_text().splitlines()
        seconds, megabytes = map(float, used.split())
        finished.append(Finished(seconds, megabytes, "\n".join(printed)))
    return finished


def against_release(
    release: Path | None, folder: Path, *arguments: object, **environment: str
) -> dict[str, float]:
    """One command's cost, and its share of the release's time if there is one."""
    commands = [Command(arguments), *([Command(arguments, release)] if release else [])]
    ours, *theirs = race(commands, folder, environment)
    figures = {"CPU-seconds": ours.cpu_seconds, "MB": ours.megabytes}
    if theirs:
        figures["Share of the release's time"] = ours.cpu_seconds / theirs[0].cpu_seconds
    return figures


def memory_of(process: int, field: str) -> float:
    """In MB. The `field` VmRSS is what it has now, and VmHWM is its peak."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.split(f"{field}:")[1].split()[0]) / 1024
