"""Whether strokes improve a model's results, or flood thin and scattered things.

Each SET has a folder scribbles/. A model learns from its first four training images. The other
training images get all their strokes. Each test image gets one line in its largest wrong region.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from benchmark_corrections import largest_wrong_region, stroke_in
from benchmark_fields import first_images

import ahnseg
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.imaging.classes import VOID
from ahnseg.reporting.terminal import aligned

LEARNED_FROM = 4


def before_and_after(
    model: ahnseg.Model, photo: np.ndarray, truth: np.ndarray, strokes: np.ndarray | None
) -> list[np.ndarray]:
    """Two confusion matrices. With no `strokes`, one line is drawn."""
    before = ahnseg.segment(photo, model=model).numbers
    if strokes is None:
        strokes = np.where(stroke_in(largest_wrong_region(before, truth)), truth, VOID)
    after = ahnseg.segment_scribbles(photo, strokes, model=model, ignore_index=VOID).numbers
    return [confusion_matrix(truth, labels, len(model.classes)) for labels in (before, after)]


def measure(root: Path, scratch: Path) -> list[float]:
    few = ahnseg.open_dataset("folder", first_images(root, LEARNED_FROM, scratch / "data"))
    model = ahnseg.train(few, cache=scratch / "stages")
    dataset = ahnseg.open_dataset("folder", root)
    whole = {sample.image: sample for sample in dataset.samples}
    painted = ahnseg.open_dataset("folder", root, scribbles=root / "scribbles")
    with_all = []
    for sample in painted.samples[LEARNED_FROM:]:
        photo, truth = whole[sample.image].load(dataset.classes)
        with_all.append(before_and_after(model, photo, truth, sample.load(dataset.classes)[1]))
    with_one = [
        before_and_after(model, *sample.load(dataset.classes), None)
        for sample in dataset.split("test")
    ]
    totals = [*np.sum(with_all, axis=0), *np.sum(with_one, axis=0)]
    return [100 * Accuracy(total).mean_iou for total in totals]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path, metavar="SET")
    rows = [["Mean IoU", "training images", "with all strokes", "test images", "with one line"]]
    for root in parser.parse_args().sets:
        with tempfile.TemporaryDirectory() as scratch:
            rows.append([root.name, *(f"{figure:.1f}" for figure in measure(root, Path(scratch)))])
    print(aligned(rows))


if __name__ == "__main__":
    main()
