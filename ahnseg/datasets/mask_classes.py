"""Settling the classes of a data set of masks: from a table, from a model, or from the values."""

from pathlib import Path

from ahnseg.datasets.dataset import Findings, Reading, Sample
from ahnseg.datasets.known_classes import own_table, standard_table
from ahnseg.datasets.layouts import Layout
from ahnseg.errors import about, param
from ahnseg.imaging.classes import NO_CLASSES, ClassTable
from ahnseg.masks.class_inference import (
    suited_to,
    table_from_masks,
    table_from_rows,
    with_ignored,
)
from ahnseg.masks.doubts import blended_values, merged_objects, numbered_objects, ones_beside_255
from ahnseg.masks.values import declared_no_data, lossy_message


def dataset_classes(
    layout: Layout, samples: tuple[Sample, ...], plain: bool, how: Reading, found: Findings
) -> tuple[ClassTable, bool]:
    """The table, and whether its classes have names of their own."""
    if how.merge_objects:
        return merged_objects(list(found.masks.values()), how.ignore), False
    masks, notes, ignore = list(found.masks.values()), list[str](), how.ignore
    table = own_table(layout, plain, found.warnings) or (
        None if plain else standard_table(layout, samples, masks)
    )
    if how.known and not table:
        return suited_to(with_ignored(how.known, ignore), masks), True
    if ignore is None and not (table and any(row.index == 255 for row in table[1])):
        found.problems += ones_beside_255(found.masks)
    if table:
        with about(table[0]):
            classes = table_from_rows(table[1], masks, ignore, notes)
        found.remarks.append(f"Classes are from {table[0]}")
        if isinstance(table[0], Path) and table[0].name.lower() != "classes.csv":
            found.remarks += [
                f"{row.name!r} is ignored; to keep it as a class, list it in a classes.csv"
                for row in table[1]
                if row.ignore
            ]
    else:
        for path in [path for path, values in found.masks.items() if values.looks_lossy]:
            found.problems.append(f"{path}: {lossy_message(found.masks.pop(path))}")
        problems, warnings = blended_values(found.masks)
        found.problems += problems
        found.warnings += warnings
        if not found.masks:
            return NO_CLASSES, False
        found.problems += numbered_objects(found.masks)
        with about(layout.root):
            classes = table_from_masks(list(found.masks.values()), ignore, notes)
        found.remarks.append(
            f"No classes.csv, so the masks give {len(classes)}: {', '.join(classes.names)}"
        )
    found.warnings += [f"{table[0] if table else layout.root}: {note}" for note in notes]
    for index in declared_no_data(masks):
        if index in classes.ignored_indices and index != 255:
            found.remarks.append(f"Mask value {index} is ignored, as it is declared as no-data")
    by_default = not table or all(row.index != 255 and not row.ignore for row in table[1])
    if ignore is None and by_default and 255 in classes.ignored_indices:
        found.remarks.append(
            f"Mask value 255 is ignored; to make it a class, pass {param('ignore_index', [])}"
        )
    return classes, bool(table)
