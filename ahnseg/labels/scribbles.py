"""Read scribbles from a transparent layer, a painted copy of the image or an index map."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import ndimage

from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID, ClassTable, Colour, hex_colour
from ahnseg.image.label_maps import label_counts, look_up, renumbering
from ahnseg.io.raster import Raster, has_equal_bands
from ahnseg.labels.class_table import Rows
from ahnseg.labels.label_map import LabelMap, label_map_of
from ahnseg.labels.mask_values import MaskValues, class_numbers, declared_no_data, format_value
from ahnseg.labels.masks import Mask, mask_from_raster, without_empty_slices
from ahnseg.labels.unlabelled import unlabelled_values

# As distances in RGB. Colours this close are one paint.
SAME_PAINT, SAME_PAINT_IN_JPEG = 24, 72
_LEAST_PIXELS, _MOST_PAINTS = 12, 32
_FRINGE = 2
_BLOCK = np.ones((2, 2), np.bool_)
# The image shows through paint whose lightness follows it by this much.
_SEE_THROUGH = 0.2
_FIX = "paint with an opaque brush in a few clear colours, best on a transparent layer"
_PIXELS_TO_COMPARE = 100_000
# As the largest step in any channel. Two programs decode one JPEG a little differently.
_UNCHANGED, _UNCHANGED_IN_JPEG = 6, 48
_FAINTEST_STROKE, _ALWAYS_PAINTED = 16, 64
_CLASSES_TO_LIST = 24


def separate_paints(
    picture: np.ndarray, marked: np.ndarray, under: np.ndarray | None, lossy: bool
) -> tuple[np.ndarray, list[Colour]]:
    """Return each pixel's paint or VOID, and the paints' colours.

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
            raise AhnsegError(f"the image shows through its strokes; {_FIX}")
        slots[core] = len(paints)
        paints.append(_as_colour(paint))
        unexplained &= ~ndimage.maximum_filter(core, 2 * _FRINGE + 1)[marked]
        unexplained &= is_flat | ~_is_blend(colours, paints, beneath)
    return slots, paints


def nearest_paint(colour: Colour, known: list[Colour], tolerance: float) -> Colour:
    """Return the known colour that this one is a rendering of, or else this one."""
    distances = _distance(np.reshape(known, (-1, 3)), np.array(colour))
    is_known = bool(known) and distances.min() <= tolerance
    return known[int(distances.argmin())] if is_known else colour


def colour_codes(colours: np.ndarray) -> np.ndarray:
    """Return one number for each row of RGB bytes."""
    return colours.astype(np.int32) @ np.array([1 << 16, 1 << 8, 1], np.int32)


def _exact_paints(
    picture: np.ndarray, marked: np.ndarray
) -> tuple[np.ndarray, list[Colour]] | None:
    """Read the paints of a hard brush, or return None for a soft one.

    A hard brush's pixels mostly touch their own colour alone.
    """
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
    """Find the middle of the fullest cell in a 16×16×16 division of RGB."""
    cells = (colours // 16).astype(np.intp) @ np.array([256, 16, 1])
    return np.asarray(np.median(colours[cells == np.bincount(cells, weights).argmax()], axis=0))


def _is_flat(picture: np.ndarray) -> np.ndarray:
    """Mark the pixels that have just the colour of their four neighbours."""
    padded = np.pad(picture, ((1, 1), (1, 1), (0, 0)), mode="edge")
    sides = padded[:-2, 1:-1], padded[2:, 1:-1], padded[1:-1, :-2], padded[1:-1, 2:]
    return np.logical_and.reduce([(side == picture).all(axis=2) for side in sides])


def _is_blend(colours: np.ndarray, paints: list[Colour], beneath: np.ndarray | None) -> np.ndarray:
    """Mark each colour that lies between two paints, or between one and what is beneath it."""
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


@dataclass(frozen=True)
class Drawing:
    """Scribbles as they are stored.

    `slots[y, x]` says which of the painted `values` a pixel has, or is VOID. `unpainted` says what
    was taken for unpainted. A colour may be `tolerance` from the true one.
    """

    slots: np.ndarray
    values: MaskValues
    unpainted: str
    palette: np.ndarray | None = None
    tolerance: float = 0

    def matched_to(self, known: list[Colour]) -> "Drawing":
        """Replace each colour that stands for a `known` one by it."""
        if not self.tolerance:
            return self
        colours = [nearest_paint(c, known, self.tolerance) for c in self.values.colours or ()]
        return replace(self, values=_paint_values(colours, self.values.counts))


def read_drawing(raster: Raster, image: np.ndarray, ignore: tuple[int, ...] | None) -> Drawing:
    """Read the strokes in a flat image, at its own resolution.

    `ignore` lists the unpainted values, if the user named them.
    """
    shown = _as_rgba(raster)
    if shown is None or ignore is not None:
        return _from_values(mask_from_raster(raster), ignore)
    picture, alpha = shown[..., :3], shown[..., 3]
    flat = _over_white(picture, alpha)
    canvas = _canvas(flat)
    if _is_copy(flat, image, canvas):
        return _from_paint(flat, image, raster.is_jpeg, "the same as the image")
    if alpha.min() < _FAINTEST_STROKE <= alpha.max():
        slots, paints = separate_paints(picture, _strong(alpha), None, lossy=False)
        return _painted(slots, paints, "transparent", SAME_PAINT)
    if raster.values.shape[2] == 1 and not raster.is_jpeg:
        mask = mask_from_raster(raster)
        if not mask.values.looks_lossy and max(mask.values.counts) > mask.slots.size / 10:
            return _from_values(mask, None)
    if np.median(_steps(_thin(picture), canvas)) > _UNCHANGED:
        raise AhnsegError(
            "has no unpainted part: it is not transparent, not a copy of the image at the same "
            "size, and not mostly one colour; export the layer with the strokes alone, as a PNG"
        )
    if not raster.is_jpeg and has_equal_bands(picture):
        mask = mask_from_raster(Raster(picture))
        if not mask.values.looks_lossy:  # an index map that was saved as RGB
            return _from_values(mask, None)
    under = np.broadcast_to(canvas, picture.shape)
    name = format_value((int(canvas[0]), int(canvas[1]), int(canvas[2])))
    return _from_paint(picture, under, raster.is_jpeg, f"{name}, the commonest colour")


def drawing_in_stack(raster: Raster, grid: Grid, ignore: tuple[int, ...] | None) -> Drawing:
    """Read the strokes in a stack.

    Paint of only one value, in a few slices, is their whole mask, with 0 for background.
    """
    drawing = _from_values(mask := mask_from_raster(raster), ignore)
    if ignore is None and len(drawing.values.counts) == 1:
        mask = without_empty_slices(mask, grid, None)
        if mask.covered is not None:
            return replace(_from_values(mask, ()), unpainted="the empty slices")
    return drawing


def _as_rgba(raster: Raster) -> np.ndarray | None:
    """Return the raster as RGBA, or None if its values can only be class numbers."""
    values, palette = raster.values, raster.palette
    if palette is not None:
        is_soft = palette.shape[1] == 4 and not np.isin(palette[:, 3], (0, 255)).all()
        return palette.take(values[..., 0], axis=0, mode="clip") if is_soft else None
    if values.dtype == np.uint16 and values.shape[2] > 1 and values.max() > 255:
        values = (values >> 8).astype(np.uint8)
    bands = values.shape[2] - raster.has_alpha
    special = raster.top or raster.no_data is not None or raster.pages > 1 or raster.paged
    special = special or raster.covered is not None or bool(raster.class_names)
    if values.dtype != np.uint8 or bands not in (1, 3) or special:
        return None
    shown = np.full((*values.shape[:2], 4), 255, np.uint8)
    shown[..., :3] = values[..., :bands]
    if raster.has_alpha:
        shown[..., 3] = values[..., -1]
    return shown


def _from_values(mask: Mask, ignore: tuple[int, ...] | None) -> Drawing:
    values = mask.values
    stored = values.indices or values.colours or ()
    if ignore and values.indices is None:
        raise AhnsegError(
            f"is painted in colours, so {param('ignore_index')} does not apply; leave it out"
        )
    hidden = list(values.clear)
    if mask.clear_indices:
        hidden = [value in mask.clear_indices for value in stored]
    if ignore is not None:
        named = unlabelled_values((), declared_no_data([values]), ignore)
        unpainted = [value in named or clear for value, clear in zip(stored, hidden, strict=True)]
        said = " and ".join(f"the value {value}" for value in ignore) or "nothing"
    elif any(hidden):
        unpainted, said = hidden, "transparent"
    else:
        found, said = _unpainted_values(values)
        unpainted = [value in found for value in stored]
    kept = np.flatnonzero(np.logical_not(unpainted))
    if len(kept) > VOID:
        raise AhnsegError(f"has {len(kept)} values, so these are no strokes; paint at most {VOID}")
    renumbered = np.full(len(stored), VOID, np.uint8)
    renumbered[kept] = range(len(kept))
    return Drawing(mask.looked_up(renumbered), values.only(kept), said, mask.palette)


def _unpainted_values(values: MaskValues) -> tuple[tuple[object, ...], str]:
    """Choose the unpainted values, and say in words which they are.

    They are those that would be unlabelled in a mask, or else the commonest.
    """
    commonest = (values.indices or values.colours or ())[int(np.argmax(values.counts))]
    unlabelled = unlabelled_values(values.indices or (), declared_no_data([values]))
    if values.no_data is not None:
        return unlabelled, "what is declared as no-data"
    if unlabelled and commonest not in unlabelled:
        raise AhnsegError(
            f"is mostly {format_value(commonest)}, but {unlabelled[0]} usually means unlabelled; "
            f"say which is unpainted, with {param('ignore_index', commonest)} or "
            f"{param('ignore_index', unlabelled[0])}"
        )
    return unlabelled or (commonest,), f"{format_value(commonest)}, the commonest value"


def _from_paint(picture: np.ndarray, under: np.ndarray, is_jpeg: bool, unpainted: str) -> Drawing:
    steps = _steps(picture, under)
    # A PNG may have been a JPEG once. Noise then lies all over it, and paint does not.
    noisy = np.mean((_thin(steps) > _UNCHANGED) & (_thin(steps) < 2 * _UNCHANGED)) > 0.02
    lossy = is_jpeg or bool(noisy)
    marked = steps > (_UNCHANGED_IN_JPEG if lossy else _UNCHANGED)
    slots, paints = separate_paints(picture, marked, under, lossy)
    return _painted(slots, paints, unpainted, SAME_PAINT_IN_JPEG if lossy else SAME_PAINT)


def _painted(slots: np.ndarray, paints: list[Colour], unpainted: str, tolerance: float) -> Drawing:
    values = _paint_values(paints, tuple(label_counts(slots)[: len(paints)].tolist()))
    # Dark greys are class numbers, and 2 is no rendering of 1.
    are_numbers = values.indices is not None and max(values.indices, default=0) < SAME_PAINT
    return Drawing(slots, values, unpainted, tolerance=0 if are_numbers else tolerance)


def _paint_values(colours: list[Colour], counts: tuple[int, ...]) -> MaskValues:
    all_grey = all(len(set(colour)) == 1 for colour in colours)
    indices, no = tuple(colour[0] for colour in colours), (False,) * len(colours)
    return MaskValues(indices if all_grey else None, tuple(colours), counts, no, no, "rgb")


def _strong(alpha: np.ndarray) -> np.ndarray:
    """Mark the pixels that count as painted.

    A soft brush's edge counts where it is half as strong as its stroke, or strong anyway.
    """
    strokes, count = ndimage.label(alpha > 0)
    peaks = np.zeros(count + 1, np.uint8)
    np.maximum.at(peaks, strokes[alpha > 0], alpha[alpha > 0])
    least = np.where(peaks >= _FAINTEST_STROKE, np.minimum(peaks // 2, _ALWAYS_PAINTED), 255)
    return np.asarray(alpha >= look_up(least, strokes))


def _is_copy(picture: np.ndarray, image: np.ndarray, canvas: np.ndarray) -> bool:
    """Tell whether a drawing is mostly like the image, and more like it than an empty canvas."""
    if picture.shape != image.shape:
        return False
    few = _thin(picture)
    from_image, from_canvas = _steps(few, _thin(image)), _steps(few, canvas)
    nearer = np.count_nonzero(from_image < from_canvas) > np.count_nonzero(from_canvas < from_image)
    return bool(nearer and np.median(from_image) <= 2 * _UNCHANGED)


def _over_white(picture: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """Put a drawing over white, as an image with transparency is shown."""
    return np.where(alpha[..., None] < 128, np.uint8(255), picture) if alpha.any() else picture


def _canvas(picture: np.ndarray) -> np.ndarray:
    """Find the commonest colour."""
    colours = _thin(picture).reshape(-1, 3)
    _, first, counts = np.unique(colour_codes(colours), return_index=True, return_counts=True)
    return np.asarray(colours[first[counts.argmax()]])


def _thin(picture: np.ndarray) -> np.ndarray:
    stride = int((picture.shape[0] * picture.shape[1] / _PIXELS_TO_COMPARE) ** 0.5) + 1
    return picture[::stride, ::stride]


def _steps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.asarray((np.maximum(one, other) - np.minimum(one, other)).max(axis=-1))


def own_classes(drawing: Drawing, rows: Rows | None) -> LabelMap:
    """Make a class for each painted value, named by the `rows` if there are any."""
    drawing = drawing.matched_to([row.colour for row in rows or () if row.colour])
    one_of_each = np.arange(len(drawing.values.counts))[None]
    found = label_map_of(Mask(one_of_each, drawing.values, drawing.palette), rows, ignore=())
    return replace(found, numbers=_spread(found.numbers[0], drawing))


def stroke_numbers(drawing: Drawing, classes: ClassTable) -> np.ndarray:
    """Return class numbers and VOID, with strokes read as masks of these classes would be."""
    if not drawing.values.counts:
        return drawing.slots
    values = drawing.matched_to([*classes.colours, *classes.ignored_colours]).values
    return _spread(class_numbers(values, classes), drawing)


def correction_numbers(drawing: Drawing, classes: ClassTable, rows: Rows | None) -> np.ndarray:
    """Find the class of each correcting stroke.

    Strokes have the classes' own colours or values, unless `rows` name their classes.
    """
    if rows:
        painted = own_classes(drawing, rows)
        if unknown := [name for name in painted.classes.names if name not in classes.names]:
            raise AhnsegError(f"{unknown[0]!r} is not a class; use {_listed(classes)}")
        by_name = renumbering([classes.names.index(n) for n in painted.classes.names])
        return look_up(by_name, painted.numbers)
    try:
        return stroke_numbers(drawing, replace(classes, colours_identify=True))
    except AhnsegError:
        shown = drawing.values.indices or drawing.values.colours or ()
        raise AhnsegError(
            f"its strokes are {', '.join(map(format_value, shown[:6]))}, which are not all "
            f"classes; say what each stands for with {param('classes')}, or paint with "
            f"{_listed(classes)}"
        ) from None


def _listed(classes: ClassTable) -> str:
    rows = zip(classes.names, classes.indices, classes.colours, strict=True)
    listed = [f"{name} ({index} or {hex_colour(colour)})" for name, index, colour in rows]
    return ", ".join(listed[:_CLASSES_TO_LIST]) + ("..." if len(listed) > _CLASSES_TO_LIST else "")


def _spread(by_slot: np.ndarray, drawing: Drawing) -> np.ndarray:
    return look_up(renumbering(by_slot), drawing.slots)
