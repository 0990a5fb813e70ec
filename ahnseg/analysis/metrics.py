"""Confusion matrices, and the accuracy, precision and IoU that come from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ahnseg.image.classes import VOID
from ahnseg.image.regions import Regions, class_counts
from ahnseg.io.lazy import row_blocks

OUTLINE_BAND = 4


def confusion_matrix(
    truth: np.ndarray, labels: np.ndarray, classes: int, columns: int | None = None
) -> np.ndarray:
    """Count the pixels for each pair of classes, with true classes as rows.

    VOID pixels are left out.

    `labels` are classes too, or else regions, of which there are `columns`.
    """
    columns = columns or classes
    counts = np.zeros(classes * columns, np.int64)
    for rows in row_blocks(truth):
        counted = truth[rows] != VOID
        slots = truth[rows][counted].astype(np.int64) * columns + labels[rows][counted]
        counts += np.bincount(slots, minlength=len(counts))
    return counts.reshape(classes, columns)


def count_by_region(
    regions: Regions, truth: np.ndarray, labels: np.ndarray, classes: int
) -> dict[str, np.ndarray]:
    """Count the labelled pixels of each named region, as (classes, 3): true, found and both."""
    counts = np.zeros((len(regions.keys) + 1, classes, 3), np.int64)
    for rows in row_blocks(truth) if regions.names else ():
        true, found = truth[rows], np.where(truth[rows] == VOID, VOID, labels[rows])
        for column, own in enumerate((true, found, np.where(true == found, true, VOID))):
            counts[..., column] += class_counts(
                regions.numbers[rows], len(counts) - 1, own, classes
            )
    return dict(zip(map(str, regions.names), counts[1:], strict=False))


def near_outlines(truth: np.ndarray) -> np.ndarray:
    """Keep `truth` within OUTLINE_BAND pixels of another label or of void, and void the rest."""
    side = 2 * OUTLINE_BAND + 1
    near = ndimage.maximum_filter(truth, side) != ndimage.minimum_filter(truth, side)
    return np.where(near, truth, np.uint8(VOID))


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The measures of accuracy of a confusion matrix, as fractions.

    A class with no true pixels is NaN, and is left out of the means.
    """

    confusion: np.ndarray

    @property
    def global_accuracy(self) -> float:
        return float(self.confusion.trace() / max(self.confusion.sum(), 1))

    @property
    def class_accuracy(self) -> np.ndarray:
        return self._hits_over(self.confusion.sum(axis=1))

    @property
    def class_iou(self) -> np.ndarray:
        counts = self.confusion
        return self._hits_over(counts.sum(axis=0) + counts.sum(axis=1) - counts.diagonal())

    @property
    def class_average(self) -> float:
        return float(np.nanmean(self.class_accuracy)) if self.confusion.any() else 0.0

    @property
    def mean_iou(self) -> float:
        return float(np.nanmean(self.class_iou)) if self.confusion.any() else 0.0

    @property
    def class_precision(self) -> np.ndarray:
        """Unlike the others, it is NaN for a class that is never predicted."""
        predicted = self.confusion.sum(axis=0)
        return self.confusion.diagonal() / np.where(predicted > 0, predicted, np.nan)

    @property
    def class_f1(self) -> np.ndarray:
        return 2 * self._hits_over(self.confusion.sum(axis=0) + self.confusion.sum(axis=1))

    @property
    def class_size_error(self) -> np.ndarray:
        """How much larger each class is predicted than it is, as a fraction of its true size."""
        true = self.confusion.sum(axis=1)
        return self.confusion.sum(axis=0) / np.where(true > 0, true, np.nan) - 1

    @property
    def kappa(self) -> float:
        """Cohen's. It is NaN if chance alone would get every pixel right."""
        shares = self.confusion / max(self.confusion.sum(), 1)
        by_chance = shares.sum(axis=0) @ shares.sum(axis=1)
        return float((shares.trace() - by_chance) / (1 - by_chance)) if by_chance < 1 else np.nan

    def figures(self, names: tuple[str, ...]) -> dict[str, Any]:
        by_class = {
            "accuracy": self.class_accuracy,
            "iou": self.class_iou,
            "precision": self.class_precision,
            "f1": self.class_f1,
            "size_error": self.class_size_error,
        }
        true, predicted = self.confusion.sum(axis=1), self.confusion.sum(axis=0)
        return {
            "global_accuracy": self.global_accuracy,
            "class_average": self.class_average,
            "mean_iou": self.mean_iou,
            "mean_f1": float(np.nanmean(self.class_f1)) if self.confusion.any() else 0.0,
            "kappa": _unless_nan(self.kappa),
            "per_class": {
                name: {"pixels": int(true[number]), "predicted_pixels": int(predicted[number])}
                | {key: _unless_nan(values[number]) for key, values in by_class.items()}
                for number, name in enumerate(names)
            },
        }

    def _hits_over(self, totals: np.ndarray) -> np.ndarray:
        present = self.confusion.any(axis=1)
        return np.where(present, self.confusion.diagonal() / np.where(present, totals, 1), np.nan)


def _unless_nan(figure: float) -> float | None:
    return None if np.isnan(figure) else float(figure)
