"""Running commands at once on one core, so that the machine's changes of speed cancel out."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Finished:
    cpu_seconds: float
    megabytes: float
    output: bytes


def keep_to_core(core: int) -> None:
    """Commands inherit this. They also get to store their bytecode, as an installed one has."""
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    os.sched_setaffinity(0, {core})


def race(
    pythons: Sequence[str], folder: Path, *arguments: object, **environment: str
) -> list[Finished]:
    """`ahnseg ARGUMENTS` with each Python. Python number n works in the sub-folder n."""
    commands = [[python, "-m", "ahnseg", *arguments] for python in pythons]
    return side_by_side(commands, folder, **environment)


def side_by_side(
    commands: Sequence[Sequence[object]], folder: Path, **environment: str
) -> list[Finished]:
    """Command number n works in the sub-folder n."""
    started = []
    for number, words in enumerate(commands):
        (own := folder / str(number)).mkdir(exist_ok=True)
        output, errors = tempfile.TemporaryFile(), tempfile.TemporaryFile()  # noqa: SIM115
        command = list(map(str, words))
        process = subprocess.Popen(
            command, stdout=output, stderr=errors, cwd=own, env=os.environ | environment
        )
        started.append((process, output, errors))
    finished = []
    for process, output, errors in started:
        _, status, usage = os.wait4(process.pid, 0)
        with output, errors:
            output.seek(0)
            errors.seek(0)
            if status:
                sys.exit(errors.read().decode())
            seconds = usage.ru_utime + usage.ru_stime
            finished.append(Finished(seconds, usage.ru_maxrss / 1024, output.read()))
    return finished
