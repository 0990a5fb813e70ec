"""Summarise a batch of measurements: each class's mean share, and its objects' sizes."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from ahnseg.analysis.areas import LEVEL
from ahnseg.analysis.tables import Row

PERCENTILES = (5, 25, 50, 75, 95)
SUMMARY_COLUMNS = (
    *("class", "images", "mean_share", "share_low", "share_high", "objects", "unit"),
    *(f"size_p{each}" for each in PERCENTILES),
)


def summarise(rows: Sequence[Row], sizes: Mapping[tuple[str, str], np.ndarray]) -> Iterator[Row]:
    """Yield a row for each class and unit, from the classes' rows and the objects' `sizes`.

    Each image counts once, whatever its size and its regions. The interval is Student's.
    """
    names = list(dict.fromkeys(row["class"] for row in rows))
    for unit in dict.fromkeys(row["unit"] for row in rows):
        by_image: dict[str, np.ndarray] = {}
        counts = dict.fromkeys(names, 0)
        for row in (row for row in rows if row["unit"] == unit):
            own = by_image.setdefault(row["image"], np.zeros(len(names)))
            own[names.index(row["class"])] += row["size"]
            counts[row["class"]] += row["objects"]
        shares = np.array([own / own.sum() for own in by_image.values() if own.any()])
        for name, of_class in zip(names, shares.T, strict=False):
            measured = sizes.get((name, unit), ())
            quantiles = np.percentile(measured, PERCENTILES).tolist() if len(measured) else []
            cells = [name, len(shares), *_mean_with_interval(of_class), counts[name], unit]
            yield dict.fromkeys(SUMMARY_COLUMNS) | dict(
                zip(SUMMARY_COLUMNS, cells + quantiles, strict=False)
            )


def _mean_with_interval(shares: np.ndarray) -> tuple[float, float | None, float | None]:
    mean, count = float(shares.mean()), len(shares)
    if count < 2:
        return mean, None, None
    reach = float(stdtrit(count - 1, (1 + LEVEL) / 2) * shares.std(ddof=1) / count**0.5)
    return mean, max(mean - reach, 0), min(mean + reach, 1)
