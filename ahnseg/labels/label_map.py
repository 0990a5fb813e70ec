"""Find the classes of one mask on its own, and write new labels with its values and colours."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.errors import AhnsegError, as_scores, param
from ahnseg.image.classes import TRANSPARENT, VOID, ClassTable, complete_colours
from ahnseg.image.label_maps import LARGEST_VALUE, LabelEncoding, positions_among
from ahnseg.labels.class_mapping import table_from_rows
from ahnseg.labels.class_table import Rows
from ahnseg.labels.mask_values import (
    CLEAR,
    MaskValues,
    class_numbers,
    declared_no_data,
    format_value,
    lossy_message,
)
from ahnseg.labels.masks import Mask
from ahnseg.labels.unlabelled import require_second_class, unlabelled_values
from ahnseg.runtime.limits import MOST_CLASSES
from ahnseg.runtime.messages import tell_choice


@dataclass(frozen=True)
class LabelMap:
    """A label map with its classes.

    `numbers` has VOID or a number in `classes`, which lists only the classes that occur.
    """

    numbers: np.ndarray
    classes: ClassTable
    encoding: LabelEncoding


def label_map_of(mask: Mask, rows: Rows | None, ignore: tuple[int, ...] | None) -> LabelMap:
    values, table = mask.values, table_of(mask.values, rows, ignore)
    if values.no_data == 0 and ignore is None:  # as a mask of one kind of object often says
        require_second_class(values.indices or (), table.ignored_indices)
    if ignore is None and (
        left_out := [i for i in values.indices or () if i in table.ignored_indices]
    ):
        tell_choice(f"unlabelled is {' and '.join(map(str, left_out))}", logging.DEBUG)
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


def table_of(values: MaskValues, rows: Rows | None, ignore: tuple[int, ...] | None) -> ClassTable:
    """Make one mask's class table.

    The mask is a set of one, so no other file has a say in its classes.
    """
    if not rows:
        return _own_table(values, ignore)
    notes = list[str]()
    table = table_from_rows(list(rows), [values], ignore, notes, whole_set=False)
    for note in notes:
        tell_choice(f"{param('classes')}: {note}")
    return table


def _own_table(values: MaskValues, ignore: tuple[int, ...] | None) -> ClassTable:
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
    ignore = unlabelled_values(values.indices, declared_no_data([values]), ignore)
    kept = tuple(index for index in values.indices if index not in ignore)
    if len(kept) > MOST_CLASSES:
        raise AhnsegError(f"has {len(kept)} classes; give at most {MOST_CLASSES}")
    declared = dict(zip(values.indices, values.names or (), strict=False))
    names = tuple(declared.get(index) or f"class {index}" for index in kept)
    table = ClassTable(names, complete_colours([None] * len(kept)), kept, ignore)
    if not values.has_palette:
        return table
    own = dict(zip(values.indices, values.colours or (), strict=True))
    return replace(table, colours=tuple(own[index] for index in kept))


def _palette(mask: Mask, table: ClassTable, rows: Rows | None) -> np.ndarray:
    """Choose a colour for each of 256 values: the class table's if given, or else the mask's."""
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
