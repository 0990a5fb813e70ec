"""Estimate each class's true area, from a map and a sample of reference points.

The estimate is the stratified one, with the map's classes for strata. Its usual interval, of 1.96
standard errors, misses a rare class far more often than 1 time in 20. So each stratum gets a
Jeffreys interval, and their distances from the estimate are added as squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from ahnseg.image.calibration import PIXELS, calibrate
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import label_counts
from ahnseg.pipeline.result import Segmentation

LEVEL = 0.95
ASSUMPTION = (
    "This holds if the points' classes are right, and the points were drawn at random or on a "
    "regular grid: over the whole area, or within each class of this very map. It does not hold "
    "for points that were picked by eye, drawn by their true class, or used in training."
)


@dataclass(frozen=True)
class MappedAreas:
    """Each class's `pixels` and `sizes` in one map.

    Its `points` are three rows: their true classes, and those after and before inference.
    """

    pixels: np.ndarray
    sizes: np.ndarray
    unit: str
    points: np.ndarray

    @classmethod
    def of(cls, result: Segmentation, truth: np.ndarray) -> "MappedAreas":
        calibration, numbers = calibrate(result.image.grid), result.numbers
        where = np.nonzero(truth != VOID)
        points = np.array([each[where] for each in (truth, numbers, result.unary_numbers)])
        pixels, sizes = label_counts(numbers)[:VOID], calibration.class_sizes(numbers)[:VOID]
        return cls(pixels, sizes, calibration.unit, points)


@dataclass(frozen=True)
class CorrectedAreas:
    """Each class's estimated area. The true one lies from `low` to `high`, at the LEVEL."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray


def estimate_areas(confusion: np.ndarray, mapped: np.ndarray) -> CorrectedAreas:
    """Estimate each class's true area, with its interval.

    `confusion` counts the points, with true classes as rows. `mapped` is each class's area on the
    map.
    """
    points = confusion.sum(axis=0)
    sampled, unsampled = mapped * (points > 0), mapped * (points == 0)
    shares = confusion / np.maximum(points, 1)
    hits, misses = confusion + 0.5, points - confusion + 0.5
    least = np.where(confusion > 0, betaincinv(hits, misses, (1 - LEVEL) / 2), 0)
    most = np.where(confusion < points, betaincinv(hits, misses, (1 + LEVEL) / 2), shares)
    known = shares @ sampled
    below = np.linalg.norm((shares - least) * sampled, axis=1)
    above = np.linalg.norm((most - shares) * sampled, axis=1)
    # Where no point fell, the map is the best guess, but the ground could be anything.
    high = np.minimum(known + above + unsampled.sum(), mapped.sum())
    return CorrectedAreas(known + unsampled, np.maximum(known - below, 0), high)


def point_weights(mapped_as: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    """Give each point the area that it stands for: an equal part of the class that it lies on.

    The weights are scaled to a mean of 1.
    """
    weights = mapped[mapped_as] / np.bincount(mapped_as)[mapped_as]
    return np.asarray(weights / weights.mean() if len(weights) else weights)


def weigh_confusions(maps: Sequence[MappedAreas], classes: int) -> np.ndarray:
    """Estimate the confusions of the whole area, after and before inference, from its points."""
    truth, *found = np.concatenate([each.points for each in maps], axis=1).astype(np.intp)
    weights = point_weights(found[0], mapped_sizes(maps)[0])
    counts = [np.bincount(truth * classes + own, weights, classes**2) for own in found]
    return np.reshape(counts, (2, classes, classes))


def mapped_sizes(maps: Sequence[MappedAreas]) -> tuple[np.ndarray, str]:
    """Return each class's area in all the maps, and its unit.

    If their units differ, it is pixels.
    """
    if len({each.unit for each in maps}) == 1:
        return np.sum([each.sizes for each in maps], axis=0), maps[0].unit
    return np.sum([each.pixels for each in maps], axis=0), PIXELS


def report_areas(
    confusion: np.ndarray, mapped: np.ndarray, unit: str, names: tuple[str, ...]
) -> dict[str, Any]:
    """Report the mapped and corrected areas, and their shares of the whole."""
    areas, points = estimate_areas(confusion, mapped[: len(names)]), confusion.sum(axis=0)
    return {
        "unit": unit,
        "points": int(points.sum()),
        "level": LEVEL,
        "assumes": ASSUMPTION,
        "per_class": {
            name: {
                "mapped": float(mapped[number]),
                "points": int(points[number]),
                "corrected": float(areas.estimate[number]),
                "low": float(areas.low[number]),
                "high": float(areas.high[number]),
                "mapped_share": float(mapped[number] / mapped.sum()),
                "share": float(areas.estimate[number] / mapped.sum()),
                "share_low": float(areas.low[number] / mapped.sum()),
                "share_high": float(areas.high[number] / mapped.sum()),
            }
            for number, name in enumerate(names)
        },
    }
