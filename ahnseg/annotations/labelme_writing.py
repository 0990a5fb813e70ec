"""A label map as labelme's JSON."""

from typing import Any

import numpy as np

from ahnseg.annotations.outlines import Region, regions_of
from ahnseg.annotations.shapes import IGNORE, LABELME_BACKGROUND, is_background
from ahnseg.annotations.simplifying import outlined_regions
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.runtime.text import printable

_LABELME_VERSION = "5.0.1"
# labelme rounds down, so a point that is moved by so little stays in its pixel.
_NUDGE = 0.25
# The most pixels in the box of a region that is never simplified.
_SPECK = 4


def labelme_document(
    numbers: np.ndarray, classes: ClassTable, photo: str, simplify: float = 0
) -> dict[str, Any]:
    """labelme has no holes, but later shapes win. So what lies in a hole is drawn afterwards."""
    names = {VOID: IGNORE} | {
        label: LABELME_BACKGROUND if is_background(name) else printable(name)
        for label, name in enumerate(classes.names)
    }
    shapes = []
    simple = dict(outlined_regions(numbers, simplify)) if simplify else {}
    # A region in another's hole has the smaller box.
    for region in sorted(simple or regions_of(numbers), key=lambda region: -region.inside.size):
        if names[region.label] == LABELME_BACKGROUND and _touches_border(region, numbers.shape):
            continue
        # labelme fills an outline too. So a ring that runs between pixels leaves no gap beside its
        # neighbours, but would swell a speck.
        is_exact = not simplify or region.inside.size <= _SPECK
        points = _labelme_points(region.outermost_pixels() if is_exact else simple[region][0])
        fixed: dict[str, Any] = {"group_id": None, "shape_type": "polygon", "flags": {}}
        shapes.append({"label": names[region.label], "points": points} | fixed)
    return {
        "version": _LABELME_VERSION,
        "flags": {},
        "shapes": shapes,
        "imagePath": photo,
        "imageData": None,
        "imageHeight": numbers.shape[0],
        "imageWidth": numbers.shape[1],
    }


def _labelme_points(ring: np.ndarray) -> list[list[float]]:
    """labelme needs three points, and version 5 drops any repeat of the first on loading."""
    (x, y), *others = ring.tolist()
    points = [[x, y], *([x + _NUDGE, y] if point == [x, y] else point for point in others)]
    spare = [[x + _NUDGE, y], [x, y + _NUDGE]]
    return points + spare[len(others) :]


def _touches_border(region: Region, shape: tuple[int, ...]) -> bool:
    height, width = region.inside.shape
    margins = (
        region.top,
        region.left,
        shape[0] - region.top - height,
        shape[1] - region.left - width,
    )
    return min(margins) == 0
