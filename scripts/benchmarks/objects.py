"""How well objects are told apart and counted, beside `measure --split` and Otsu's threshold."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import ahnseg
from ahnseg.analysis.counts import ObjectCounts, count_matches
from ahnseg.datasets.dataset import Dataset
from ahnseg.datasets.particles import picture_particles, pile_particles
from common.bench import Bench
from common.table import Table
from rivals import otsu_watershed

Finder = Callable[[np.ndarray], np.ndarray]


def run(bench: Bench) -> Iterator[Table]:
    titles = "F1 at IoU 0.5", "F1 at IoU 0.75", "Median count error, in percent"
    tables = [Table(title) for title in titles]

    def add(row: str, column: str, counts: ObjectCounts) -> None:
        figures = (
            counts.f1("matched_50"),
            counts.f1("matched_75"),
            100 * (counts.count_error(1) or 0),
        )
        for table, figure in zip(tables, figures, strict=True):
            table.add(row, column, figure)

    for dataset in bench.sets("objects"):
        name = dataset.root.name
        plain = ahnseg.open_dataset("folder", dataset.root, instances=False)
        for seed in bench.seeds:
            find = partial(_with_model, bench.model(dataset, seed))
            add("ahnseg", name, _count(dataset, "test", find))
            find = partial(_by_splitting, bench.model(plain, seed, "classes"), dataset)
            add("Classes, then `measure --split`", name, _count(dataset, "test", find))
        rivals = [partial(otsu_watershed.find_objects, settings=s) for s in otsu_watershed.CHOICES]
        best = max(rivals, key=lambda each: _count(dataset, "train", each).f1("matched_50"))
        add("Otsu and a watershed", name, _count(dataset, "test", best))
    yield from tables
    yield _balls(bench)


def _with_model(model: Path, rgb: np.ndarray) -> np.ndarray:
    return np.asarray(ahnseg.segment(rgb, model).objects)


def _by_splitting(model: Path, dataset: Dataset, rgb: np.ndarray) -> np.ndarray:
    result, name = ahnseg.segment(rgb, model), dataset.classes.names[1]
    return ahnseg.measure(result, split=True, only=name, min_size="10px").object_numbers


def _count(dataset: Dataset, split: str, find: Finder) -> ObjectCounts:
    counts = []
    for sample in dataset.split(split):
        image = sample.decoded()
        counts.append(_match(np.asarray(sample.objects(image)), find(image.guide)))
    return ObjectCounts(np.array(counts))


def _match(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    return count_matches(truth, truth > 0, found, found > 0, 2)


def _balls(bench: Bench) -> Table:
    """Train on one made-up volume of touching balls, and count those of another."""
    table, side = Table("Touching balls"), bench.sized(80, 32)
    for seed in bench.seeds:
        random = np.random.default_rng(seed)
        taught, truth = (pile_particles(random, (side,) * 3, side**3 // 4000, 6) for _ in range(2))
        segmenter = ahnseg.Segmenter(axes="ZYX", seed=seed, quick=bench.tiny)
        segmenter.fit(picture_particles(random, taught), instances=taught)
        found = np.asarray(segmenter.predict_objects(picture_particles(random, truth)))
        true, count, matched, *_ = _match(truth, found)[1]
        figures = {"Balls": true, "Percent found": 100 * matched / true, "Others": count - matched}
        table.add_row("ahnseg", figures)
    return table
