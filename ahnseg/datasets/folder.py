"""Users' own data: folders of images and masks, checked in full before any work starts."""

import logging
from pathlib import Path

from ahnseg.datasets.dataset import Dataset, Sample, refuse_if_any, require_same_size
from ahnseg.errors import AhnsegError, about
from ahnseg.files.identity import folded
from ahnseg.files.listing import child_named, image_files
from ahnseg.files.photos import read_photo
from ahnseg.files.reading import Source
from ahnseg.imaging.classes import ClassTable
from ahnseg.masks.class_file import read_class_file
from ahnseg.masks.class_inference import table_from_masks, table_from_rows, with_ignored
from ahnseg.masks.reading import MaskValues, class_numbers, lossy_message, read_mask
from ahnseg.runtime.progress import progress_bar

_SPLIT_FOLDERS = {"train": ("train",), "val": ("val", "validation", "valid"), "test": ("test",)}
log = logging.getLogger("ahnseg")


def open_folder(
    root: Path, ignore: tuple[int, ...] | None, known: ClassTable | None, progress: bool
) -> Dataset:
    """Without classes.csv, masks are read with the `known` classes, or classes are inferred."""
    problems: list[str] = []
    splits = {
        split: _pair(folder, f"{split}/", problems)
        for split, names in _SPLIT_FOLDERS.items()
        if (folder := child_named(root, *names))
    }
    samples = sum(splits.values(), ()) if splits else _pair(root, "", problems)
    if not samples and not problems:
        raise AhnsegError(f"{root}: no images found; put photos in images/ and masks in masks/")
    class_file = child_named(root, "classes.csv")
    rows = read_class_file(class_file) if class_file else None
    masks = _inspect(samples, problems, rows is None and known is None, progress)
    try:
        with about(class_file or root):
            if rows is not None:
                classes = table_from_rows(rows, list(masks.values()), ignore)
            elif known:
                classes = with_ignored(known, ignore)
            else:
                classes = table_from_masks(list(masks.values()), ignore)
    except AhnsegError:
        refuse_if_any(problems, root)
        raise
    for path, values in masks.items():
        try:
            class_numbers(values, classes)
        except AhnsegError as error:
            problems.append(f"{path}: {error}")
    refuse_if_any(problems, root)
    if rows is None and known is None:
        log.info(f"No classes.csv, so the masks give {len(classes)}: {', '.join(classes.names)}")
    if ignore is None and known is None and 255 in classes.ignored_indices:
        log.info("Mask value 255 is ignored; to make it a class, pass --ignore-index none")
    return Dataset("folder", root, classes, samples, splits, bool(rows or known))


def _pair(folder: Path, prefix: str, problems: list[str]) -> tuple[Sample, ...]:
    by_stem: list[dict[str, Path]] = []
    for name in ("images", "masks"):
        inner = child_named(folder, name)
        if inner is None:
            raise AhnsegError(
                f"{folder}: has no {name}/ folder; lay the data out as ROOT/images and ROOT/masks, "
                "or as those two inside ROOT/train, ROOT/val and ROOT/test"
            )
        by_stem.append({})
        for path in image_files(inner):
            stem = folded(path.stem)
            if stem in by_stem[-1]:
                problems.append(
                    f"{path}: has the same stem as {by_stem[-1][stem].name}; rename one"
                )
            by_stem[-1][stem] = path
    images, masks = by_stem
    for have, lack, kind in ((images, masks, "mask"), (masks, images, "image")):
        problems += [
            f"{path}: no {kind} has this stem; add one, or remove this file"
            for stem, path in have.items()
            if stem not in lack
        ]
    return tuple(
        Sample(prefix + path.stem, Source(path), Source(masks[stem]))
        for stem, path in images.items()
        if stem in masks
    )


def _inspect(
    samples: tuple[Sample, ...], problems: list[str], inferring: bool, progress: bool
) -> dict[Path, MaskValues]:
    masks = {}
    with progress_bar("checking", len(samples), progress) as bar:
        for sample in samples:
            try:
                mask = read_mask(sample.mask)
                if inferring and mask.values.looks_lossy:
                    raise AhnsegError(f"{sample.mask}: {lossy_message(mask.values)}")
                masks[sample.mask.path] = mask.values
                shape = read_photo(sample.image).shape
                with about(sample.mask):
                    require_same_size(shape, mask.shape, sample.image)
            except AhnsegError as error:
                problems.append(str(error))
            bar.update()
    return masks
