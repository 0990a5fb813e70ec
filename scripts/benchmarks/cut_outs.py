"""Cutting one object out of a photo from strokes, beside CRFs on the same unaries and GrabCut.

Every second photo, from the first, chooses each CRF's settings, as it chose ours. Only the others
are scored.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from PIL import Image

import ahnseg
from ahnseg.image.load import read_rgb
from common.bench import Bench
from common.scoring import solved_as
from common.table import Table
from rivals.dense_crf import DenseCrf
from rivals.grabcut import grabcut

OBJECT, _BACKGROUND, _UNCERTAIN = 1, 2, 255
STROKES = ("strokes-1", "strokes-2")
# From ahnseg's own result, to where the object is.
System = Callable[[ahnseg.Segmentation], np.ndarray]


def run(bench: Bench) -> Iterator[Table]:
    table, photos = Table("The object's IoU"), bench.matching("scribbles/images/*")
    pixel_crfs: list[System] = [
        partial(_with_structure, "pixel-crf", {"pairwise": pairwise, "contrast": contrast})
        for pairwise, contrast in product((0.2, 2), (16, 32, 48, 64, 96, 160))
    ]
    dense_crfs: list[System] = [
        partial(_with_dense_crf, DenseCrf(weight, reach, colour, smoothing=6, smoothing_reach=3))
        for weight, reach, colour in product((10, 24, 50), (12, 25, 60), (10, 20))
    ]
    totals = dict.fromkeys(pixel_crfs + dense_crfs, 0.0)
    for path, kind in product(photos[::2], STROKES):
        result = ahnseg.segment_scribbles(read_rgb(path), map_for(path, kind))
        for system in totals:
            totals[system] += iou(path, system(result))
    systems: dict[str, System] = {
        "Without colour cells or super-segments": partial(
            _with_structure, "two-layer", {"colour_cell": 0}
        ),
        "Its unaries alone": lambda result: result.unary_numbers == 0,
        "The best of 12 pixel CRFs": max(pixel_crfs, key=totals.__getitem__),
        "The best of 18 dense CRFs": max(dense_crfs, key=totals.__getitem__),
    }
    for path, kind in product(photos[1::2], STROKES):
        photo, strokes = read_rgb(path), map_for(path, kind)
        started = time.process_time()
        result = ahnseg.segment_scribbles(photo, strokes)
        between = time.process_time()
        theirs = grabcut(photo, strokes == OBJECT, strokes == _BACKGROUND)
        ours_took, theirs_took = between - started, time.process_time() - between
        table.add_row("ahnseg", {kind: iou(path, result.labels == OBJECT), "CPU-s": ours_took})
        table.add_column(kind, {row: iou(path, each(result)) for row, each in systems.items()})
        table.add_row("OpenCV's GrabCut", {kind: iou(path, theirs), "CPU-s": theirs_took})
    yield table


def _with_structure(
    structure: str, weights: dict[str, float], result: ahnseg.Segmentation
) -> np.ndarray:
    ahn = result.whole
    return solved_as(ahn, structure, replace(ahn.weights, **weights)) == 0


def _with_dense_crf(crf: DenseCrf, result: ahnseg.Segmentation) -> np.ndarray:
    evidence = result.whole.evidence
    return crf.labels(evidence.image.guide, evidence.pixel_scores) == 0


def map_for(photo: Path, kind: str) -> np.ndarray:
    return np.array(Image.open(photo.parent.parent / kind / f"{photo.stem}.png"))


def iou(photo: Path, is_object: np.ndarray) -> float:
    truth = map_for(photo, "truth")
    found, true = is_object[truth != _UNCERTAIN], truth[truth != _UNCERTAIN] == OBJECT
    return float(100 * (found & true).sum() / (found | true).sum())
