"""Users' own data, checked in full before any work starts."""

from pathlib import Path

from ahnseg.datasets.dataset import Dataset, Findings, Sample
from ahnseg.datasets.inspection import inspect, with_levels
from ahnseg.datasets.known_classes import own_table, standard_table
from ahnseg.datasets.layouts import Kind, Layout, find_layout
from ahnseg.datasets.matching import match_files
from ahnseg.datasets.split_lists import Splits, listed_splits, lists_in
from ahnseg.errors import AhnsegError, about
from ahnseg.files.listing import holds_images
from ahnseg.files.reading import Source
from ahnseg.imaging.classes import ClassTable
from ahnseg.masks.class_inference import (
    Ignore,
    suited_to,
    table_from_masks,
    table_from_rows,
    with_ignored,
)
from ahnseg.masks.doubts import blended_values, ones_beside_255
from ahnseg.masks.values import class_numbers, declared_no_data, lossy_message

_NO_CLASSES = ClassTable((), (), ())
_ORDER = ("train", "val", "test", None)


def survey_folder(root: Path, ignore: Ignore, known: ClassTable | None, progress: bool) -> Dataset:
    """The data set as far as it can be read, with every problem in its `findings`.

    Without a class table, masks are read with the `known` classes, or classes are inferred.
    """
    layout = find_layout(root)
    found = Findings(layout.title())
    samples, splits, plain = _samples(layout, found)
    if not samples and not found.problems:
        raise AhnsegError(f"{root}: no images found; put photos in images/ and masks in masks/")
    seen = inspect(samples, progress)
    found.problems += seen.problems
    found.warnings += seen.notes
    found.masks = seen.masks
    scaled = dict(zip(samples, with_levels(samples, seen, found), strict=True))
    samples = tuple(scaled.values())
    splits = {name: tuple(scaled[sample] for sample in own) for name, own in splits.items()}
    classes, named = _NO_CLASSES, True
    try:
        if found.masks:
            classes, named = _classes(layout, samples, plain, ignore, known, found)
    except AhnsegError as error:
        found.problems.append(str(error))
    for path, values in found.masks.items() if classes else ():
        try:
            class_numbers(values, classes)
        except AhnsegError as error:
            found.problems.append(f"{path}: {error}")
    return Dataset("folder", root, classes, samples, splits, named, found)


def _samples(layout: Layout, found: Findings) -> tuple[tuple[Sample, ...], Splits, bool]:
    """Also whether this is the plain layout, in which no stray list or table has any say."""
    by_split: dict[str | None, list[Sample]] = {}
    suffixes = set()
    for group in sorted(layout.groups, key=lambda group: _ORDER.index(group.split)):
        matches = match_files(group.photos, group.masks)
        prefix = f"{group.split}/" if group.split else ""
        if layout.kind is Kind.CITYSCAPES and group.split == "test" and _are_blank(matches.pairs):
            found.remarks.append(f"{group.masks}: is left out, as Cityscapes withholds its labels")
            continue
        by_split.setdefault(group.split, []).extend(
            Sample(prefix + name, Source(photo), Source(mask))
            for name, photo, mask in matches.pairs
        )
        suffixes |= matches.suffixes
        found.problems += matches.problems
        found.warnings += matches.notes
        # These exports, and test splits, are known to hold photos that were never labelled.
        expected = layout.kind is Kind.VOC or group.split == "test"
        if matches.unlabelled and expected and (matches.pairs or group.split == "test"):
            first, more = matches.unlabelled[0], len(matches.unlabelled) - 1
            found.warnings.append(f"{first}: has no mask and is left out, like {more} more photos")
        else:
            found.problems += [
                f"{photo}: no mask has this stem; add one, or remove this file"
                for photo in matches.unlabelled
            ]
    samples = tuple(sample for own in by_split.values() for sample in own)
    splits = {split: tuple(own) for split, own in by_split.items() if split}
    usual = all(
        (g.photos.name.lower(), g.masks.name.lower()) == ("images", "masks") for g in layout.groups
    )
    plain = layout.kind is Kind.PLAIN and usual and not suffixes
    lists = lists_in(layout.root)
    if suffixes:
        found.layout += f", with mask names that end in {' or '.join(sorted(suffixes))}"
    if lists and not splits and not plain:
        splits = listed_splits(lists, samples, found.problems, found.warnings)
        listed = {sample for own in splits.values() for sample in own}
        samples = tuple(sample for sample in samples if sample in listed or not splits)
    elif lists and not splits:
        found.warnings.append(f"{lists[0]}: is not used; put each split in a folder of its own")
    if unused := [p for p in layout.unused_folders() if not (lists and p in lists[0].parents)]:
        names = ", ".join(f"{path.relative_to(layout.root)}/" for path in unused)
        said = found.warnings if any(map(holds_images, unused)) else found.remarks
        said.append(f"{layout.root}: these folders are not read: {names}")
    return samples, splits, plain


def _are_blank(pairs: list[tuple[str, Path, Path]]) -> bool:
    """Whether Cityscapes' masks mark only the car's bonnet and the borders, which lie below 7."""
    few = [Sample(name, Source(photo), Source(mask)) for name, photo, mask in pairs[:3]]
    sampled = inspect(few, progress=False).masks
    real = any(mask.stem.lower().endswith("labelids") for _, _, mask in pairs)
    return real and all(
        3 in (m.indices or ()) and max(m.indices or [7]) < 7 for m in sampled.values()
    )


def _classes(
    layout: Layout,
    samples: tuple[Sample, ...],
    plain: bool,
    ignore: Ignore,
    known: ClassTable | None,
    found: Findings,
) -> tuple[ClassTable, bool]:
    """The table, and whether its classes have names of their own."""
    masks, notes = list(found.masks.values()), list[str]()
    table = own_table(layout, plain, found.warnings) or (
        None if plain else standard_table(layout, samples, masks)
    )
    if known and not table:
        return suited_to(with_ignored(known, ignore), masks), True
    if ignore is None and not (table and any(row.index == 255 for row in table[1])):
        found.problems += ones_beside_255(found.masks)
    if table:
        with about(table[0]):
            classes = table_from_rows(table[1], masks, ignore, notes)
        found.remarks.append(f"Classes are from {table[0]}")
    else:
        for path in [path for path, values in found.masks.items() if values.looks_lossy]:
            found.problems.append(f"{path}: {lossy_message(found.masks.pop(path))}")
        problems, warnings = blended_values(found.masks)
        found.problems += problems
        found.warnings += warnings
        if not found.masks:
            return _NO_CLASSES, False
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
            "Mask value 255 is ignored; to make it a class, pass --ignore-index none"
        )
    return classes, bool(table)
