"""Cutting one object out of a photo from strokes, beside CRFs on the same unaries and GrabCut.

FOLDER has images/, truth/, strokes-1/ and strokes-2/. Its maps hold 1 for the object and 2 for the
background. Every second photo, from the first, is in the tuning half, which chooses each CRF's
settings as it chose ours. `time` needs an idle machine.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import cv2
import numpy as np
from dense_crf import DenseCrf
from PIL import Image
from threadpoolctl import threadpool_limits

import ahnseg
from ahnseg.imaging.photos import read_photo
from ahnseg.imaging.scaling import resize_nearest, resize_photo
from ahnseg.pipeline.solving import solve_picture
from ahnseg.reporting.terminal import aligned

OBJECT, BACKGROUND, UNCERTAIN = 1, 2, 255
STROKES = ("strokes-1", "strokes-2")
# From ahnseg's own result, to where the object is.
System = Callable[[ahnseg.Segmentation], np.ndarray]


def with_structure(
    structure: str, weights: dict[str, float], result: ahnseg.Segmentation
) -> np.ndarray:
    """With the same unaries and regions."""
    own = result.whole.prepared
    config = replace(own.config, structure=structure)
    other = replace(own, config=config, weights=replace(own.weights, **weights))
    return other.label_map(solve_picture(other.network(), config).labels) == 0


def with_dense_crf(crf: DenseCrf, result: ahnseg.Segmentation) -> np.ndarray:
    evidence = result.whole.prepared.evidence
    return crf.labels(evidence.image.guide, evidence.pixel_scores) == 0


def grabcut(photo: np.ndarray, strokes: np.ndarray) -> np.ndarray:
    """Five rounds. Unpainted pixels start as probable background, as in OpenCV's own sample."""
    choices = [strokes == OBJECT, strokes == BACKGROUND]
    mask = np.select(choices, [cv2.GC_FGD, cv2.GC_BGD], cv2.GC_PR_BGD).astype(np.uint8)
    cv2.setRNGSeed(0)
    no_box, background, foreground = (0, 0, 0, 0), np.zeros((1, 65)), np.zeros((1, 65))
    cv2.grabCut(photo, mask, no_box, background, foreground, 5, cv2.GC_INIT_WITH_MASK)
    return np.isin(mask, (cv2.GC_FGD, cv2.GC_PR_FGD))


PIXEL_CRFS: dict[str, System] = {
    f"pixel CRF, pairwise {pairwise}, contrast {contrast}": partial(
        with_structure, "pixel-crf", {"pairwise": pairwise, "contrast": contrast}
    )
    for pairwise, contrast in product((0.2, 2), (16, 32, 48, 64, 96, 160))
}
DENSE_CRFS: dict[str, System] = {
    f"dense CRF, weight {weight}, reach {reach}, colour {colour}": partial(
        with_dense_crf, DenseCrf(weight, reach, colour, smoothing=6, smoothing_reach=3)
    )
    for weight, reach, colour in product((10, 24, 50), (12, 25, 60), (10, 20))
}
LAYERS: dict[str, System] = {
    "unaries": lambda result: result.solved.unary_numbers == 0,
    "+ pixel edges": partial(with_structure, "pixel-crf", {}),
    "+ superpixels": partial(with_structure, "two-layer", {"colour_cell": 0}),
    "+ colour cells": partial(with_structure, "two-layer", {}),
    "+ super-segments: ahnseg": lambda result: result.labels == OBJECT,
}


def read_map(folder: Path, kind: str, photo: Path) -> np.ndarray:
    return np.array(Image.open(folder / kind / f"{photo.stem}.png"))


def mean_ious(
    folder: Path, photos: list[Path], systems: dict[str, System]
) -> dict[str, np.ndarray]:
    """In percent, for each set of strokes."""
    totals = {name: np.zeros(len(STROKES)) for name in ("OpenCV's GrabCut", *systems)}
    for path, (column, kind) in product(photos, enumerate(STROKES)):
        photo, strokes = read_photo(path), read_map(folder, kind, path)
        truth, result = read_map(folder, "truth", path), ahnseg.segment_scribbles(photo, strokes)
        answers = [grabcut(photo, strokes), *(system(result) for system in systems.values())]
        for total, answer in zip(totals.values(), answers, strict=True):
            found, true = answer[truth != UNCERTAIN], truth[truth != UNCERTAIN] == OBJECT
            total[column] += 100 * (found & true).sum() / (found | true).sum() / len(photos)
    return totals


def accuracy(folder: Path, photos: list[Path]) -> None:
    rivals = PIXEL_CRFS | DENSE_CRFS
    tuning = mean_ious(folder, photos[::2], rivals | LAYERS)
    print(aligned([[name, *(f"{iou:.1f}" for iou in tuning[name])] for name in rivals]), flush=True)
    best = [max(each, key=lambda name: tuning[name].sum()) for each in (PIXEL_CRFS, DENSE_CRFS)]
    other = mean_ious(folder, photos[1::2], {name: rivals[name] for name in best} | LAYERS)
    rows = [[name, *(f"{iou:.1f}" for iou in (*tuning[name], *other[name]))] for name in other]
    print(aligned([["Object IoU: tuning half, then the other", *STROKES, *STROKES], *rows]))


def cpu_time(folder: Path, photos: list[Path]) -> None:
    """The two take turns on each photo, at 640×480. The first photo only warms them up."""
    seconds = []
    for path in photos:
        photo = read_photo(path)
        shape = (480, 640) if photo.shape[0] < photo.shape[1] else (640, 480)
        given = (
            resize_photo(photo, shape),
            resize_nearest(read_map(folder, STROKES[0], path), shape),
        )
        times = [time.process_time()]
        for system in (grabcut, ahnseg.segment_scribbles):
            system(*given)
            times.append(time.process_time())
        seconds.append(np.diff(times))
    theirs, ours = np.mean(seconds[1:], axis=0)
    print(f"CPU-seconds: GrabCut {theirs:.2f}, ahnseg {ours:.2f}; ratio {ours / theirs:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=("accuracy", "time"))
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    cv2.setNumThreads(1)
    measure = accuracy if given.measure == "accuracy" else cpu_time
    measure(given.folder, sorted((given.folder / "images").iterdir()))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
