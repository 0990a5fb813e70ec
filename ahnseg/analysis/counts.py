"""Match found objects with true ones, and count the hits, merges and splits of each class."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ahnseg.image.classes import VOID
from ahnseg.image.instances import UNKNOWN, Overlaps, classes_of_objects, count_overlaps

COLUMNS = ("true", "found", "matched_50", "matched_75", "merges", "splits")
_IOUS = (0.5, 0.75)


def count_matches(
    truth: np.ndarray, true_labels: np.ndarray, found: np.ndarray, labels: np.ndarray, classes: int
) -> np.ndarray:
    """Compare two instance maps, each with its labels. Return (classes, COLUMNS) counts.

    Two objects match if they have one class, and their IoU is over the threshold. A merge is a
    found object that holds most of each of several true ones, and a split is the reverse. Only the
    pixels where the truth is known count, and objects that lie mostly elsewhere are left out.
    """
    true_classes, found_classes = (
        classes_of_objects(truth, true_labels),
        classes_of_objects(found, labels),
    )
    table = _known_overlaps(truth, found)
    true_sizes, found_sizes = table.sizes()
    of_true, of_found = true_classes[table.first], found_classes[table.second]
    are_alike = (of_true == of_found) & (of_true != VOID)
    ious = table.pixels / (true_sizes + found_sizes - table.pixels)
    columns = [
        true_classes[np.unique(table.first)],
        found_classes[np.unique(table.second)],
        *(of_true[are_alike & (ious > least)] for least in _IOUS),
        found_classes[_repeated(table.second[are_alike & (2 * table.pixels > true_sizes)])],
        true_classes[_repeated(table.first[are_alike & (2 * table.pixels > found_sizes)])],
    ]
    return np.column_stack([np.bincount(each, minlength=VOID + 1)[:classes] for each in columns])


def _known_overlaps(truth: np.ndarray, found: np.ndarray) -> Overlaps:
    """Count the overlaps where the truth is known. Objects that lie mostly elsewhere become 0."""
    if truth.ndim == 3 and not (has_labels := truth.max(axis=(1, 2)) > UNKNOWN).all():
        truth, found = truth[has_labels], found[has_labels]
    table = count_overlaps(truth, found)
    is_unknown = table.first == UNKNOWN
    left_out = table.second[is_unknown & (2 * table.pixels > table.sizes()[1])]
    second = np.where(np.isin(table.second, left_out), 0, table.second)
    return Overlaps(table.first, second, table.pixels).only(~is_unknown)


def _repeated(numbers: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.bincount(numbers) > 1)


@dataclass(frozen=True)
class ObjectCounts:
    """The (images, classes, COLUMNS) counts of some images."""

    counts: np.ndarray

    def f1(self, column: str, label: int | slice = slice(None)) -> float:
        """Compute F1 from a column of matches, over all the images: of one class, or of all."""
        own = self.counts[:, label]
        both = own[..., :2].sum()
        return float(2 * own[..., COLUMNS.index(column)].sum() / both) if both else 0.0

    def bias(self) -> float:
        """Find how many more objects were found than there are, as a share of those."""
        true, found = self.counts[..., :2].sum(axis=(0, 1))
        return float((found - true) / max(true, 1))

    def count_error(self, label: int) -> float | None:
        """Find the median error of an image's count, as a share of its true count."""
        true, found = self.counts[self.counts[:, label, 0] > 0, label, :2].T
        return float(np.median(np.abs(found - true) / true)) if len(true) else None

    def by_class(self, names: tuple[str, ...]) -> dict[str, dict[str, Any]]:
        """Give the figures of each class that has objects, for a report."""
        totals = self.counts.sum(axis=0)
        return {
            names[label]: {
                **dict(zip(COLUMNS, totals[label].tolist(), strict=True)),
                "f1_50": self.f1("matched_50", label),
                "f1_75": self.f1("matched_75", label),
                "median_count_error": self.count_error(label),
            }
            for label in np.flatnonzero(totals.any(axis=1)).tolist()
        }
