"""Split round objects that touch, by a watershed on the distance to their outline."""

from math import prod

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, KDTree, QhullError
from skimage.measure import label
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

from ahnseg.analysis.objects import bounding_boxes
from ahnseg.errors import param
from ahnseg.image.calibration import Calibration
from ahnseg.io.lazy import row_blocks
from ahnseg.runtime.limits import require_memory

# A part's radius exceeds its neck's by so many pixels, and by such a share of itself. A rough
# outline makes slight necks too, so those count only if all the parts are then round.
_SLIGHT_NECK, _CLEAR_NECK = (0.05, 0.01), (1.0, 0.1)
_FILLED, _APART = 0.9, 0.8
# In pixels.
_BLUR, _LEAST_NOTCH, _FEWEST_PIXELS = 0.5, 0.3, 8
_BYTES_A_PIXEL, _OBJECTS_AT_ONCE = 110, 500


def split_objects(objects: np.ndarray, chosen: np.ndarray, calibration: Calibration) -> np.ndarray:
    """Give new numbers to the further parts of the `chosen`. Returns each number's old one.

    Each object is worked whole, in a box of its own, so the blocks play no part.
    """
    starts, stops = bounding_boxes(objects, len(chosen))
    steps = np.sqrt(calibration.metric_at((starts + stops - 1) / 2).diagonal(axis1=1, axis2=2))
    origins = list(range(len(chosen)))
    numbers = np.flatnonzero(chosen & (stops > starts).all(axis=1))
    for number in (
        each for some in row_blocks(numbers, _OBJECTS_AT_ONCE) for each in numbers[some]
    ):
        # The image's own edge is no outline, as an object may go on beyond it.
        box = tuple(map(slice, np.maximum(starts[number] - 1, 0), stops[number] + 1))
        remedy = f"name only the classes of round objects with {param('only')}"
        needed = _BYTES_A_PIXEL * prod(objects[box].shape)
        require_memory(needed, "splitting its largest object", remedy)
        parts = _parts(objects[box] == number, steps[number])
        if (further := int(parts.max()) - 1) > 0:
            objects[box][parts > 1] = parts[parts > 1] + (len(origins) - 2)
            origins += [int(number)] * further
    return np.array(origins)


def _parts(inside: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Split one object at its necks, and number its parts from 1."""
    if inside.sum() < _FEWEST_PIXELS or inside.all() or _is_convex(inside):
        return inside
    steps = steps / steps.min()
    radii = ndimage.distance_transform_edt(inside, sampling=steps)
    depth = ndimage.gaussian_filter(radii, _BLUR / steps, mode="nearest") * inside
    parts = _basins(depth, *_SLIGHT_NECK)
    if parts.max() == 1 or _are_round(parts, radii, steps):
        return parts
    return _basins(depth, *_CLEAR_NECK)


def _basins(depth: np.ndarray, least_dip: float, least_share: float) -> np.ndarray:
    """Find a watershed basin around each peak that stands so far above its necks."""
    lowered = np.minimum(depth - least_dip, (1 - least_share) * depth)
    peaks, count = label(local_maxima(reconstruction(lowered, depth)), return_num=True)
    if count < 2:
        return depth > 0
    return np.asarray(watershed(-depth, peaks, depth.ndim, mask=depth > 0))


def _are_round(parts: np.ndarray, radii: np.ndarray, steps: np.ndarray) -> bool:
    """Tell whether the largest disc or ball in each part nearly fills it, and is no other's too."""
    centres = np.array(ndimage.maximum_position(radii, parts, range(1, parts.max() + 1)))
    own_radii, places = radii[tuple(centres.T)], centres * steps
    to_nearest = KDTree(places).query(places, k=2)[0][:, 1]
    owners = parts[parts > 0] - 1
    distances = np.linalg.norm(np.argwhere(parts) * steps - places[owners], axis=1)
    is_within = distances <= own_radii[owners] + steps.max()
    is_filled = np.bincount(owners, is_within) >= _FILLED * np.bincount(owners)
    return bool((is_filled & (to_nearest >= _APART * own_radii)).all())


def _is_convex(inside: np.ndarray) -> bool:
    """Tell whether no other pixel lies within an object's convex hull.

    Things that touch have notches.
    """
    outline = inside & ~ndimage.binary_erosion(inside)
    try:
        faces = ConvexHull(np.argwhere(outline)).equations
    except QhullError:  # it is a line, or lies in one plane
        return False
    around = np.argwhere(ndimage.binary_dilation(inside) & ~inside)
    for part in np.array_split(around, len(around) * len(faces) // 1_000_000 + 1):
        if ((part @ faces[:, :-1].T + faces[:, -1]).max(axis=1) < -_LEAST_NOTCH).any():
            return False
    return True
