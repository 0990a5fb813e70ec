"""Check a data set's masks for values that are not classes, such as blends and object numbers."""

from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from skimage.measure import label

from ahnseg.errors import param
from ahnseg.image.classes import ClassTable, complete_colours
from ahnseg.io.source import Source
from ahnseg.labels.class_mapping import Ignore
from ahnseg.labels.mask_values import LOSSY_FIX, MaskValues, format_value
from ahnseg.labels.masks import read_mask
from ahnseg.labels.unlabelled import unlabelled_values

# Values this close, or this small, are class numbers side by side and not blends.
_FAR_APART, _SMALL = 32, 16
_LEAST_OBJECTS, _MASKS_TO_TRY, _MOST_PIXELS = 5, 3, 100_000_000
_MOST_PIECES_AN_OBJECT, _LEAST_BACKGROUND = 1.2, 0.1


def blended_values(masks: dict[Path, MaskValues]) -> tuple[list[str], list[str]]:
    """Find blended values, and return problems and warnings.

    Such values occur only in stray pixels, and lie between two solid ones.
    """
    solid, stray = set(), dict[Any, Path]()
    for path, mask in masks.items():
        shown = mask.colours if mask.indices is None else mask.indices
        for value, thin in zip(shown or (), mask.stray, strict=True):
            if not thin:
                solid.add(value)
            elif not mask.has_palette:
                stray.setdefault(value, path)
    blends = [value for value in stray if value not in solid and _lies_between(value, solid)]
    if not blends:
        return [], []
    message = (
        f"{stray[blends[0]]}: {', '.join(map(format_value, blends[:6]))} lie only in stray pixels, "
        f"as if the masks were resized smoothly; {LOSSY_FIX}, or if they are classes, list them "
        "in classes.csv"
    )
    return ([message], []) if len(blends) > 1 else ([], [message])


def ones_beside_255(masks: dict[Path, MaskValues]) -> list[str]:
    """Return a problem if some masks are 0 and 1, and the others 0 and 255."""
    sets = {
        path: set(m.indices or [-1]) - {0, m.no_data}
        for path, m in masks.items()
        if m.form != "shallow"
    }
    ones, whites = ([p for p, found in sets.items() if found == {value}] for value in (1, 255))
    if not (ones and whites and all(found in (set(), {1}, {255}) for found in sets.values())):
        return []
    return [
        f"{ones[0]}: holds 0 and 1, but {whites[0]} holds 0 and 255, and no mask has both; if "
        "they are one class, save all the masks alike; if 255 is void, pass "
        f"{param('ignore_index', 255)}; if it is a class of its own, pass "
        f"{param('ignore_index', [])}"
    ]


def _lies_between(value: object, solid: set) -> bool:
    point = np.ravel(np.asarray(value))
    ends = sorted(tuple(np.ravel(end)) for end in solid if np.size(end) == point.size)
    # A grey blend lies between neighbouring levels; a colour may lie between any two.
    pairs = pairwise(ends) if point.size == 1 else combinations(ends[:64], 2)
    for one, other in np.array(list(pairs), float):
        step = other - one
        share = (point - one) @ step / (step @ step)
        on_the_line = 0 < share < 1 and np.abs(one + share * step - point).max() <= 2
        if on_the_line and np.abs(step).max() >= _FAR_APART and point.max() >= _SMALL:
            return True
    return False


def table_for_objects(masks: list[MaskValues], ignore: Ignore) -> ClassTable:
    """Make the class table that reads numbered objects as one class.

    Zero or black is the background, and every other value is an object, even 255.
    """
    if ignore is None:
        found = {index for mask in masks for index in mask.indices or ()}
        ignore = unlabelled_values(found - {255})
    names, colours = ("background", "object"), complete_colours([None, None])
    return ClassTable(names, colours, (0, 1), ignore, merges_objects=True)


def numbered_objects(masks: dict[Path, MaskValues]) -> list[str]:
    """Return a problem if the values may number objects.

    Objects are counted up from 1 in each mask, and each is one piece. Classes seldom are.
    """
    fullest = sorted(masks, key=lambda path: -len(masks[path].counts))[:_MASKS_TO_TRY]
    if len(masks[fullest[0]].counts) <= _LEAST_OBJECTS:
        return []
    if sum(map(_counts_up, masks.values())) < 0.8 * len(masks):
        return []
    for path in fullest:
        if sum(masks[path].counts) > _MOST_PIXELS:
            return []
        mask, counts = read_mask(Source(path)), masks[path].counts
        pieces = label(mask.slots, background=0, return_num=True)[1]
        if pieces > _MOST_PIECES_AN_OBJECT * len(counts) or counts[0] < _LEAST_BACKGROUND * sum(
            counts
        ):
            return []
    return [
        f"{fullest[0]}: the values look like object numbers, not classes; if they are, pass "
        f"{param('instances')} to tell the objects apart, or {param('merge_objects')} to read all "
        "but 0 as one class; if not, list them in classes.csv"
    ]


def _counts_up(values: MaskValues) -> bool:
    """Tell whether a mask's values count up from 0.

    A few numbers may be missing, as where objects were deleted or cropped away.
    """
    indices = values.indices or (-1,)
    return indices[0] == 0 and indices[-1] < 1.5 * len(indices)
