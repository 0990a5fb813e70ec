"""Filling in training images from their own strokes, beside a random forest.

Every second image, from the first, helped to choose the defaults. Only the others are scored.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

import ahnseg
from ahnseg.image.classes import VOID
from common.bench import Bench, with_strokes
from common.scoring import mean_iou
from common.table import Table
from rivals.filter_forest import filled_by_forest

_SYSTEMS = ("ahnseg", "Its unaries alone", "A random forest")


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Mean IoU")
    for dataset in bench.sets("fields"):
        whole, scored = {sample.image: sample for sample in dataset.samples}, defaultdict(list)
        for sample in with_strokes(dataset).samples[1::2]:
            truth = whole[sample.image].load(dataset.classes)[1]
            answers = _filled(*sample.load(dataset.classes))
            for system, labels in zip(_SYSTEMS, answers, strict=True):
                scored[system].append((truth, labels))
        for system, pairs in scored.items():
            table.add(system, dataset.root.name, mean_iou(dataset, pairs))
    yield table.with_means()


def _filled(photo: np.ndarray, strokes: np.ndarray) -> list[np.ndarray]:
    present = np.setdiff1d(strokes, [VOID])
    if len(present) == 1:
        return [np.full_like(strokes, present[0])] * len(_SYSTEMS)
    result = ahnseg.segment_scribbles(photo, strokes)
    return [result.labels, present[result.unary_numbers], filled_by_forest(photo, strokes)]
