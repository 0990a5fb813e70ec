"""Read index, palette, RGB and transparent masks, as the values that they store."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import prod
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from ahnseg.errors import AhnsegError, as_scores, choose_wording, error_context, param
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID, ClassTable, Colour, Entry, read_legend
from ahnseg.image.label_maps import look_up, mark_void
from ahnseg.io.align import align
from ahnseg.io.axes import AS_IT_SAYS, ReadOptions
from ahnseg.io.image_file import Series
from ahnseg.io.lazy import (
    Values,
    block_by_block,
    boxes,
    copy_window,
    large_zeros,
    map_blocks,
    row_blocks,
)
from ahnseg.io.listing import is_vector_file
from ahnseg.io.raster import Raster, equals_no_data
from ahnseg.io.read import open_raster
from ahnseg.io.source import Source, as_source
from ahnseg.labels.annotations import class_name
from ahnseg.labels.mask_values import LOSSY_FIX, MaskValues, class_numbers, declared_no_data
from ahnseg.labels.unlabelled import NO_VALUE, labelled_part, unlabelled_values

# More colours than this under transparency are leftovers, and count as one.
_MOST_HIDDEN = 8
_MOST_VALUES = 1_000_000
_MOST_PIXELS_WHOLE = 1 << 22
Distinct = tuple[np.ndarray, list[int], tuple[int, ...], tuple[bool, ...]]
Labels = str | Path | Source | np.ndarray | Image.Image
SHAPES_ON_A_STACK = "shapes are flat, but the image is a stack; give its labels as a stack too"
# NIfTI may store whole numbers as scaled ones, which are then this far off.
_ROUNDING = 0.05
_COLOURS = ((3, np.uint8), (4, np.uint8))
_VOIDS = (-1, VOID, 65535)


def _codes_and_clear(bands: np.ndarray, has_alpha: bool) -> tuple[np.ndarray, bool]:
    """Return a code for each pixel, and whether its lowest bit marks transparency."""
    last = None
    if bands.shape[2] in (2, 4):
        bands, last = bands[..., :-1], bands[..., -1]
    if bands.shape[2] > 3 or (last is not None and not has_alpha and np.ptp(last)):
        raise AhnsegError("the mask has a band for each class; merge them, with a value for each")
    codes = _codes(bands)
    if last is None or (clear := _transparent(codes, last, bands.shape[2] == 3)) is None:
        return codes, False
    codes = codes * (~clear if len(np.unique(codes[clear])) > _MOST_HIDDEN else 1)
    return 2 * codes.astype(np.int64) + clear, True


def distinct_in_parts(raster: Raster) -> Distinct:
    """Run `distinct_codes` a part at a time. With an alpha band, every code has the bit for it."""
    counts, in_stray, codes_of_parts = Counter[int](), Counter[int](), []
    slots, parts = large_zeros(raster.values.shape[:-1], np.uint8), _parts(raster.values)
    for part in block_by_block(parts):
        codes, has_clear = _codes_and_clear(copy_window(raster.values, part), raster.has_alpha)
        if raster.values.shape[-1] in (2, 4) and not has_clear:
            codes = 2 * codes.astype(np.int64)
        own_slots, *found = distinct_codes(codes)
        for code, count, is_stray in zip(*found, strict=True):
            counts[code] += count
            in_stray[code] += count * is_stray
        if len(counts) > _MOST_VALUES:
            raise AhnsegError(f"has over {_MOST_VALUES} values, unlike a mask; check the path")
        slots = _wide_enough(slots, len(counts))
        slots[part] = own_slots
        codes_of_parts.append(found[0])

    distinct = sorted(counts)
    ordered = np.array(distinct)
    for part, own_codes in block_by_block(zip(parts, codes_of_parts, strict=True)):
        if len(own_codes) < len(distinct):
            slots[part] = np.searchsorted(ordered, own_codes).astype(slots.dtype)[slots[part]]
    stray = tuple(in_stray[code] == counts[code] for code in distinct)
    return slots, distinct, tuple(counts[code] for code in distinct), stray


def _parts(values: Values) -> list[tuple[Any, ...]]:
    """Cut a large mask into parts to read.

    A flat mask's transparency is judged as a whole, so one with an alpha band is never cut.
    """
    if len(values.shape) == 4:
        return [(number,) for number in range(values.shape[0])]
    if values.shape[-1] in (2, 4) or prod(values.shape[:2]) <= _MOST_PIXELS_WHOLE:
        return [(slice(None),)]
    return list(boxes(values))


def _wide_enough(slots: np.ndarray, count: int) -> np.ndarray:
    if (dtype := np.min_scalar_type(count)) == slots.dtype:
        return slots
    wider = large_zeros(slots.shape, dtype)
    for rows in row_blocks(slots):
        wider[rows] = slots[rows]
    return wider


def _codes(bands: np.ndarray) -> np.ndarray:
    """Return one whole number for each pixel."""
    if bands.dtype.kind == "f":
        stored, bands = bands, np.rint(bands)
        is_whole = (np.abs(bands) < 2**31).all() and np.abs(stored - bands).max() <= _ROUNDING
        if not is_whole or (
            (stored != bands).any() and len(np.unique(stored)) > len(np.unique(bands))
        ):
            raise AhnsegError(
                "the mask holds fractions; round it to class numbers, or if these are scores, "
                f"{choose_wording('pass them', 'give them to `ahnseg segment`')} {as_scores()}"
            )
    if bands.shape[2] == 1:
        return bands[..., 0].astype(np.uint8 if bands.dtype in (np.uint8, np.bool_) else np.int64)
    if bands.dtype != np.uint8 and not 0 <= bands.min() <= bands.max() <= 255:
        # 8-bit colours that were widened repeat their byte, or leave the low one empty.
        high, low = np.divmod(bands.astype(np.int64), 256)
        if high.min() < 0 or high.max() > 255 or not ((low == high).all() or not low.any()):
            raise AhnsegError(
                "the mask's colours have over 8 bits; save it as grey, or as 8-bit RGB"
            )
        bands = high
    red, green, blue = np.moveaxis(bands.astype(np.int32), 2, 0)
    return np.asarray(red << 16 | green << 8 | blue)


def _transparent(codes: np.ndarray, alpha: np.ndarray, coloured: bool) -> np.ndarray | None:
    """Mark the transparent pixels, or return None if there are none.

    A soft brush's edge counts as painted where it is over half as strong.
    """
    one_colour = not np.ptp(codes)
    # An alpha that is zero under a whole painting is padding.
    if not np.ptp(alpha) and (alpha.max() or not one_colour):
        return None
    strengths, _, stray = distinct_codes(alpha.astype(np.int64))[1:]
    solid = [each for each, thin in zip(strengths, stray, strict=True) if each and not thin]
    grey = not coloured or codes.flat[0] % 0x010101 == 0
    if one_colour and (len(solid) > 1 or (grey and solid and solid[0] < 32)):
        raise AhnsegError("the mask's classes lie in its alpha band; save that band as a grey PNG")
    clear = np.asarray(alpha <= min(solid, default=alpha.max()) / 2)
    return clear if clear.any() else None


def distinct_codes(codes: np.ndarray) -> Distinct:
    """Return each pixel's slot, and each slot's code, its count and whether it is stray."""
    flat = codes.ravel()
    starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]))
    distinct, of_run = np.unique(flat[starts], return_inverse=True)
    lengths = np.diff(starts, append=flat.size)
    slots = of_run.astype(np.min_scalar_type(len(distinct))).repeat(lengths).reshape(codes.shape)
    counts, corner = np.bincount(of_run, lengths).astype(np.int64), slots[:-1, :-1]
    broken = (corner != slots[1:, :-1]) | (corner != slots[:-1, 1:]) | (corner != slots[1:, 1:])
    loose = np.concatenate([corner[broken], slots[-1], slots[:-1, -1]])
    stray = np.bincount(loose, minlength=len(counts)) > 0.95 * counts
    return slots, distinct.tolist(), tuple(counts.tolist()), tuple(stray.tolist())


@dataclass(frozen=True)
class Mask:
    """A mask as it is stored.

    `slots[y, x]` says which of the `values` a pixel has. A palette may have `clear_indices`. A mask
    has labels only where it has `covered` the image.
    """

    slots: np.ndarray
    values: MaskValues
    palette: np.ndarray | None = None
    clear_indices: tuple[int, ...] = ()
    covered: np.ndarray | None = None

    def looked_up(self, by_slot: np.ndarray) -> np.ndarray:
        """Return each pixel's entry in a table, or VOID where it is not covered."""
        numbers = look_up(by_slot, self.slots)
        mark_void(numbers, self.covered)
        return numbers

    @property
    def shape(self) -> tuple[int, ...]:
        return self.slots.shape


def are_shapes(labels: Labels) -> TypeGuard[str | Path | Source]:
    return isinstance(labels, str | Path | Source) and is_vector_file(as_source(labels).path)


def read_mask(
    source: Source,
    grid: Grid | None = None,
    empty_slices: str | None = None,
    series: Series = None,
) -> Mask:
    """Read a data set's mask.

    One of ahnseg's own label maps is read by the classes that it carries.
    """
    with error_context(source):
        raster = (
            raster_of_labels(source, grid, False, series)
            if grid
            else open_labels_raster(source, ReadOptions(series=series))
        )
        mask = with_legend(mask_from_raster(raster), read_legend(raster.description))
        return without_empty_slices(mask, grid, empty_slices)


def without_empty_slices(mask: Mask, grid: Grid | None, choice: str | None) -> Mask:
    """Leave out the slices that nobody labelled, as `labelled_part` finds them.

    What lies outside a cropped mask is left out too, unless the `choice` is "background".
    """
    values = mask.values
    if mask.slots.ndim == 2 or (mask.covered is not None and not values.is_moved):
        return mask
    if any(values.clear):
        background = values.clear.index(True)
    elif (stored := values.indices or values.colours or ()) and {0, (0, 0, 0)} & set(stored):
        background = stored.index(0 if values.indices else (0, 0, 0))
    else:
        return mask
    inside = None if choice == "background" else mask.covered
    if choice is None and _marks_unlabelled_slices(mask):
        choice = "background"
    covered, empty = labelled_part(mask.slots, background, grid.thickness if grid else 1, choice)
    if inside is not None:
        covered, empty = (inside, 0) if covered is None else (covered & inside, empty)
    values = _without_uncovered(values, background, covered)
    return replace(mask, values=replace(values, empty_slices=empty), covered=covered)


def _marks_unlabelled_slices(mask: Mask) -> bool:
    """Tell whether some slices are filled with the void value.

    Whoever does that means the other slices' zeros as background.
    """
    voids = [n for n, index in enumerate(mask.values.indices or ()) if index in _VOIDS]
    slices = (copy_window(mask.slots, (number,)) for number in range(len(mask.slots)))
    return bool(voids) and any(each.flat[0] in voids and not np.ptp(each) for each in slices)


def with_legend(mask: Mask, legend: list[Entry]) -> Mask:
    """Name a mask's values by the legend that it carries.

    An editor may have kept the legend but changed the palette, so the colours must agree.
    """
    values = mask.values
    if not legend or not values.has_palette:
        return mask
    entries = []
    for number, colour in zip(values.indices or (), values.colours or (), strict=True):
        if number == VOID:
            entries.append(Entry("", colour, VOID))
        elif number < len(legend) and legend[number].colour == colour:
            entries.append(legend[number])
        else:
            return mask
    names, _, indices = zip(*entries, strict=True)
    no_data = VOID if "" in names else None
    return replace(mask, values=replace(values, indices=indices, names=names, no_data=no_data))


def mask_of_numbers(numbers: np.ndarray) -> Mask:
    return mask_from_raster(Raster(numbers[..., None], has_colours=False))


def raster_of_labels(
    labels: Labels, grid: Grid, any_size: bool = True, series: Series = None
) -> Raster:
    """Read labels, and align them with the `grid` of their image.

    With `any_size`, labels that cover just the image keep their own resolution.
    """
    how = ReadOptions(series=series, image=grid)
    return align(open_labels_raster(labels, how), grid, any_size=any_size)


def open_labels_raster(labels: Labels, how: ReadOptions = AS_IT_SAYS) -> Raster:
    """Read labels on their own grid, from a file, a Pillow image or an array.

    An array holds whole numbers, or 8-bit colours. A large file's values may be lazy.
    """
    alone = how.image is None
    how = replace(how, stack=alone, bands=(1,), wants_volume=alone, are_labels=True)
    if isinstance(labels, np.ndarray) and np.ma.is_masked(labels):
        return replace(open_raster(unmask(labels), how), no_data=float(NO_VALUE))
    raster = open_raster(labels, how)
    *shape, bands = raster.values.shape
    if raster.kind == "array" and bands > 1 and (bands, raster.values.dtype) not in _COLOURS:
        raise AhnsegError(
            f"the label map is {raster.values.dtype} of shape {(*shape, bands)}; give (height, "
            f"width) class numbers, or pass class scores {as_scores()}"
        )
    return raster


def unmask(labels: ArrayLike) -> np.ndarray:
    """Return a plain array, with NO_VALUE where a masked array hides its pixels."""
    array = np.asarray(labels)
    if not np.ma.is_masked(labels):
        return array
    return np.where(np.ma.getmaskarray(np.ma.asarray(labels)), np.int16(NO_VALUE), array)


def decode_mask(mask: Mask, classes: ClassTable) -> np.ndarray:
    return mask.looked_up(class_numbers(mask.values, classes))


def mask_from_raster(raster: Raster) -> Mask:
    if raster.is_jpeg:
        raise AhnsegError(f"the mask is a JPEG, which damages class values; {LOSSY_FIX}")
    if (pages := raster.pages * (raster.values.shape[2] if raster.paged else 1)) > 1:
        raise AhnsegError(
            f"the mask has {pages} pages, but its image is flat; merge them into one, with a value "
            f"for each class, or if both are stacks, pass {param('axes', 'ZYX')}"
        )
    raster, no_data = _with_whole_no_data(raster)
    slots, distinct, counts, stray = distinct_in_parts(raster)
    has_clear = raster.values.shape[-1] in (2, 4)
    hidden = [has_clear and code % 2 == 1 for code in distinct]
    found = tuple(code >> has_clear for code in distinct)
    indices, colours, form = _meanings(found, raster, raster.values.shape[-1] >= 3)
    values = MaskValues(
        indices, colours, counts, stray, tuple(hidden), form, inverted=raster.white_is_zero
    )
    if no_data in (indices or ()):
        values = replace(values, no_data=no_data)
    values = replace(values, is_moved=raster.is_moved)
    if raster.class_names and indices:
        values = replace(values, names=_declared_names(values, raster.class_names))
    if (covered := raster.covered) is not None:  # the other pixels all hold one of the values
        first = next((number for number, part in enumerate(covered) if not part.all()), 0)
        values = _without_uncovered(values, slots[first].flat[covered[first].argmin()], covered)
    mask = Mask(slots, values, covered=covered)
    if raster.palette is None:
        return mask
    clear_indices = tuple(np.flatnonzero(raster.palette[:, 3:] == 0).tolist())
    return replace(mask, palette=raster.palette[:256, :3], clear_indices=clear_indices)


def _declared_names(values: MaskValues, names: Mapping[int, str]) -> tuple[str, ...]:
    """Name each value as its file does. One that is unlabelled gets an empty name."""
    unnamed = [index for index in values.indices or () if index not in names]
    void = unlabelled_values([*unnamed, *names], declared_no_data([values]))
    void = tuple(index for index in void if index in unnamed or index == values.no_data)
    return tuple(
        "" if index in void else class_name(names.get(index) or f"class {index}")
        for index in values.indices or ()
    )


def _without_uncovered(values: MaskValues, slot: int, covered: np.ndarray | None) -> MaskValues:
    """Count the value in this slot only at the pixels that are `covered`."""
    counts = list(values.counts)
    uncovered = 0 if covered is None else covered.size - int(np.count_nonzero(covered))
    counts[slot] += values.uncovered - uncovered
    return replace(values, counts=tuple(counts), uncovered=uncovered)


def _with_whole_no_data(raster: Raster) -> tuple[Raster, int | None]:
    """Return the raster and its one no-data value, which is a whole number. NaN joins that."""
    no_data, values = raster.no_data, raster.values
    whole = int(no_data) if no_data is not None and float(no_data).is_integer() else None
    if values.dtype.kind != "f":
        return raster, whole
    mark = whole if whole is not None and abs(whole) < 2**24 else NO_VALUE

    def marked(own: np.ndarray, _: object) -> np.ndarray:
        return np.where(equals_no_data(own, no_data) | np.isnan(own), np.float32(mark), own)

    dtype = np.result_type(values.dtype, np.float32)
    return replace(raster, values=map_blocks(values, marked, values.shape[-1], dtype)), mark


def _meanings(
    codes: tuple[int, ...], raster: Raster, coloured: bool
) -> tuple[tuple[int, ...] | None, tuple[Colour, ...] | None, str]:
    """Return the codes' indices and colours, and the mask's form."""
    if coloured:
        colours = tuple((code >> 16, code >> 8 & 255, code & 255) for code in codes)
        grey = all(red == green == blue for red, green, blue in colours)
        return tuple(colour[0] for colour in colours) if grey else None, colours, "rgb"
    if raster.palette is not None:
        entries = raster.palette.tolist() + [[0, 0, 0]] * (max(codes) + 1 - len(raster.palette))
        return codes, tuple((entries[i][0], entries[i][1], entries[i][2]) for i in codes), "palette"
    if raster.values.dtype != np.uint8 or not raster.has_colours:
        return codes, None, "grey"
    shown = [round(code * 255 / (raster.top or 255)) for code in codes]
    if raster.white_is_zero:
        shown = [255 - grey for grey in shown]
    return codes, tuple((grey, grey, grey) for grey in shown), "shallow" if raster.top else "grey"
