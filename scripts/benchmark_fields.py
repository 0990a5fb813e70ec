"""Accuracy and cost of training on a few images, for data sets with train/ and test/ folders.

Usage: python scripts/benchmark_fields.py SET... [--other PYTHON] [--runs RUN,RUN...]

PYTHON has another release installed. It trains at the same time and on the same core as ours, so
that the machine's changes of speed cancel out. A set with no test images is only timed.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filter_forest import forest_mean_iou

import ahnseg

RUNS = ("default", "quick", "3-images", "1-image", "strokes", "forest")
Figures = dict[str, float]


@dataclass(frozen=True)
class Training:
    python: str
    root: Path
    model: Path
    process: subprocess.Popen[bytes]

    @classmethod
    def start(cls, python: str, root: Path, model: Path, *flags: str) -> "Training":
        command = [python, "-m", "ahnseg", "train", f"--root={root}", f"--output={model}"]
        command += ["--jobs=1", f"--cache={model.with_suffix('.stages')}", *flags]
        with open(model.with_suffix(".log"), "wb") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, cwd=model.parent)
        return cls(python, root, model, process)

    def cost(self) -> Figures:
        _, status, usage = os.wait4(self.process.pid, 0)
        if status:
            sys.exit(self.model.with_suffix(".log").read_text())
        return {"CPU-s": usage.ru_utime + usage.ru_stime, "MB": usage.ru_maxrss / 1024}

    def accuracy(self) -> Figures:
        if not (self.root / "test").is_dir():
            return {}
        command = [self.python, "-m", "ahnseg", "evaluate", f"--root={self.root}", "--json"]
        command += [f"--model={self.model}", "--jobs=1"]
        done = subprocess.run(command, check=True, capture_output=True, cwd=self.model.parent)
        report = json.loads(done.stdout)
        return {
            "mean IoU": 100 * report["mean_iou"],
            "unaries": 100 * report["unaries"]["mean_iou"],
        }


def first_images(root: Path, count: int, copy: Path) -> Path:
    """A copy of the set that keeps only its first training images, in order of name."""
    shutil.copytree(root, copy)
    for sample in ahnseg.open_dataset("folder", copy).split("train")[count:]:
        sample.image.path.unlink()
        sample.mask.path.unlink()
    return copy


def measure(root: Path, run: str, other: str | None, scratch: Path) -> Figures:
    if run == "forest":
        return {"mean IoU": 100 * forest_mean_iou(ahnseg.open_dataset("folder", root))}
    if run in ("3-images", "1-image"):
        root, other = first_images(root, int(run[0]), scratch / "data"), None
    flags = ["--quick"] if run == "quick" else []
    if run == "strokes":
        flags, other = [f"--scribbles={root / 'scribbles'}"], None
    ours = Training.start(sys.executable, root, scratch / "ours.npz", *flags)
    theirs = Training.start(other, root, scratch / "other.npz", *flags) if other else None
    figures = ours.cost()
    if theirs:
        their_figures = theirs.cost() | theirs.accuracy()
        figures["CPU share"] = figures["CPU-s"] / their_figures["CPU-s"]
        figures |= {f"other's {name}": value for name, value in their_figures.items()}
    return ours.accuracy() | figures


def compile_kernels(python: str, root: Path) -> None:
    """A tiny training run, so that compiling is not counted in the first real one."""
    with tempfile.TemporaryDirectory() as scratch:
        few, model = first_images(root, 4, Path(scratch, "data")), Path(scratch, "model.npz")
        Training.start(python, few, model, "--quick", "--features=both", "--size=64").cost()


def show(title: str, figures: Figures) -> None:
    print(f"{title}:", ", ".join(f"{name} {value:.2f}" for name, value in figures.items()))
    sys.stdout.flush()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path)
    parser.add_argument("--other", type=os.path.abspath)
    parser.add_argument("--runs", default=",".join(RUNS), help="some of: %(default)s")
    parser.add_argument("--core", type=int, default=0, help="the core to run on")
    given = parser.parse_args()
    if not set(given.runs.split(",")) <= set(RUNS):
        parser.error(f"--runs takes some of {', '.join(RUNS)}")
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    os.sched_setaffinity(0, {given.core})
    for python in filter(None, (sys.executable, given.other)):
        compile_kernels(python, given.sets[0])
    for run in given.runs.split(","):
        rows = []
        for root in given.sets:
            with tempfile.TemporaryDirectory() as scratch:
                rows.append(measure(root.resolve(), run, given.other, Path(scratch)))
            show(f"{run}, {root.name}", rows[-1])
        shared = [name for name in rows[0] if all(name in row for row in rows)]
        show(f"{run}, mean", {name: float(np.mean([row[name] for row in rows])) for name in shared})


if __name__ == "__main__":
    main()
