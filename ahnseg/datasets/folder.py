"""Open a folder of images and masks as a data set, and settle its classes."""

from dataclasses import replace
from pathlib import Path

from ahnseg.datasets.dataset import Dataset, DatasetOptions, Findings, Sample
from ahnseg.datasets.instances import instance_folders, with_instances
from ahnseg.datasets.known_classes import own_table, standard_table
from ahnseg.datasets.layouts import INSTANCES_FOLDER, Kind, Layout
from ahnseg.datasets.pairing import match_stacks
from ahnseg.datasets.splits import Splits, listed_splits, lists_in, with_samples
from ahnseg.datasets.validate import check_samples, inspect
from ahnseg.datasets.vectors import survey_vectors
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.image.classes import NO_CLASSES, VOID, ClassTable
from ahnseg.io.listing import holds_images, is_vector_file
from ahnseg.io.source import Source
from ahnseg.labels.class_mapping import (
    adapt_to_masks,
    table_from_masks,
    table_from_rows,
    with_ignored,
)
from ahnseg.labels.class_table import listed_table
from ahnseg.labels.mask_checks import (
    blended_values,
    numbered_objects,
    ones_beside_255,
    table_for_objects,
)
from ahnseg.labels.mask_values import class_numbers, declared_no_data, lossy_message, stray_pixels

_ORDER = ("train", "val", "test", None)


def dataset_classes(
    layout: Layout, samples: tuple[Sample, ...], plain: bool, how: DatasetOptions, found: Findings
) -> tuple[ClassTable, bool]:
    """Settle a data set's class table. Also return whether its classes have names."""
    is_numbered = samples[0].instances == samples[0].mask
    if how.merge_objects or is_numbered or samples[0].mask.path.parent.name == INSTANCES_FOLDER:
        classes = table_for_objects(list(found.masks.values()), how.ignore)
        named = None if how.merge_objects else _two_classes(layout, plain, how, found)
        return (
            replace(classes, names=named.names, colours=named.colours) if named else classes
        ), bool(named)
    masks, notes, ignore = list(found.masks.values()), list[str](), how.ignore
    table = own_table(layout, plain, found.warnings) or (
        None if plain else standard_table(layout, samples, masks)
    )
    if how.known and not table:
        return adapt_to_masks(with_ignored(how.known, ignore), masks), True
    if ignore is None and not (table and any(row.index == 255 for row in table[1])):
        found.problems += ones_beside_255(found.masks)
    if table:
        with error_context(table[0]):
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
        with error_context(layout.root):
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


def _two_classes(
    layout: Layout, plain: bool, how: DatasetOptions, found: Findings
) -> ClassTable | None:
    """Find a table that names the background of numbered masks, and then their objects."""
    table = own_table(layout, plain, found.warnings)
    classes = listed_table(table[1]) if table else how.known
    if classes and len(classes) == 2 and classes.indices[0] == 0:
        return classes
    if table:
        found.warnings.append(f"{table[0]}: is not used, as numbered masks have just two classes")
    return None


def survey_folder(layout: Layout, how: DatasetOptions, progress: bool) -> Dataset:
    """Read a data set of masks as far as it can be read, with every problem in its `findings`."""
    root, found = layout.root, Findings(layout.title())
    samples, splits, plain = _samples(layout, how, found)
    if not samples and not found.problems:
        raise AhnsegError(f"{root}: no images found; put images in images/ and masks in masks/")
    if samples and is_vector_file(samples[0].mask.path):
        return survey_vectors(layout, samples, splits, how, found, progress)
    how.refuse_unused("ignore_uncovered", "class_field", "layer")
    inspected, seen = check_samples(
        with_instances(layout, samples, how, found), how, found, progress
    )
    found.masks = seen.masks
    samples, splits = inspected, with_samples(splits, dict(zip(samples, inspected, strict=True)))
    classes, named = NO_CLASSES, True
    try:
        if found.masks:
            classes, named = dataset_classes(layout, samples, plain, how, found)
    except AhnsegError as error:
        found.problems.append(str(error))
    dataset = Dataset("folder", root, classes, samples, splits, named, found)
    if not classes:
        return dataset
    labelled = _check_values(classes, found)
    tests = splits.get("test", ())
    if tests and not found.problems and not any(sample.key in labelled for sample in tests):
        found.remarks.append(f"{tests[0].mask.path.parent}: is left out, as it has no labels")
        del splits["test"]
        return replace(dataset, samples=tuple(s for own in splits.values() for s in own))
    return dataset


def _check_values(classes: ClassTable, found: Findings) -> set[Path]:
    """Check that every mask value has a class, and return the masks that label anything."""
    labelled, speckled = set(), []
    for path, values in found.masks.items():
        try:
            if (class_numbers(values, classes) != VOID).any():
                labelled.add(path)
            if count := stray_pixels(values, classes):
                speckled.append(f"{path}: {count} stray pixels have no class, and are ignored")
        except AhnsegError as error:
            found.problems.append(f"{path}: {error}")
    if speckled:
        more = f" ({len(speckled) - 1} more masks have some)" if speckled[1:] else ""
        found.warnings.append(speckled[0] + more)
    return labelled


def _samples(
    layout: Layout, how: DatasetOptions, found: Findings
) -> tuple[tuple[Sample, ...], Splits, bool]:
    """Pair images with masks, and find their splits.

    Also return whether this is the plain layout, in which no stray table has any say.
    """
    by_split: dict[str | None, list[Sample]] = {}
    suffixes = set()
    for group in sorted(layout.groups, key=lambda group: _ORDER.index(group.split)):
        is_of_folders = how.bands.read_options.stack and not group.matches
        matches = match_stacks(group.images, group.masks) if is_of_folders else group.pairing
        prefix = group.split if group.prefix is None else group.prefix
        prefix = f"{prefix}/" if prefix else ""
        if layout.kind is Kind.CITYSCAPES and group.split == "test" and _are_blank(matches.pairs):
            found.remarks.append(f"{group.masks}: is left out, as Cityscapes withholds its labels")
            continue
        by_split.setdefault(group.split, []).extend(
            Sample(prefix + name, Source(image), Source(mask))
            for name, image, mask in matches.pairs
        )
        suffixes |= matches.suffixes
        found.problems += matches.problems
        found.warnings += matches.notes
        # These exports, and test splits, are known to hold images that were never labelled.
        expected = layout.kind is Kind.VOC or group.split == "test"
        if matches.unlabelled and expected and (matches.pairs or group.split == "test"):
            found.warnings += [
                f"{path}: has no mask and is left out" for path in matches.unlabelled
            ]
        else:
            found.problems += [
                f"{image}: no mask has this stem; add one, or remove this file"
                for image in matches.unlabelled
            ]
    samples = tuple(sample for own in by_split.values() for sample in own)
    splits = {split: tuple(own) for split, own in by_split.items() if split}
    usual = all(
        (g.images.name.lower(), g.masks.name.lower()) == ("images", "masks") for g in layout.groups
    )
    plain = layout.kind is Kind.PLAIN and usual and not suffixes
    lists = lists_in(layout.root)
    if suffixes:
        found.layout += f", with mask names that end in {' or '.join(sorted(suffixes))}"
    if lists and not splits:
        augmented = layout.groups[0].masks.name.lower().endswith("aug")
        splits = listed_splits(lists, samples, found.problems, found.warnings, augmented)
        listed = {sample for own in splits.values() for sample in own}
        samples = tuple(sample for sample in samples if sample in listed or not splits)
    read = {*(lists[0].parents if lists else ()), *instance_folders(layout, how.instances).values()}
    if unused := [p for p in layout.unused_folders() if not any(r.is_relative_to(p) for r in read)]:
        names = ", ".join(f"{path.relative_to(layout.root)}/" for path in unused)
        said = found.warnings if any(map(holds_images, unused)) else found.remarks
        said.append(f"{layout.root}: these folders are not read: {names}")
    return samples, splits, plain


def _are_blank(pairs: list[tuple[str, Path, Path]]) -> bool:
    """Tell whether Cityscapes' masks mark only the car's bonnet and the borders, below 7."""
    few = [Sample(name, Source(image), Source(mask)) for name, image, mask in pairs[:3]]
    sampled = inspect(few, progress=False).masks
    real = any(mask.stem.lower().endswith("labelids") for _, _, mask in pairs)
    return real and all(
        3 in (m.indices or ()) and max(m.indices or [7]) < 7 for m in sampled.values()
    )
