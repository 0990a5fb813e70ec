"""Volumes, beside a random forest and a model of flat images that goes slice by slice."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image

from ahnseg.datasets.dataset import Dataset
from ahnseg.image.classes import VOID
from common.bench import Bench
from common.racing import Command, race
from common.scoring import evaluated
from common.table import Table
from rivals.filter_forest import forest_mean_iou


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Mean IoU")
    for dataset in bench.sets("volumes"):
        name = dataset.root.name
        for seed in bench.seeds:
            table.add_column(name, evaluated(dataset, bench.model(dataset, seed)))
        pictures = _as_pictures(dataset, bench.scratch / name)
        table.add("Slice by slice, one seed", name, _flat_score(bench, pictures))
        if bench.release:
            table.add("The release, likewise", name, _flat_score(bench, pictures, bench.release))
        table.add("A random forest", name, forest_mean_iou(dataset))
    yield table


def _flat_score(bench: Bench, pictures: Path, release: Path | None = None) -> float:
    train = "train", "--root", pictures, "-o", "flat.npz", "-j1", *bench.sized([], ["--quick"])
    evaluate = "evaluate", "--root", pictures, "--model", "flat.npz", "-j1", "--json"
    race([Command(train, release)], bench.scratch)
    (finished,) = race([Command(evaluate, release)], bench.scratch)
    return float(100 * json.loads(finished.output)["mean_iou"])


def _as_pictures(dataset: Dataset, root: Path) -> Path:
    """Its labelled slices, in 8 bits. A dense training volume gives every second one."""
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


def _as_bytes(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        return values
    low, high = np.percentile(values, [0.5, 99.5])
    return np.asarray(np.rint(255 * np.clip((values - low) / (high - low), 0, 1)), np.uint8)
