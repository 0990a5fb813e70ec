"""This checkout's cost as a share of another release's, on MSRC validation photos.

Usage: python scripts/benchmark_release.py PYTHON [MODEL]

PYTHON has the other release installed. Each uses its own bundled model, unless MODEL is given.

The systems take turns on each photo, so that the machine's changes of speed cancel out.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
from PIL import Image

import ahnseg

PHOTOS, CALLS = 20, 9
MODEL = [os.path.abspath(path) for path in sys.argv[2:]]
WORKER = """
import resource, sys, time, ahnseg
config, model = ahnseg.load_config(sys.argv[1]), ahnseg.load_model(*sys.argv[3:])
for line in sys.stdin:
    started = time.process_time()
    result = ahnseg.segment(line.strip(), model, config)
    seconds = time.process_time() - started
    result.save(sys.argv[2])
    print(seconds, resource.getrusage(0).ru_maxrss / 1024, result.solution.energy, flush=True)
"""


def in_a_batch(systems: dict[str, tuple[str, str]], photos: list[Path]) -> None:
    workers = {
        name: subprocess.Popen(
            [python, "-c", WORKER, preset, f"{name}.png", *MODEL],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for name, (python, preset) in systems.items()
    }
    rows: dict[str, list[list[float]]] = {name: [] for name in systems}
    for photo in [photos[0], *photos]:
        for name, worker in workers.items():
            assert worker.stdin and worker.stdout
            print(photo, file=worker.stdin, flush=True)
            seconds, megabytes, energy = map(float, worker.stdout.readline().split())
            same = Image.open(f"{name}.png").tobytes() == Image.open("other.png").tobytes()
            rows[name].append([seconds, megabytes, energy, same])
    other = np.array(rows["other"][1:]).T
    for name, worker in workers.items():
        worker.communicate()
        times, peaks, energies, alike = np.array(rows[name][1:]).T
        print(
            f"{name}: {times.mean():.2f} CPU-s a photo, {times.sum() / other[0].sum():.2f} of the "
            f"other's; {peaks.max():.0f} MB; its labels and energy on "
            f"{(alike * (energies == other[2])).sum():.0f} of {len(photos)}"
        )


def one_call(python: str, photo: Path) -> float:
    started = time.perf_counter()
    command = [python, "-m", "ahnseg", "segment", str(photo), "--force"]
    command += [f"--model={path}" for path in MODEL]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def main(other: str, photos: list[Path]) -> None:
    ours = sys.executable
    for preset in ("full", "fast"):
        print(f"--config {preset}")
        in_a_batch({"other": (other, preset), "ours": (ours, preset)}, photos)
    turns = [[one_call(python, photo) for python in (other, ours)] for photo in photos[: CALLS + 1]]
    before, now = map(statistics.median, zip(*turns[1:], strict=True))
    print(f"one call, start to exit: {now:.2f} s against {before:.2f} s, {now / before:.2f} of it")


if __name__ == "__main__":
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    samples = ahnseg.open_dataset("msrc").split("val")[::3][:PHOTOS]
    arguments = os.path.abspath(sys.argv[1]), [sample.image.path.resolve() for sample in samples]
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        main(*arguments)
