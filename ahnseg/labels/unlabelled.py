"""Decide which values of a mask, and which slices of a stack, have no label."""

from collections.abc import Collection

import numpy as np
from scipy import ndimage

from ahnseg.errors import AhnsegError, check_name, param
from ahnseg.image.classes import TRANSPARENT
from ahnseg.io.lazy import block_by_block, copy_window, large_zeros

# The value of pixels that a masked array hides, or that hold NaN as their no-data.
NO_VALUE = -9999
EMPTY_SLICES = ("unlabelled", "background")
# People label at most so many neighbouring slices at a place, unless they label a block.
_LONGEST_RUN = 3
# Labels are this many times wider than they are thick, and fuller than the planes around them.
_FLATTER = 4
# A block ends on a slice with this share of the fullest one's labels. They are in so many pieces,
# or reach over this share of its sides.
_ABRUPT, _PIECES, _SPREAD = 0.3, 3, 0.8


def unlabelled_values(
    found: Collection[int],
    no_data: Collection[int] = (),
    ignore: tuple[int, ...] | None = None,
    highest_class: int = 0,
) -> tuple[int, ...]:
    """List the values that are no class, for one mask or for a set that shares its classes.

    They are any declared `no_data`, negative values, and 255 beside small class numbers. The user's
    `ignore` replaces the last two, and if it is empty, the first as well.
    """
    if ignore == ():
        return tuple(value for value in no_data if value == NO_VALUE)
    if ignore:
        return (*ignore, *no_data)
    rest = [value for value in found if value not in no_data]
    negative = sorted(value for value in rest if TRANSPARENT < value < 0)
    return (*no_data, *negative, *([255] if is_255_void(rest, highest_class) else []))


def is_255_void(found: Collection[int], highest_class: int = 0) -> bool:
    """Tell whether 255 is void.

    It is beside small class numbers, but beside 0 alone, or 0 and 128, it is a class.

    With a table, every number up to its `highest_class` is small.
    """
    others = [value for value in found if 0 <= value != 255]
    small = max(50, 2 * len(others), highest_class + 1)
    return 255 in found and 0 < max(others, default=0) < small


def require_second_class(found: Collection[int], unlabelled: Collection[int]) -> None:
    """Refuse masks of two values of which one is unlabelled, as it may be their background."""
    dropped = [value for value in found if value in unlabelled]
    if len(found) == 2 and len(dropped) == 1:
        raise AhnsegError(
            f"has only one class beside {dropped[0]}, which counts as unlabelled; if that is a "
            f"class too, pass {param('ignore_index', [])}"
        )


def check_empty_slices(choice: str | None) -> str | None:
    if choice is not None:
        check_name("reading of empty slices", choice, EMPTY_SLICES)
    return choice


def labelled_part(
    values: np.ndarray, background: int, thickness: float, choice: str | None
) -> tuple[np.ndarray | None, int]:
    """Find the labelled part of a stack, and count the slices that hold only `background`.

    The part is an array of booleans, or None if all is labelled.

    With no `choice`, the labels' form decides: things taper off, but labelling just stops.
    """
    profiles = _profiles(values, background)
    is_empty = profiles[0] == 0
    if choice == "background" or is_empty.all():
        return None, int(is_empty.sum())
    planes = [_lone_planes(each, thickness if n == 0 else 1) for n, each in enumerate(profiles)]
    # One axis is tried alone first, as its planes make lesser peaks along the others.
    for axis, own in enumerate(planes):
        if not profiles[axis][~own].any():
            return _along(own, axis, values.shape), int((~own).sum())
    if (crossing := _crossing_planes(values, background, planes)) is not None:
        return crossing, int((~planes[0]).sum())
    if is_empty.any() and (choice or _is_block(values, background, profiles[0])):
        return _along(~is_empty, 0, values.shape), int(is_empty.sum())
    return None, int(is_empty.sum())


def _profiles(values: np.ndarray, background: int) -> list[np.ndarray]:
    """Count the labelled voxels in each plane, along each axis."""
    slices, rows, columns = (np.zeros(side, np.int64) for side in values.shape)
    for number in range(len(values)):
        marked = copy_window(values, (number,)) != background
        slices[number] = np.count_nonzero(marked)
        if slices[number]:
            rows += marked.sum(axis=1)
            columns += marked.sum(axis=0)
    return [slices, rows, columns]


def _lone_planes(profile: np.ndarray, thickness: float) -> np.ndarray:
    around = ndimage.grey_opening(profile, _LONGEST_RUN + 1, mode="constant")
    peaks = profile > _FLATTER * around
    runs, count = ndimage.label(peaks)
    if not count or peaks.all():
        return np.zeros_like(peaks)
    width = _FLATTER * np.bincount(runs)[1:].max() * thickness
    return np.asarray(peaks & (profile.max() >= width**2))


def _along(planes: np.ndarray, axis: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(planes.reshape([-1 if n == axis else 1 for n in range(3)]), shape)


def _crossing_planes(
    values: np.ndarray, background: int, planes: list[np.ndarray]
) -> np.ndarray | None:
    """Mark the planes of several axes, if they hold all the labels."""
    if sum(each.any() for each in planes) < 2:
        return None
    labelled = large_zeros(values.shape, np.bool_)
    for number in block_by_block(range(len(values))):
        labelled[number] = planes[0][number] | planes[1][:, None] | planes[2]
        if (values[number] != background)[~labelled[number]].any():
            return None
    return labelled


def _is_block(values: np.ndarray, background: int, profile: np.ndarray) -> bool:
    is_edge = (profile > 0) & ndimage.binary_dilation(profile == 0)
    for number in np.flatnonzero(is_edge):
        marked = copy_window(values, (number,)) != background
        extents = [np.ptp(np.flatnonzero(marked.any(axis=1 - axis))) + 1 for axis in (0, 1)]
        is_spread = all(np.divide(extents, marked.shape) >= _SPREAD)
        is_spread = is_spread or ndimage.label(marked)[1] >= _PIECES
        if profile[number] < _ABRUPT * profile.max() or not is_spread:
            return False
    return True
