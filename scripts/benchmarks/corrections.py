"""What one correcting stroke does: a short line through a photo's largest wrong region."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

import ahnseg
from ahnseg.image.classes import VOID
from ahnseg.image.connected import connected_parts, depth_within
from common.bench import Bench
from common.net_scores import HINTS, voc
from common.scoring import mean_iou
from common.table import Table

_LEAST_REGION, _HALF_LENGTH = 2000, 30


def run(bench: Bench) -> Iterator[Table]:
    yield _of_models(bench)
    yield _of_a_net(bench)


def _of_models(bench: Bench) -> Table:
    table = Table("Mean IoU")
    for dataset in bench.sets("fields"):
        model, before, after = ahnseg.load_model(bench.model(dataset)), [], []
        for sample in dataset.split("test"):
            photo, truth = sample.load(dataset.classes)
            labels = ahnseg.segment(photo, model).numbers
            before.append((truth, labels))
            if (region := _largest_wrong_region(labels, truth)).any():
                strokes = np.where(_stroke_in(region), truth, VOID)
                result = ahnseg.segment_scribbles(photo, strokes, model=model, ignore_index=VOID)
                labels = result.numbers
            after.append((truth, labels))
        table.add("A model", dataset.root.name, mean_iou(dataset, before))
        table.add("With one stroke", dataset.root.name, mean_iou(dataset, after))
    return table.with_means()


def _of_a_net(bench: Bench) -> Table:
    """Every second photo, from the first, helped to choose the defaults, and is left out."""
    table, paired = Table("Percent of the wrong region's area"), voc(bench)
    for sample in paired.samples[1::2]:
        assert sample.scores
        photo, scores, truth = sample.image.path, sample.scores.path, paired.reader.load(sample)[1]
        before = ahnseg.refine(photo, scores, **asdict(HINTS)).labels
        region = _largest_wrong_region(before, truth)
        if region.sum() < bench.sized(_LEAST_REGION, 1):
            continue
        brush = _stroke_in(region)
        strokes = np.where(brush, truth, VOID)
        after = ahnseg.segment_scribbles(photo, strokes, scores=scores, **asdict(HINTS)).labels
        counted = {
            "Painted": brush,
            "Mended": region & (after == truth),
            "Right pixels made wrong": (before == truth) & (after != truth),
        }
        for column, pixels in counted.items():
            table.add("VOC", column, 100 * pixels.sum() / region.sum())
    return table


def _largest_wrong_region(labels: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Of one true class."""
    parts = connected_parts(np.where(labels == truth, VOID, truth))
    region = np.zeros(truth.shape, np.bool_)
    if len(parts):
        region.ravel()[parts.pixels[parts.ids == parts.sums().argmax()]] = True
    return region


def _stroke_in(region: np.ndarray) -> np.ndarray:
    """Three pixels wide, and across or down, whichever is longer."""
    depth = depth_within(region)
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    down, across = np.abs(np.indices(depth.shape) - np.reshape([row, column], (2, 1, 1)))
    lines = (down <= 1) & (across <= _HALF_LENGTH), (across <= 1) & (down <= _HALF_LENGTH)
    return max((line & (depth > depth.max() / 2) for line in lines), key=np.count_nonzero)
