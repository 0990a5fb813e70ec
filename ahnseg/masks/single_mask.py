"""One mask on its own: its classes, and how to write new labels in its own terms."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.errors import AhnsegError, as_scores, param
from ahnseg.files.reading import Source
from ahnseg.imaging.classes import TRANSPARENT, VOID, ClassTable, complete_colours
from ahnseg.imaging.label_images import LARGEST_VALUE, LabelEncoding, positions_among
from ahnseg.masks.channels import Rows
from ahnseg.masks.class_inference import table_from_rows
from ahnseg.masks.reading import Mask, mask_from_raster, raster_of_labels
from ahnseg.masks.values import CLEAR, MaskValues, class_numbers, format_value, lossy_message
from ahnseg.runtime.limits import MOST_CLASSES
from ahnseg.runtime.messages import log


@dataclass(frozen=True)
class LabelMap:
    """`numbers` has VOID or a number in `classes`, which lists only the classes that occur."""

    numbers: np.ndarray
    classes: ClassTable
    encoding: LabelEncoding


def is_255_void_in(files: list[Source]) -> bool | None:
    """One decision for a whole batch, which is logged. None if no map holds 255."""
    every = []
    for file in files:
        with suppress(AhnsegError):  # which is reported when its turn comes
            every.append(mask_from_raster(raster_of_labels(file)).values)
    white = [values for values in every if 255 in (values.indices or ())]
    if not white:
        return None
    found = {index for values in every for index in values.indices or ()}
    void = _looks_void(found, white[0])
    if void:
        log.info(f"Mask value 255 is ignored; to make it a class, pass {param('ignore_index', [])}")
    else:
        log.info(f"Mask value 255 is a class; to ignore it, pass {param('ignore_index', 255)}")
    return void


def label_map_of(
    mask: Mask, rows: Rows | None, ignore: tuple[int, ...] | None, void_255: bool | None = None
) -> LabelMap:
    values, table = mask.values, table_of(mask.values, rows, ignore, void_255)
    by_value = class_numbers(values, table)
    present = np.setdiff1d(by_value, [VOID])
    if not len(present):
        raise AhnsegError(
            f"every pixel is ignored; label some, or pass {param('ignore_index', [])}"
        )
    classes = ClassTable(
        tuple(table.names[n] for n in present),
        tuple(table.colours[n] for n in present),
        tuple(table.indices[n] for n in present),
    )
    numbers = mask.looked_up(positions_among(present, by_value))
    if TRANSPARENT in classes.indices:
        encoding = LabelEncoding(np.arange(len(present), dtype=np.uint8), None, first_is_clear=True)
        return LabelMap(numbers, classes, encoding)
    if not 0 <= min(classes.indices) <= max(classes.indices) <= LARGEST_VALUE:
        raise AhnsegError(
            f"its classes run from {min(classes.indices)} to {max(classes.indices)}; number them "
            f"within 0 to {LARGEST_VALUE}, or pass {param('ignore_index')}"
        )
    palette = _palette(mask, table, rows) if rows or values.indices else None
    dtype = np.uint8 if max(classes.indices) < 256 else np.uint16
    encoding = LabelEncoding(np.array(classes.indices, dtype), palette)
    return LabelMap(numbers, classes, encoding)


def table_of(
    values: MaskValues, rows: Rows | None, ignore: tuple[int, ...] | None, void_255: bool | None
) -> ClassTable:
    """Unless `ignore` or `void_255` says, the mask's own values decide what 255 is."""
    if not rows:
        return _own_table(values, ignore, void_255)
    notes = list[str]()
    table = table_from_rows(list(rows), [values], ignore, notes, whole_set=False)
    for note in notes:
        log.warning(f"{param('classes')}: %s", note)
    return table


def _own_table(
    values: MaskValues, ignore: tuple[int, ...] | None, void_255: bool | None
) -> ClassTable:
    if values.looks_lossy:
        advice = f"; or if its greys are probabilities, pass it {as_scores()}"
        raise AhnsegError(lossy_message(values) + (advice if values.greys else ""))
    if (count := len(values.indices or values.colours or ())) > MOST_CLASSES + 1:
        raise AhnsegError(f"has {count} values, so it is no label map; give at most {MOST_CLASSES}")
    if values.indices is None or any(values.clear):
        if ignore:
            raise AhnsegError(
                f"is read by colour, so {param('ignore_index')} does not apply; pass "
                f"{param('classes')}, with ignore set to yes for that colour"
            )
        shown = sorted(set(values.with_transparent().colours or ()))
        colours = complete_colours([None if colour == CLEAR else colour for colour in shown])
        indices = tuple(TRANSPARENT if c == CLEAR else n for n, c in enumerate(shown))
        table = ClassTable(tuple(map(format_value, shown)), colours, indices)
        return replace(table, colours_identify=True, beside_coloured_masks=True)
    ignore = _usually_ignored(values, void_255) if ignore is None else ignore
    kept = tuple(index for index in values.indices if index not in ignore)
    if len(kept) > MOST_CLASSES:
        raise AhnsegError(f"has {len(kept)} classes; give at most {MOST_CLASSES}")
    names = tuple(f"class {index}" for index in kept)
    table = ClassTable(names, complete_colours([None] * len(kept)), kept, ignore)
    if not values.has_palette:
        return table
    own = dict(zip(values.indices, values.colours or (), strict=True))
    return replace(table, colours=tuple(own[index] for index in kept))


def _looks_void(found: Collection[int], values: MaskValues) -> bool:
    """255 is void, unless it is the white of a grey or two-level mask."""
    others = [index for index in found if 0 < index != 255]
    tinted = values.has_palette and len({*(values.colours or [()])[-1]}) > 1
    return max(others) < max(50, 2 * len(others)) if others else tinted


def _usually_ignored(values: MaskValues, void_255: bool | None) -> tuple[int, ...]:
    """No-data, negative values, and 255 if that is void."""
    found = values.indices or ()
    void = _looks_void(found, values) if void_255 is None else void_255
    # A mask of one kind of object often declares its background as no-data.
    no_data = values.no_data if len(found) > 2 or values.no_data else None
    unlabelled = tuple(index for index in found if index < 0 or index == no_data)
    return (*unlabelled, 255) if void else unlabelled


def _palette(mask: Mask, table: ClassTable, rows: Rows | None) -> np.ndarray:
    """A colour for each of 256 values: the class table's if one was given, or else the mask's."""
    palette = np.array(complete_colours([None] * 256), np.uint8)
    if mask.palette is not None:
        palette[: len(mask.palette)] = mask.palette
    indices, colours = (
        (table.indices, table.colours) if rows else (mask.values.indices, mask.values.colours)
    )
    for index, colour in zip(indices or (), colours or (), strict=False):
        if 0 <= index < 256:
            palette[index] = colour
    return palette
