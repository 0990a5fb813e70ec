"""Telling a stack's slices that nobody labelled from those that hold only background."""

import numpy as np
from scipy import ndimage

from ahnseg.errors import check_name
from ahnseg.runtime.blocks import copied, release_pages, zeros_on

EMPTY_SLICES = ("unlabelled", "background")
# People label at most so many neighbouring slices at a place, unless they label a block.
_LONGEST_RUN = 3
# Labels are this many times wider than they are thick, and fuller than the planes around them.
_FLATTER = 4
# A block ends on a slice with this share of the fullest one's labels. They are in so many pieces,
# or reach over this share of its sides.
_ABRUPT, _PIECES, _SPREAD = 0.3, 3, 0.8


def checked_choice(choice: str | None) -> str | None:
    if choice is not None:
        check_name("reading of empty slices", choice, EMPTY_SLICES)
    return choice


def labelled_part(
    values: np.ndarray, background: int, thickness: float, choice: str | None
) -> tuple[np.ndarray | None, int]:
    """Booleans, unless all is labelled; and the number of slices that hold only `background`.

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
    """Along each axis, the number of labelled voxels in each plane."""
    slices, rows, columns = (np.zeros(side, np.int64) for side in values.shape)
    for number in range(len(values)):
        marked = copied(values, (number,)) != background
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
    """The planes of several axes, if they hold all the labels."""
    if sum(each.any() for each in planes) < 2:
        return None
    labelled = zeros_on(values.shape, np.bool_)
    for number in range(len(values)):
        labelled[number] = planes[0][number] | planes[1][:, None] | planes[2]
        if (copied(values, (number,)) != background)[~labelled[number]].any():
            return None
        release_pages(labelled)
    return labelled


def _is_block(values: np.ndarray, background: int, profile: np.ndarray) -> bool:
    is_edge = (profile > 0) & ndimage.binary_dilation(profile == 0)
    for number in np.flatnonzero(is_edge):
        marked = copied(values, (number,)) != background
        extents = [np.ptp(np.flatnonzero(marked.any(axis=1 - axis))) + 1 for axis in (0, 1)]
        is_spread = all(np.divide(extents, marked.shape) >= _SPREAD)
        is_spread = is_spread or ndimage.label(marked)[1] >= _PIECES
        if profile[number] < _ABRUPT * profile.max() or not is_spread:
            return False
    return True
