"""Training on a few images from each field, and how far the probabilities can be trusted."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

from ahnseg.datasets.dataset import Dataset
from ahnseg.image.classes import VOID
from common.bench import Bench, with_strokes
from common.racing import Command, race
from common.scoring import evaluated
from common.table import Table
from rivals.filter_forest import forest_mean_iou

_BINS = 15


def run(bench: Bench) -> Iterator[Table]:
    accuracy, calibration = Table("Mean IoU"), Table("Points")
    for dataset in bench.sets("fields"):
        name, one_image = dataset.root.name, bench.first_images(dataset, 1)
        for seed in bench.seeds:
            accuracy.add_column(name, evaluated(dataset, bench.model(dataset, seed)))
            others = {
                "With `--quick`": bench.model(dataset, seed, quick=True),
                "From strokes": bench.model(with_strokes(dataset), seed, "strokes"),
                "From the first image": bench.model(one_image, seed),
            }
            for row, model in others.items():
                accuracy.add(row, name, evaluated(dataset, model)["ahnseg"])
        accuracy.add("A random forest", name, forest_mean_iou(dataset))
        accuracy.add(
            "ahnseg's best seed, less its worst", name, np.ptp(accuracy.rows["ahnseg"][name])
        )
        model = bench.model(dataset, bench.seeds[0])
        calibration.add_column(name, _calibration(dataset, model, bench.scratch / name))
    yield accuracy.with_means()
    yield calibration


def _calibration(dataset: Dataset, model: Path, folder: Path) -> dict[str, float]:
    samples = dataset.split("test")
    photos = [sample.image.path for sample in samples]
    race([Command(["segment", *photos, "--model", model, "--export=probabilities"])], folder)
    excess, pixels = np.zeros(_BINS), 0
    for sample in samples:
        bands = tifffile.imread(folder / f"0/{sample.image.path.stem}.probabilities.tif")
        truth = sample.load(dataset.classes)[1]
        known = bands[:, truth != VOID]
        confidence, is_right = known.max(axis=0), known.argmax(axis=0) == truth[truth != VOID]
        bins = np.minimum((_BINS * confidence).astype(int), _BINS - 1)
        excess += np.bincount(bins, confidence - is_right, _BINS)
        pixels += len(bins)
    return {
        "Calibration error": 100 * np.abs(excess).sum() / pixels,
        "Confidence, less accuracy": 100 * excess.sum() / pixels,
    }
