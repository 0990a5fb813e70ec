"""Accuracy and cost of training on a few images, for data sets with train/ and test/ folders.

Usage: python scripts/benchmark_fields.py SET... [--other PYTHON] [--runs RUN,...] [--seeds N...]

PYTHON has another release installed. For the first seed, it works at the same time and on the same
core as ours. Labelling is a whole `ahnseg evaluate` command, on the test images.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
from filter_forest import forest_mean_iou
from racing import keep_to_core, race

import ahnseg

RUNS = ("default", "quick", "3-images", "1-image", "strokes", "forest")
Figures = dict[str, float]


def first_images(root: Path, count: int, copy: Path) -> Path:
    """A copy of the set that keeps only its first training images, in order of name."""
    shutil.copytree(root, copy)
    for sample in ahnseg.open_dataset("folder", copy).split("train")[count:]:
        sample.image.path.unlink()
        sample.mask.path.unlink()
    return copy


def measure(root: Path, run: str, seed: int, pythons: list[str], scratch: Path) -> Figures:
    if run == "forest":
        return {"mean IoU": 100 * forest_mean_iou(ahnseg.open_dataset("folder", root))}
    if run in ("3-images", "1-image"):
        root = first_images(root, int(run[0]), scratch / "data")
    flags = {"quick": ["--quick"], "strokes": [f"--scribbles={root / 'scribbles'}"]}.get(run, [])
    shared, figures = (f"--root={root}", "--jobs=1"), {}
    trained = race(pythons, scratch, "train", *shared, f"--seed={seed}", "--cache=stages", *flags)
    labelled = race(pythons, scratch, "evaluate", *shared, "--model=model.npz", "--json")
    for whose, training, labelling in zip(("", "other's "), trained, labelled, strict=False):
        report = json.loads(labelling.output)
        figures[f"{whose}mean IoU"] = 100 * report["mean_iou"]
        figures[f"{whose}unaries"] = 100 * report["unaries"]["mean_iou"]
        figures[f"{whose}CPU-s to train"] = training.cpu_seconds
        figures[f"{whose}CPU-s to label"] = labelling.cpu_seconds
        figures[f"{whose}MB"] = max(training.megabytes, labelling.megabytes)
    return figures


def compile_kernels(pythons: list[str], root: Path) -> None:
    """A tiny run, so that compiling is not counted in the first real one."""
    with tempfile.TemporaryDirectory() as scratch:
        few = first_images(root, 4, Path(scratch, "data"))
        race(pythons, Path(scratch), "train", f"--root={few}", "--size=224", "--jobs=1")


def show(title: str, figures: Figures) -> None:
    print(f"{title}:", ", ".join(f"{name} {value:.2f}" for name, value in figures.items()))
    sys.stdout.flush()


def summary(by_seed: list[Figures]) -> Figures:
    """Accuracy is the mean over the seeds. Times are the first seed's, as the other's are."""
    scores = {name: [each[name] for each in by_seed] for name in by_seed[-1] if "CPU" not in name}
    means = {name: float(np.mean(values)) for name, values in scores.items()}
    return by_seed[0] | means | {"spread": float(np.ptp(scores["mean IoU"]))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path)
    parser.add_argument("--other", type=os.path.abspath)
    parser.add_argument("--runs", default=",".join(RUNS), help="some of: %(default)s")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--core", type=int, default=0, help="the core to run on")
    given = parser.parse_args()
    if not set(given.runs.split(",")) <= set(RUNS):
        parser.error(f"--runs takes some of {', '.join(RUNS)}")
    keep_to_core(given.core)
    both = list(filter(None, (sys.executable, given.other)))
    compile_kernels(both, given.sets[0].resolve())
    for run in given.runs.split(","):
        rows = []
        for root in given.sets:
            by_seed: list[Figures] = []
            for seed in given.seeds[: 1 if run == "forest" else None]:
                with tempfile.TemporaryDirectory() as scratch:
                    pythons = both[:1] if by_seed else both
                    by_seed.append(measure(root.resolve(), run, seed, pythons, Path(scratch)))
            rows.append(summary(by_seed))
            show(f"{run}, {root.name}", rows[-1])
        means = {name: float(np.mean([row[name] for row in rows])) for name in rows[0]}
        shared = [name for name in means if "CPU" in name and f"other's {name}" in means]
        shares = {f"share of {name}": means[name] / means[f"other's {name}"] for name in shared}
        show(f"{run}, mean", means | shares)


if __name__ == "__main__":
    main()
