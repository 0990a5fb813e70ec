"""Which class each stroke stands for."""

from dataclasses import replace

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.imaging.classes import ClassTable, hex_colour
from ahnseg.imaging.label_images import looked_up, renumbering
from ahnseg.masks.channels import Rows
from ahnseg.masks.drawing import Drawing
from ahnseg.masks.reading import Mask
from ahnseg.masks.single_mask import LabelMap, label_map_of
from ahnseg.masks.values import class_numbers, format_value

_CLASSES_TO_LIST = 24


def own_classes(drawing: Drawing, rows: Rows | None) -> LabelMap:
    """A class for each painted value, named by the `rows` if there are any."""
    drawing = drawing.matched_to([row.colour for row in rows or () if row.colour])
    one_of_each = np.arange(len(drawing.values.counts))[None]
    found = label_map_of(Mask(one_of_each, drawing.values, drawing.palette), rows, ignore=())
    return replace(found, numbers=_spread(found.numbers[0], drawing))


def stroke_numbers(drawing: Drawing, classes: ClassTable) -> np.ndarray:
    """Class numbers and VOID, with the strokes read as masks of these classes would be."""
    if not drawing.values.counts:
        return drawing.slots
    values = drawing.matched_to([*classes.colours, *classes.ignored_colours]).values
    return _spread(class_numbers(values, classes), drawing)


def correction_numbers(drawing: Drawing, classes: ClassTable, rows: Rows | None) -> np.ndarray:
    """Strokes have the classes' own colours or values, unless `rows` name their classes."""
    if rows:
        painted = own_classes(drawing, rows)
        if unknown := [name for name in painted.classes.names if name not in classes.names]:
            raise AhnsegError(f"{unknown[0]!r} is not a class; use {_listed(classes)}")
        by_name = renumbering([classes.names.index(n) for n in painted.classes.names])
        return looked_up(by_name, painted.numbers)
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
    return looked_up(renumbering(by_slot), drawing.slots)
