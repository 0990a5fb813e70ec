"""Filling in each training image of a set from its own strokes, beside a random forest.

Each SET has a folder scribbles/. Every second image, from the first, is in the tuning half.
"""

import argparse
from pathlib import Path

import numpy as np
from filter_forest import TREES, features
from sklearn.ensemble import RandomForestClassifier

import ahnseg
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.imaging.classes import VOID
from ahnseg.reporting.terminal import aligned


def filled(photo: np.ndarray, strokes: np.ndarray) -> list[np.ndarray]:
    """By the forest, our unaries and ahnseg. All three keep the painted pixels."""
    painted, present = strokes != VOID, np.setdiff1d(strokes, [VOID])
    if len(present) == 1:
        return [np.full_like(strokes, present[0])] * 3
    inputs, forest = features(photo), RandomForestClassifier(TREES, random_state=0)
    guessed = forest.fit(inputs[painted.ravel()], strokes[painted]).predict(inputs)
    result = ahnseg.segment_scribbles(photo, strokes)
    by_forest = np.where(painted, strokes, guessed.reshape(strokes.shape))
    return [by_forest, present[result.solved.unary_numbers], result.labels]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path, metavar="SET")
    rows = [["Mean IoU: all, then the other half", *["forest", "unaries", "ahnseg"] * 2]]
    for root in parser.parse_args().sets:
        dataset = ahnseg.open_dataset("folder", root)
        whole = {sample.image: sample for sample in dataset.samples}
        counts = []
        for sample in ahnseg.open_dataset("folder", root, scribbles=root / "scribbles").samples:
            truth = whole[sample.image].load(dataset.classes)[1]
            answers = filled(*sample.load(dataset.classes))
            counts.append([confusion_matrix(truth, each, len(dataset.classes)) for each in answers])
        totals = [*np.sum(counts, axis=0), *np.sum(counts[1::2], axis=0)]
        rows.append([root.name, *(f"{100 * Accuracy(total).mean_iou:.1f}" for total in totals)])
    print(aligned(rows))


if __name__ == "__main__":
    main()
