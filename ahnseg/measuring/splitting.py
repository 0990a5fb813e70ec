"""Parting round objects that touch, by a watershed on the distance to their outline."""

from math import prod

import numpy as np
from scipy import ndimage
from skimage.measure import label
from skimage.morphology import local_maxima, reconstruction
from skimage.segmentation import watershed

from ahnseg.errors import param
from ahnseg.imaging.ruler import Ruler
from ahnseg.measuring.shapes import bounding_boxes
from ahnseg.runtime.blocks import release_pages
from ahnseg.runtime.limits import require_memory

# A part's radius must exceed its neck's by this many pixels, and by this share of itself. Lesser
# dips come from a pixel's corners, or from a rough outline.
_LEAST_DIP, _LEAST_SHARE = 0.6, 0.1
_BYTES_A_PIXEL, _OBJECTS_BETWEEN_RELEASES = 110, 500


def split_objects(objects: np.ndarray, chosen: np.ndarray, ruler: Ruler) -> np.ndarray:
    """Give new numbers to the further parts of the `chosen`. Returns each number's old one.

    Each object is worked whole, in a box of its own, so the blocks play no part.
    """
    starts, stops = bounding_boxes(objects, len(chosen))
    steps = np.sqrt(ruler.metric_at((starts + stops - 1) / 2).diagonal(axis1=1, axis2=2))
    origins = list(range(len(chosen)))
    for done, number in enumerate(np.flatnonzero(chosen & (stops > starts).all(axis=1))):
        # The image's own edge is no outline, as an object may go on beyond it.
        box = tuple(map(slice, np.maximum(starts[number] - 1, 0), stops[number] + 1))
        remedy = f"name only the classes of round objects with {param('only')}"
        needed = _BYTES_A_PIXEL * prod(objects[box].shape)
        require_memory(needed, "splitting its largest object", remedy)
        parts = _parts(objects[box] == number, steps[number])
        if (further := int(parts.max()) - 1) > 0:
            objects[box][parts > 1] = parts[parts > 1] + (len(origins) - 2)
            origins += [int(number)] * further
        if done % _OBJECTS_BETWEEN_RELEASES == 0:
            release_pages(objects)
    return np.array(origins)


def _parts(inside: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Numbers from 1 on the pixels `inside`."""
    if inside.all():
        return inside
    depth = ndimage.distance_transform_edt(inside, sampling=steps / steps.min())
    lowered = np.minimum(depth - _LEAST_DIP, (1 - _LEAST_SHARE) * depth)
    centres, count = label(local_maxima(reconstruction(lowered, depth)), return_num=True)
    if count < 2:
        return inside
    return np.asarray(watershed(-depth, centres, inside.ndim, mask=inside))
