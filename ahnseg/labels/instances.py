"""Read instance maps, in which each object has a number or a colour of its own."""

import numpy as np
from skimage.measure import label

from ahnseg.errors import AhnsegError
from ahnseg.geometry import Grid, size_text
from ahnseg.image.classes import VOID
from ahnseg.image.instances import UNKNOWN
from ahnseg.image.label_maps import look_up, mark_void
from ahnseg.io.image_file import Series
from ahnseg.io.lazy import row_blocks
from ahnseg.labels.mask_values import LOSSY_FIX
from ahnseg.labels.masks import Labels, Mask, mask_from_raster, raster_of_labels

UNNUMBERED = (
    "its values each cover many separate pieces, as if they were classes; give each "
    "object a number of its own, with 0 around them"
)
_MOST_PIECES_AN_OBJECT, _MOST_PIXELS = 3, 1 << 22


def read_instances(given: Labels, grid: Grid, series: Series = None) -> np.ndarray:
    """Read an image's instance map. Its objects are numbered from 1, by their values."""
    mask = mask_from_raster(raster_of_labels(given, grid, False, series))
    if mask.shape != grid.shape:
        raise AhnsegError(
            f"is {size_text(mask.shape)}, but its image is {size_text(grid.shape)}; save it at the "
            "image's size"
        )
    return instances_in(mask)


def instances_in(mask: Mask) -> np.ndarray:
    """Number a mask's values. Zero and black are no object, and negative ones are UNKNOWN."""
    values = mask.values
    if values.indices is None and values.looks_lossy:
        raise AhnsegError(f"its colours are blurred, so they cannot number objects; {LOSSY_FIX}")
    keys = np.array(values.indices or [sum(colour) for colour in values.colours or ()])
    keys[list(values.clear)] = 0
    is_unknown = (keys < 0) | ((keys != 0) & (keys == values.no_data))
    is_object = (keys > 0) & ~is_unknown
    by_slot = np.where(is_unknown, UNKNOWN, np.cumsum(is_object) * is_object)
    objects = look_up(by_slot.astype(np.int32), mask.slots)
    mark_void(objects, mask.covered, UNKNOWN)
    return objects


def mark_unknown(objects: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Make an instance map UNKNOWN wherever its class labels are VOID, in place."""
    for rows in row_blocks(objects):
        objects[rows][labels[rows] == VOID] = UNKNOWN
    return objects


def looks_unnumbered(objects: np.ndarray) -> bool:
    """Tell whether an instance map is really a mask of classes. A large one's middle decides."""
    rows = max(_MOST_PIXELS * len(objects) // objects.size, 1)
    middle = np.maximum(objects[max(len(objects) - rows, 0) // 2 :][:rows], 0)
    pieces = label(middle, return_num=True)[1]
    return bool(pieces > _MOST_PIECES_AN_OBJECT * np.count_nonzero(np.unique(middle)))
