"""Accuracy, time and memory on volumes.

Usage: python scripts/benchmark_volumes.py FOLDER [--runs RUN,...] [--seeds N...] [--release DIR]

Each data set in FOLDER has train/ and test/, with images/ and masks/ as TIFF stacks. DIR is a
checkout of an earlier release, which is trained and run on the slices as separate pictures.
"""

import argparse
import json
import logging
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from pathlib import Path
from unittest.mock import patch

import numpy as np
import tifffile
from benchmark_bands import show
from filter_forest import forest_mean_iou
from PIL import Image
from racing import keep_to_core, race, side_by_side

import ahnseg
from ahnseg.datasets.dataset import Dataset
from ahnseg.imaging.classes import VOID
from ahnseg.pipeline import scale

RUNS = ("accuracy", "slices", "forest", "blocks", "time", "memory")
# Labels an image so many times in one process, so that starting up counts once.
_REPEAT = (
    "import sys, ahnseg; image, model, times = sys.argv[1:]; model = ahnseg.load_model(model)\n"
    "for _ in range(int(times)): ahnseg.segment(image, model)"
)


@dataclass(frozen=True)
class Case:
    """One data set. Its models are kept in `scratch`."""

    root: Path
    scratch: Path
    seeds: list[int]

    @property
    def dataset(self) -> Dataset:
        return ahnseg.open_dataset("folder", self.root)

    def model(self, seed: int, features: str | None = None) -> Path:
        if not (path := self.scratch / f"{features or 'default'}-{seed}.npz").exists():
            ahnseg.train(self.dataset, path, seed=seed, features=features)
        return path

    def show(self, title: str, mean_iou: Callable[[int], float]) -> None:
        show(f"{self.root.name}: {title}", [100 * mean_iou(seed) for seed in self.seeds])

    def score(self, seed: int, config: ahnseg.Config | None = None) -> float:
        return float(ahnseg.evaluate(self.dataset, self.model(seed), config).report()["mean_iou"])

    def as_pictures(self) -> Path:
        """Its labelled slices, in 8 bits. A dense training volume gives every second one."""
        if (root := self.scratch / "pictures").exists():
            return root
        dataset = self.dataset
        for split in ("train", "test"):
            for sample in dataset.split(split):
                values = np.asarray(sample.stored().raster.values)[..., 0]
                truth = sample.truth(sample.decoded(), dataset.classes)
                numbers = np.flatnonzero((truth != VOID).any(axis=(1, 2)))
                if split == "train" and len(numbers) == len(truth):
                    numbers = numbers[::2]
                for part, stack in (("images", _as_bytes(values)), ("masks", truth)):
                    (folder := root / split / part).mkdir(parents=True, exist_ok=True)
                    for number in numbers:
                        name = f"{sample.image.path.stem}-{number}.png"
                        Image.fromarray(stack[number]).save(folder / name)
        return root

    def flat_model(self, seed: int, release: Path | None = None) -> Path:
        if not (path := self.scratch / f"flat-{bool(release)}-{seed}.npz").exists():
            self.run(release, "train", "--root", self.as_pictures(), "--seed", seed, "-o", path)
        return path

    def flat_score(self, seed: int, release: Path | None = None) -> float:
        data = "--root", self.as_pictures(), "--model", self.flat_model(seed, release)
        return float(json.loads(self.run(release, "evaluate", *data, "--json"))["mean_iou"])

    def run(self, release: Path | None, *arguments: object) -> bytes:
        found_at = {"PYTHONPATH": str(release)} if release else {}
        return race([sys.executable], self.scratch, *arguments, "-j1", **found_at)[0].output

    def repeated(self, shape: tuple[int, ...] | None = None, times: int = 1) -> Path:
        """Its first test volume, mirrored out to this shape, or to so many times its slices."""
        image = self.dataset.split("test")[0].stored()
        values, spacing = np.asarray(image.raster.values)[..., 0], image.grid.spacing or (1, 1, 1)
        shape = shape or (times * len(values), *values.shape[1:])
        numbers = [_mirrored(side, own) for side, own in zip(shape, values.shape, strict=True)]
        tifffile.imwrite(
            path := self.scratch / f"{'x'.join(map(str, shape))}.tif",
            (values[number][np.ix_(*numbers[1:])] for number in numbers[0]),
            shape=shape,
            dtype=values.dtype,
            imagej=True,
            resolution=(1 / spacing[2], 1 / spacing[1]),
            metadata={"axes": "ZYX", "spacing": spacing[0], "unit": "pixel"},
        )
        return path


def _mirrored(length: int, own: int) -> np.ndarray:
    return np.pad(np.arange(own), (0, max(length - own, 0)), "symmetric")[:length]


def _as_bytes(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        return values
    low, high = np.percentile(values, [0.5, 99.5])
    return np.asarray(np.rint(255 * np.clip((values - low) / (high - low), 0, 1)), np.uint8)


def accuracy(case: Case) -> None:
    full = ahnseg.Config()
    case.show("mean IoU", case.score)
    for title, config in {
        "no edges across slices": replace(full, weights={"across_slices": 0}),
        "voxels and edges alone": replace(full, structure="pixel-crf"),
        "unaries": replace(full, structure="unaries"),
    }.items():
        case.show(title, partial(case.score, config=config))


def blocks(case: Case) -> None:
    seed, voxels = case.seeds[0], prod(case.dataset.split("test")[0].stored().grid.shape)
    for title, network, block in (("one solve", 10**9, 10**12), ("small blocks", voxels // 8, 1)):
        with patch.multiple(scale, _VOXELS_IN_A_NETWORK=network, _BYTES_IN_A_BLOCK=block):
            show(f"{case.root.name}: {title}", [100 * case.score(seed)])


def time_ratios(case: Case) -> None:
    seed, one, ten = case.seeds[0], case.repeated(), case.repeated(times=10)
    model, flat = case.model(seed), case.flat_model(seed)

    def seconds(*runs: tuple[Path, Path, int]) -> list[float]:
        commands = [[sys.executable, "-c", _REPEAT, *each] for each in runs]
        return [each.cpu_seconds for each in side_by_side(commands, case.scratch)]

    seconds((one, model, 1), (one, flat, 1))  # so that compiling is not counted
    small, large, by_slice = seconds((one, model, 10), (ten, model, 1), (one, flat, 10))
    millions = tifffile.imread(ten).size / 1e6
    show(f"{case.root.name}: CPU-s a megavoxel", [small / millions])
    show(f"{case.root.name}: ten times the voxels", [10 * large / small], "times the time")
    print(f"{case.root.name}: a voxel costs {small / by_slice:.2f} of a pixel", flush=True)


def memory(case: Case, side: int, features: str | None) -> None:
    model, volume = case.model(case.seeds[0], features), case.repeated((side,) * 3)
    flags = "--model", model, "-j1", "--overlay", "--force"
    (finished,) = race([sys.executable], case.scratch, "segment", volume, *flags)
    show(
        f"{case.root.name}: {side}³, MB", [finished.megabytes], f"{finished.cpu_seconds:.0f} CPU-s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=lambda text: Path(text).resolve())
    parser.add_argument("--runs", type=lambda text: text.split(","), default=RUNS)
    parser.add_argument("--sets", default="*", help="a pattern for the data sets' names")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--release", type=lambda text: Path(text).resolve())
    parser.add_argument("--side", type=int, default=512, help="of the volume for `memory`")
    parser.add_argument("--features", help="of the model for `memory`")
    parser.add_argument("--cache", type=lambda text: Path(text).resolve(), help="keeps the models")
    parser.add_argument("--core", type=int, default=0)
    options = parser.parse_args()
    keep_to_core(options.core)
    logging.getLogger("ahnseg").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as folder:
        for root in sorted(path.parent for path in options.folder.glob(f"{options.sets}/test")):
            case = Case(root, (options.cache or Path(folder)) / root.name, options.seeds)
            case.scratch.mkdir(parents=True, exist_ok=True)
            if "accuracy" in options.runs:
                accuracy(case)
            if "slices" in options.runs:
                case.show("slice by slice", case.flat_score)
            if "slices" in options.runs and options.release:
                case.show("the release", partial(case.flat_score, release=options.release))
            if "forest" in options.runs:
                show(f"{root.name}: forest", [100 * forest_mean_iou(case.dataset)])
            if "blocks" in options.runs:
                blocks(case)
            if "time" in options.runs:
                time_ratios(case)
            if "memory" in options.runs:
                memory(case, options.side, options.features)


if __name__ == "__main__":
    main()
