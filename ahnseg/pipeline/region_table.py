"""What became of each of the user's regions."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.image import Image
from ahnseg.imaging.regions import class_counts
from ahnseg.pipeline.solved import Whole, Windowed

REGION_COLUMNS = ("image", "file", "region", "name", "class", "share", "unary_share", "pixels")


def region_rows(
    image: Image, solved: Whole | Windowed, classes: ClassTable
) -> Iterator[dict[str, Any]]:
    """A region that covers no pixel with data has no row."""
    for regions in image.regions:
        counts, unary_counts = (
            class_counts(regions.numbers, len(regions.keys), labels, len(classes))[1:]
            for labels in (solved.numbers, solved.unary_numbers)
        )
        for number in np.flatnonzero(counts.any(axis=1)).tolist():
            label, pixels = counts[number].argmax(), int(counts[number].sum())
            yield {
                "image": image.name,
                "file": regions.file,
                "region": regions.keys[number],
                "name": regions.names[number] if regions.names else None,
                "class": classes.names[label],
                "share": int(counts[number, label]) / pixels,
                "unary_share": int(unary_counts[number, label]) / pixels,
                "pixels": pixels,
            }
