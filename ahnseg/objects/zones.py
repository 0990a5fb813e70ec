"""An object's depth and outline, as six zones that a classifier of pixels can learn."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ahnseg.image.classes import VOID
from ahnseg.image.image import Image
from ahnseg.image.instances import UNKNOWN
from ahnseg.io.lazy import widen

# From the outside in. A GAP lies between two objects, and a CONTACT is a rim that faces another.
OUTSIDE, GAP, CONTACT, RIM, MIDDLE, CORE = ZONES = range(6)
# The core begins at this share of an object's greatest depth.
_CORE_FROM = 0.55
# In pixels.
_BEYOND_RIM, _ZONE_BLUR, _BLUR = 0.6, 0.7, 1.0


def draw_zones(objects: np.ndarray, thickness: float, rim: float) -> np.ndarray:
    """Turn an instance map into zones, which are VOID where it is UNKNOWN.

    The `rim` and the `thickness` of any slices are in pixels. Neither the image's edge nor a slice
    with no labels is an outline, as an object may go on there.
    """
    steps, is_unknown = _steps(objects.ndim, thickness), objects == UNKNOWN
    goes_on = np.broadcast_to(is_unknown.all(axis=(-2, -1), keepdims=True), objects.shape)
    zones, objects_near = np.zeros(objects.shape, np.uint8), np.zeros(objects.shape, np.int32)
    margin = int(rim + _BEYOND_RIM) + 1
    for number, tight in enumerate(ndimage.find_objects(np.maximum(objects, 0)), 1):
        if not tight:
            continue
        box = widen(tight, margin, objects.shape)
        own = objects[box] == number
        depth = ndimage.distance_transform_edt(own | goes_on[box], steps)[own]
        outer = np.where(depth <= rim, RIM, MIDDLE)
        zones[box][own] = np.where(depth > _CORE_FROM * depth.max(), CORE, outer)
        # The next slice is near, however thick it is.
        distance = ndimage.distance_transform_edt(~own, np.minimum(steps, rim))
        objects_near[box] += distance <= rim + _BEYOND_RIM
    zones[(objects_near > 1) & (zones == OUTSIDE)] = GAP
    zones[(objects_near > 1) & (zones == RIM)] = CONTACT
    zones[is_unknown] = VOID
    return zones


def _steps(axes: int, thickness: float) -> np.ndarray:
    return np.array([thickness, 1.0, 1.0][-axes:])


@dataclass(frozen=True)
class Cues:
    """The maps that candidates are proposed from, and rated by.

    Attributes:
        inside: From 0 to 1, whether the pixel is of some object.
        depth: From 0 at an object's outline to 1 in its core.
        contact: From 0 to 1, whether two objects meet here.
        gradient: How steeply the image's colour changes.
        labels: Each pixel's class, or VOID if that has no objects.
        steps: A pixel's length along each axis.
    """

    inside: np.ndarray
    depth: np.ndarray
    contact: np.ndarray
    gradient: np.ndarray
    labels: np.ndarray
    steps: np.ndarray


def compute_cues(
    image: Image,
    zones: np.ndarray,
    labels: np.ndarray,
    classes: tuple[int, ...],
    gap_class: int | None,
) -> Cues:
    """Combine the zones' probabilities with labels, of which these `classes` have objects.

    The labels' smoothing fills thin gaps, which the zones open again. They may also find objects in
    the `gap_class`, but in no other.
    """
    shape = zones.shape[:-1]
    steps, by_zone = _steps(len(shape), image.grid.thickness), np.moveaxis(zones, -1, 0)

    def blur(values: np.ndarray, pixels: float) -> np.ndarray:
        return np.asarray(
            ndimage.gaussian_filter(values, pixels / steps, output=np.float32, truncate=3)
        )

    is_free = np.isin(labels, classes if gap_class is None else (*classes, gap_class)).reshape(
        shape
    )
    labels = np.where(np.isin(labels, classes), labels, np.uint8(VOID)).reshape(shape)
    by_class = blur(labels != VOID, _BLUR) * (1 - by_zone[GAP])
    squares = np.zeros(shape, np.float32)
    for channel in np.moveaxis(image.lab.reshape(*shape, -1), -1, 0):
        if np.ptp(channel) > 1:  # a grey image has one
            smooth = blur(channel, _BLUR)
            for axis, step in enumerate(steps):
                squares += ndimage.correlate1d(smooth, [-1 / step, 0, 1 / step], axis) ** 2
    return Cues(
        inside=(by_class + 1 - by_zone[OUTSIDE] - by_zone[GAP]) / 2 * is_free,
        depth=blur(by_zone[CORE] + by_zone[MIDDLE] / 2, _ZONE_BLUR),
        contact=blur(by_zone[GAP] + by_zone[CONTACT], _ZONE_BLUR),
        gradient=np.sqrt(squares),
        labels=labels,
        steps=steps,
    )
