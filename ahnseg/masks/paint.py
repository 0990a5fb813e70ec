"""Telling the colours that were painted from the blends at their edges, and from JPEG's noise."""

from itertools import combinations

import numpy as np
from scipy import ndimage

from ahnseg.errors import AhnsegError
from ahnseg.imaging.classes import VOID, Colour

# As distances in RGB. Colours this close are one paint.
SAME_PAINT, SAME_PAINT_IN_JPEG = 24, 72
_LEAST_PIXELS, _MOST_PAINTS = 12, 32
_FRINGE = 2
_BLOCK = np.ones((2, 2), np.bool_)
# The photo shows through paint whose lightness follows it by this much.
_SEE_THROUGH = 0.2
_FIX = "paint with an opaque brush in a few clear colours, best on a transparent layer"


def separate_paints(
    picture: np.ndarray, marked: np.ndarray, under: np.ndarray | None, lossy: bool
) -> tuple[np.ndarray, list[Colour]]:
    """Each pixel's paint or VOID, and the paints' colours.

    `marked` says where the RGB `picture` may be painted. `under` is what it was painted on.
    """
    slots = np.full(marked.shape, VOID, np.uint8)
    colours = picture[marked].astype(np.float32)
    if not lossy and (exact := _exact_paints(picture, marked)):
        slots[marked], paints = exact
        return slots, paints
    beneath = None if under is None else under[marked].astype(np.float32)
    tolerance = SAME_PAINT_IN_JPEG if lossy else SAME_PAINT
    is_flat = _is_flat(picture)[marked]
    unexplained, paints = np.ones(len(colours), np.bool_), []
    # The middle of a stroke differs most from what is under it.
    strength = np.ones(len(colours)) if beneath is None else _distance(colours, beneath)
    while np.count_nonzero(unexplained) >= _LEAST_PIXELS:
        paint = _commonest(colours[unexplained], strength[unexplained] ** 2)
        alike = _distance(colours, paint) <= tolerance
        core = _as_map(alike, marked) & (slots == VOID)
        if lossy:
            core = ndimage.binary_opening(core, _BLOCK)
        own = core[marked] & unexplained
        unexplained &= ~alike
        if np.count_nonzero(own) < _LEAST_PIXELS:
            continue
        if len(paints) == _MOST_PAINTS:
            raise AhnsegError(f"its strokes have over {_MOST_PAINTS} colours; {_FIX}")
        if beneath is not None and _shows_through(colours[own], beneath[own]):
            raise AhnsegError(f"the photo shows through its strokes; {_FIX}")
        slots[core] = len(paints)
        paints.append(_as_colour(paint))
        unexplained &= ~ndimage.maximum_filter(core, 2 * _FRINGE + 1)[marked]
        unexplained &= is_flat | ~_is_blend(colours, paints, beneath)
    return slots, paints


def nearest_paint(colour: Colour, known: list[Colour], tolerance: float) -> Colour:
    """The known colour that this one is a rendering of, or else itself."""
    distances = _distance(np.reshape(known, (-1, 3)), np.array(colour))
    is_known = bool(known) and distances.min() <= tolerance
    return known[int(distances.argmin())] if is_known else colour


def colour_codes(colours: np.ndarray) -> np.ndarray:
    """One number for each row of RGB bytes."""
    return colours.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)


def _exact_paints(
    picture: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, list[Colour]] | None:
    """For a hard brush, whose pixels mostly touch their own colour alone. Else None."""
    codes = colour_codes(picture[marked])
    distinct, first, slots = np.unique(codes, return_index=True, return_inverse=True)
    if len(distinct) > VOID:
        return None
    shown = np.full(marked.shape, VOID, np.uint8)
    shown[marked] = slots
    same, other = np.zeros(VOID), np.zeros(VOID)
    for one, next_one in ((shown[1:], shown[:-1]), (shown[:, 1:], shown[:, :-1])):
        both = (one != VOID) & (next_one != VOID)
        equal = one[both] == next_one[both]
        for side in (one[both], next_one[both]):
            same += np.bincount(side[equal], minlength=VOID)
            other += np.bincount(side[~equal], minlength=VOID)
    if (2 * other > same).any():
        return None
    return slots, [_as_colour(colour) for colour in picture[marked][first]]


def _commonest(colours: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The middle of the fullest cell in a 16×16×16 division of RGB."""
    cells = (colours // 16).astype(np.intp) @ np.array([256, 16, 1])
    return np.asarray(np.median(colours[cells == np.bincount(cells, weights).argmax()], axis=0))


def _is_flat(picture: np.ndarray) -> np.ndarray:
    """Whether a pixel has just the colour of its four neighbours."""
    padded = np.pad(picture, ((1, 1), (1, 1), (0, 0)), mode="edge")
    sides = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return np.logical_and.reduce([(side == picture).all(axis=2) for side in sides])


def _is_blend(colours: np.ndarray, paints: list[Colour], beneath: np.ndarray | None) -> np.ndarray:
    """Whether each colour lies between two paints, or between one and what is beneath it."""
    ends = [np.array(paint, np.float32) for paint in paints]
    pairs = [*combinations(ends, 2), *((end, beneath) for end in ends if beneath is not None)]
    blend = np.zeros(len(colours), np.bool_)
    for one, other in pairs:
        step = other - one
        share = ((colours - one) * step).sum(axis=1) / np.maximum((step**2).sum(axis=-1), 1)
        blend |= _distance(colours, one + np.clip(share, 0, 1)[:, None] * step) <= SAME_PAINT
    return blend


def _shows_through(colours: np.ndarray, beneath: np.ndarray) -> bool:
    luma = np.array([0.299, 0.587, 0.114])  # the one channel that JPEG keeps at full size
    (variance, covariance), _ = np.cov(beneath @ luma, colours @ luma)
    return bool(variance > 4 and covariance > _SEE_THROUGH * variance)


def _as_map(values: np.ndarray, marked: np.ndarray) -> np.ndarray:
    whole = np.zeros(marked.shape, np.bool_)
    whole[marked] = values
    return whole


def _distance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.norm(one - other, axis=-1))


def _as_colour(values: np.ndarray) -> Colour:
    red, green, blue = (round(float(value)) for value in values)
    return red, green, blue
