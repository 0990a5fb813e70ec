"""How far one correcting stroke spreads, on a data set's photos and a net's scores.

The stroke is made by machine: a short line through the middle of a photo's largest wrong region.
Every second photo, from the first, is in the tuning half. SET/scores is as for Pascal VOC.
"""

import argparse
from dataclasses import asdict
from pathlib import Path

import numpy as np
from refining_sets import HINTS
from scipy import ndimage

import ahnseg
from ahnseg.evaluation.imported import pair_with_scores
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.parts import connected_parts

LEAST_REGION, HALF_LENGTH = 2000, 30


def largest_wrong_region(labels: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Of one true class."""
    parts = connected_parts(np.where(labels == truth, VOID, truth))
    region = np.zeros(truth.shape, np.bool_)
    if len(parts):
        region.ravel()[parts.pixels[parts.ids == parts.sums().argmax()]] = True
    return region


def stroke_in(region: np.ndarray) -> np.ndarray:
    """Three pixels wide, and across or down, whichever is longer."""
    depth = ndimage.distance_transform_edt(np.pad(region, 1))[1:-1, 1:-1]
    row, column = np.unravel_index(depth.argmax(), depth.shape)
    down, across = np.abs(np.indices(depth.shape) - np.reshape([row, column], (2, 1, 1)))
    lines = (down <= 1) & (across <= HALF_LENGTH), (across <= 1) & (down <= HALF_LENGTH)
    return max((line & (depth > depth.max() / 2) for line in lines), key=np.count_nonzero)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set", type=Path)
    root = parser.parse_args().set
    paired = pair_with_scores(
        ahnseg.open_dataset("folder", root), ("all",), root / "scores", HINTS, None
    )
    for title, samples in (("tuning", paired.samples[::2]), ("other", paired.samples[1::2])):
        shares = []
        for sample in samples:
            assert sample.scores
            photo = sample.image.path
            scores = sample.scores.path
            truth = paired.reader.load(sample)[1]
            before = ahnseg.refine(photo, scores, **asdict(HINTS)).labels
            region = largest_wrong_region(before, truth)
            if region.sum() < LEAST_REGION:
                continue
            brush = stroke_in(region)
            strokes = np.where(brush, truth, VOID)
            after = ahnseg.segment_scribbles(photo, strokes, scores=scores, **asdict(HINTS)).labels
            counted = brush, region & (after == truth), (before == truth) & (after != truth)
            shares.append([100 * each.sum() / region.sum() for each in counted])
        painted, mended, spoiled = np.mean(shares, axis=0)
        print(
            f"{title} half, {len(shares)} photos, in percent of the wrong region: painted "
            f"{painted:.1f}, mended {mended:.1f}; right pixels made wrong {spoiled:.1f}"
        )


if __name__ == "__main__":
    main()
