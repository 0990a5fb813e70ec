"""One mask on its own: its classes, and how to write new labels in its own terms."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.imaging.classes import TRANSPARENT, VOID, ClassTable, complete_colours
from ahnseg.imaging.label_images import LabelEncoding, looked_up
from ahnseg.masks.channels import Rows
from ahnseg.masks.class_inference import table_from_rows
from ahnseg.masks.reading import Mask
from ahnseg.masks.values import CLEAR, MaskValues, class_numbers, format_value, lossy_message
from ahnseg.runtime.limits import MOST_CLASSES
from ahnseg.runtime.messages import log

_LARGEST_VALUE = 65535


@dataclass(frozen=True)
class LabelMap:
    """`numbers` has VOID or a number in `classes`, which lists only the classes that occur."""

    numbers: np.ndarray
    classes: ClassTable
    encoding: LabelEncoding


def label_map_of(mask: Mask, rows: Rows | None, ignore: tuple[int, ...] | None) -> LabelMap:
    values, notes = mask.values, list[str]()
    if rows:
        table = table_from_rows(list(rows), [values], ignore, notes, whole_set=False)
    else:
        table = _own_table(values, ignore)
    for note in notes:
        log.warning("--classes: %s", note)
    by_value = class_numbers(values, table)
    present = np.setdiff1d(by_value, [VOID])
    if not len(present):
        raise AhnsegError("every pixel is ignored; label some, or pass --ignore-index none")
    renumbered = np.full(VOID + 1, VOID, np.uint8)
    renumbered[present] = range(len(present))
    classes = ClassTable(
        tuple(table.names[n] for n in present),
        tuple(table.colours[n] for n in present),
        tuple(table.indices[n] for n in present),
    )
    numbers = looked_up(renumbered[by_value], mask.slots)
    if TRANSPARENT in classes.indices:
        encoding = LabelEncoding(np.arange(len(present), dtype=np.uint8), None, first_is_clear=True)
        return LabelMap(numbers, classes, encoding)
    if not 0 <= min(classes.indices) <= max(classes.indices) <= _LARGEST_VALUE:
        raise AhnsegError(
            f"its classes run from {min(classes.indices)} to {max(classes.indices)}; number them "
            f"within 0 to {_LARGEST_VALUE}, or pass --ignore-index"
        )
    palette = _palette(mask, table, rows) if rows or values.indices else None
    dtype = np.uint8 if max(classes.indices) < 256 else np.uint16
    encoding = LabelEncoding(np.array(classes.indices, dtype), palette)
    return LabelMap(numbers, classes, encoding)


def _own_table(values: MaskValues, ignore: tuple[int, ...] | None) -> ClassTable:
    if values.looks_lossy:
        raise AhnsegError(lossy_message(values))
    if (count := len(values.indices or values.colours or ())) > MOST_CLASSES + 1:
        raise AhnsegError(f"has {count} values, so it is no label map; give at most {MOST_CLASSES}")
    if values.indices is None or any(values.clear):
        if ignore:
            raise AhnsegError(
                "is read by colour, so --ignore-index does not apply; pass --classes, with "
                "ignore set to yes for that colour"
            )
        shown = sorted(set(values.with_transparent().colours or ()))
        colours = complete_colours([None if colour == CLEAR else colour for colour in shown])
        indices = tuple(TRANSPARENT if c == CLEAR else n for n, c in enumerate(shown))
        table = ClassTable(tuple(map(format_value, shown)), colours, indices)
        return replace(table, colours_identify=True, beside_coloured_masks=True)
    ignore = _usually_ignored(values) if ignore is None else ignore
    kept = tuple(index for index in values.indices if index not in ignore)
    if len(kept) > MOST_CLASSES:
        raise AhnsegError(f"has {len(kept)} classes; give at most {MOST_CLASSES}")
    names = tuple(f"class {index}" for index in kept)
    table = ClassTable(names, complete_colours([None] * len(kept)), kept, ignore)
    if not values.has_palette:
        return table
    own = dict(zip(values.indices, values.colours or (), strict=True))
    return replace(table, colours=tuple(own[index] for index in kept))


def _usually_ignored(values: MaskValues) -> tuple[int, ...]:
    """No-data, negative values, and 255 unless it is the white of a grey or two-level mask."""
    found = values.indices or ()
    others = [index for index in found if 0 < index != 255]
    tinted = values.has_palette and len({*(values.colours or [()])[-1]}) > 1
    void = max(others) < max(50, 2 * len(others)) if others else tinted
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
