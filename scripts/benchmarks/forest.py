"""Sandstone, whose classes are grey levels: accuracy and CPU time beside a random forest."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import ahnseg
from ahnseg.datasets.dataset import Dataset, Sample
from common.bench import Bench
from common.scoring import mean_iou
from common.table import Table
from rivals.filter_forest import fit_forest

Labeller = Callable[[Sample], np.ndarray]


def run(bench: Bench) -> Iterator[Table]:
    dataset, table = (
        ahnseg.open_dataset("folder", bench.matching("sandstone")[0]),
        Table("Sandstone"),
    )
    systems: dict[str, Callable[[Dataset, int], Labeller]] = {
        "ahnseg": partial(_fit_model, quick=bench.tiny),
        "With `--quick`": partial(_fit_model, quick=True),
        "A random forest": fit_forest,
    }
    _measure(dataset, systems["ahnseg"], 0)  # so that compiling and importing are not counted
    for seed in bench.seeds:
        for name, fit in systems.items():
            table.add_row(name, _measure(dataset, fit, seed))
    yield table


def _fit_model(dataset: Dataset, seed: int, quick: bool) -> Labeller:
    model = ahnseg.train(dataset, seed=seed, quick=quick)
    return lambda sample: ahnseg.segment(sample.image.path, model).labels


def _measure(
    dataset: Dataset, fit: Callable[[Dataset, int], Labeller], seed: int
) -> dict[str, float]:
    samples = dataset.split("test")
    truths = [sample.load(dataset.classes)[1] for sample in samples]
    started = time.process_time()
    label = fit(dataset, seed)
    trained = time.process_time()
    found = [label(sample).reshape(t.shape) for sample, t in zip(samples, truths, strict=True)]
    seconds, megapixels = time.process_time() - trained, sum(t.size for t in truths) / 1e6
    return {
        "Mean IoU": mean_iou(dataset, zip(truths, found, strict=True)),
        "CPU-seconds to train": trained - started,
        "To label a megapixel": seconds / megapixels,
    }
