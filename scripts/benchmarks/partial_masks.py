"""Training on masks that label only a part of each image."""

import shutil
from collections.abc import Iterator

import numpy as np
from PIL import Image

import ahnseg
from ahnseg.datasets.dataset import Dataset
from ahnseg.image.classes import VOID
from common.bench import Bench
from common.scoring import evaluated
from common.table import Table

_PERCENTS, _BLOCKS_ACROSS = (19, 21), 10


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Mean IoU")
    for dataset in bench.sets("fields"):
        for percent in _PERCENTS:
            partial = _partly_labelled(bench, dataset, percent)
            for seed in bench.seeds:
                score = evaluated(dataset, bench.model(partial, seed))["ahnseg"]
                table.add(f"{percent}% labelled", dataset.root.name, score)
    yield table.with_means()


def _partly_labelled(bench: Bench, dataset: Dataset, percent: int) -> Dataset:
    """Copy the set, and keep so many of each training mask's hundred blocks."""
    copy = bench.scratch / f"{dataset.root.name}-{percent}"
    shutil.copytree(dataset.root, copy)
    random = np.random.default_rng(0)
    for sample in ahnseg.open_dataset("folder", copy).split("train"):
        truth = sample.load(dataset.classes)[1]
        rows, columns = (np.arange(side) * _BLOCKS_ACROSS // side for side in truth.shape)
        is_kept = random.permutation(100)[rows[:, None] * _BLOCKS_ACROSS + columns] < percent
        Image.fromarray(np.where(is_kept, truth, VOID).astype(np.uint8)).save(sample.mask.path)
    return ahnseg.open_dataset("folder", copy)
