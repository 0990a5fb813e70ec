"""Masks that number each object, and not each class."""

from pathlib import Path

from skimage.measure import label

from ahnseg.files.reading import Source
from ahnseg.imaging.classes import ClassTable, complete_colours
from ahnseg.masks.class_inference import Ignore
from ahnseg.masks.reading import read_mask
from ahnseg.masks.values import MaskValues
from ahnseg.runtime.parameters import param

_LEAST_OBJECTS, _MASKS_TO_TRY = 5, 3
_MOST_PIECES_AN_OBJECT, _LEAST_BACKGROUND = 1.2, 0.1


def merged_objects(ignore: Ignore) -> ClassTable:
    """Zero or black is the background, and every other value is an object."""
    names, colours = ("background", "object"), complete_colours([None, None])
    return ClassTable(names, colours, (0, 1), ignore or (), merges_objects=True)


def objects_warning(masks: dict[Path, MaskValues]) -> str | None:
    """Objects are counted up from 1 in each mask, and each is one piece. Classes seldom are."""
    fullest = sorted(masks, key=lambda path: -len(masks[path].counts))[:_MASKS_TO_TRY]
    if len(masks[fullest[0]].counts) <= _LEAST_OBJECTS:
        return None
    if sum(map(_counts_up, masks.values())) < 0.8 * len(masks):
        return None
    for path in fullest:
        mask, counts = read_mask(Source(path)), masks[path].counts
        pieces = label(mask.slots, background=0, return_num=True)[1]
        if pieces > _MOST_PIECES_AN_OBJECT * len(counts) or counts[0] < _LEAST_BACKGROUND * sum(
            counts
        ):
            return None
    return (
        f"{fullest[0]}: the values look like object numbers, not classes; if they are, pass "
        f"{param('merge_objects')} to read all but 0 as one class"
    )


def _counts_up(values: MaskValues) -> bool:
    """A few numbers may be missing, as where objects were deleted or cropped away."""
    indices = values.indices or (-1,)
    return indices[0] == 0 and indices[-1] < 1.5 * len(indices)
