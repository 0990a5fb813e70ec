"""Open a data set whose labels are scribbles, and notice masks that are really scribbles."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.morphology import skeletonize

from ahnseg.datasets.dataset import Dataset, DatasetOptions, Findings, Sample
from ahnseg.datasets.known_classes import own_table
from ahnseg.datasets.layouts import Layout, image_layout
from ahnseg.datasets.pairing import has_mask_suffix
from ahnseg.datasets.splits import listed_splits, lists_in
from ahnseg.datasets.validate import check_samples
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.image.classes import NO_CLASSES, VOID, ClassTable, Colour
from ahnseg.io.listing import as_stacks, image_tree, is_own_output, stem_of
from ahnseg.io.pairing import STROKE_ENDINGS, STROKES, find_partners, spare_partners
from ahnseg.io.source import Source
from ahnseg.labels.class_mapping import Ignore, table_from_masks, table_from_rows
from ahnseg.labels.class_table import ClassRow
from ahnseg.labels.mask_values import class_numbers, format_value
from ahnseg.labels.masks import Mask, read_mask
from ahnseg.labels.scribbles import Drawing

_MASKS_TO_TRY, _LEAST_UNPAINTED, _MOST_PIXELS = 4, 0.8, 4_000_000
# A brush has one width. Real things that are so sparse, such as leaves and cells, have many.
_WIDEST_OVER_USUAL, _LEAST_LENGTH_OVER_WIDTH = 1.5, 4


def survey_scribbles(root: Path, folder: Path, how: DatasetOptions, progress: bool) -> Dataset:
    """Read the images in `root` that have strokes in `folder`, all as the train split."""
    how.refuse_unused("class_field", "layer")
    if not root.is_dir():
        raise AhnsegError(f"{root}: no such folder; check {param('root')}")
    if not folder.is_dir():
        raise AhnsegError(
            f"{folder}: no such folder; give {param('scribbles')} the folder of strokes"
        )
    layout, found = image_layout(root), Findings("images and brush strokes")
    images = _training_images(layout, folder, how.bands.read_options.stack)
    samples = _with_strokes(images, folder, how.ignore, found)
    samples, seen = check_samples(samples, how, found, progress)
    for said in sorted({drawing.unpainted for drawing in seen.drawings.values()}):
        found.remarks.append(f"Unpainted is {said}")
    classes = NO_CLASSES
    if not found.problems:
        with error_context(folder):
            classes = _classes(layout, seen.drawings, found)
    return Dataset("folder", root, classes, samples, {"train": samples}, findings=found)


def _training_images(layout: Layout, strokes: Path, stack: bool) -> list[tuple[Path, Path]]:
    """List each image outside the test split, with the sub-folder for its strokes."""
    images = [
        (path, Path(group.split or "", path.parent.relative_to(group.images)))
        for group in layout.groups
        if group.split != "test"
        for path in _images_in(group.images, stack)
        if not (has_mask_suffix(path) or is_own_output(path))
    ]
    if strokes.resolve() not in {group.images.resolve() for group in layout.groups}:
        images = [image for image in images if strokes.resolve() not in image[0].resolve().parents]
    images = [image for image in images if not stem_of(image[0]).endswith(STROKE_ENDINGS)]
    if not images:
        folder = "train/images" if layout.groups[0].split else "images"
        raise AhnsegError(f"{layout.root}: has no images to train on; put them in {folder}/")
    named = [
        Sample((inner / stem_of(path)).as_posix(), Source(path), Source(path))
        for path, inner in images
    ]
    lists = lists_in(layout.root)
    listed = listed_splits(lists, tuple(named), [], []) if lists else {}
    for_testing = {sample.image.path for sample in listed.get("test", ())}
    return [image for image in images if image[0] not in for_testing]


def _images_in(folder: Path, stack: bool) -> list[Path]:
    return as_stacks(image_tree(folder), folder) if stack else image_tree(folder)


def _with_strokes(
    images: list[tuple[Path, Path]], folder: Path, ignore: Ignore, found: Findings
) -> tuple[Sample, ...]:
    samples = []
    partners = find_partners(images, folder, STROKES, optional=True)
    for (image, inner), partner in zip(images, partners, strict=True):
        if isinstance(partner, str):
            found.problems.append(partner)
        elif partner:
            name = (inner / stem_of(image)).as_posix()
            samples.append(
                Sample(name, Source(image), Source(partner), painted=True, unpainted=ignore)
            )
        else:
            found.remarks.append(f"{image}: has no strokes, and is left out")
    if not any(partners):
        example = f", such as {stem_of(images[0][0])}.png" if images else ""
        raise AhnsegError(
            f"{folder}: holds no strokes for a training image; name each after its image{example}"
        )
    found.remarks.append(f"{len(samples)} of {len(images)} images have strokes; no mask is read")
    used = [image for image, _ in images] + [sample.mask.path for sample in samples]
    found.warnings += spare_partners(folder, STROKES, used, "training image")
    return tuple(samples)


def _classes(layout: Layout, drawings: dict[Path, Drawing], found: Findings) -> ClassTable:
    table = own_table(layout, False, found.warnings)
    rows: list[ClassRow] = table[1] if table else []
    known: list[Colour] = [row.colour for row in rows if row.colour]
    for path, drawing in drawings.items():  # one paint comes out a little different in each file
        if drawing.values.counts:
            found.masks[path] = drawing.matched_to(known).values
            known += found.masks[path].colours or ()
    masks, notes = list(found.masks.values()), list[str]()
    if len({value for mask in masks for value in mask.indices or mask.colours or ()}) < 2:
        raise AhnsegError(
            "its strokes show under two classes; paint the background or another class too, in a "
            "second colour"
        )
    classes = (
        table_from_rows(rows, masks, (), notes) if table else table_from_masks(masks, (), notes)
    )
    found.warnings += [f"{table[0] if table else layout.root}: {note}" for note in notes]
    for path, values in found.masks.items():
        try:
            class_numbers(values, classes)
        except AhnsegError as error:
            found.problems.append(f"{path}: {error}")
    if VOID in classes.indices:
        return classes
    # So that the model can be scored on masks that have the usual void.
    return replace(classes, ignored_indices=tuple(sorted({*classes.ignored_indices, VOID})))


def stroke_warning(dataset: Dataset) -> str | None:
    samples = dataset.split("train") or dataset.samples
    if dataset.findings.preprocessing.is_volume:
        return _zeros_warning(dataset)
    if samples[0].drawn:
        return None
    files = [sample.second_mask or sample.mask for sample in samples[:_MASKS_TO_TRY]]
    masks = []
    for file in files:
        with suppress(AhnsegError):  # which is reported when the mask is used
            masks.append(read_mask(file))
    if not masks or not all(map(_is_sparse_and_even, masks)):
        return None
    values = masks[0].values
    if max(len(mask.values.counts) for mask in masks) < 3:  # one thin class, as cracks are
        return None
    unpainted = (values.indices or values.colours or ())[int(np.argmax(values.counts))]
    advice = f"train with {param('scribbles')} and their folder"
    if isinstance(unpainted, int) and unpainted in dataset.classes.indices:
        advice += (
            f", or pass {param('ignore_index', unpainted)}; "
            f"if it is a class, pass {param('ignore_index', [])}"
        )
    return (
        f"{files[0]}: the masks look like brush strokes, with {format_value(unpainted)} left "
        f"unpainted; if they are, {advice}"
    )


def _zeros_warning(dataset: Dataset) -> str | None:
    """Return a message if labelled slices are mostly 0.

    ilastik and napari leave 0 wherever nothing was painted, in the labelled slices too.
    """
    masks = dataset.findings.masks
    if dataset.named or 0 not in dataset.classes.indices:
        return None
    for values in masks.values():
        is_mostly_zero = (values.indices or (1,))[0] == 0 and len(values.counts) > 2
        is_mostly_zero &= values.counts[0] > _LEAST_UNPAINTED * sum(values.counts)
        is_sparse = values.uncovered and (values.empty_slices or not values.is_moved)
        if not (is_sparse and is_mostly_zero):
            return None
    return (
        f"{next(iter(masks))}: its labelled slices are mostly 0; if they hold brush strokes, pass "
        f"{param('ignore_index', 0)}, and if 0 is a class, {param('ignore_index', [])}"
    )


def _is_sparse_and_even(mask: Mask) -> bool:
    counts = mask.values.counts
    if max(counts) < _LEAST_UNPAINTED * mask.slots.size or mask.slots.size > _MOST_PIXELS:
        return False
    painted = mask.slots != np.argmax(counts)
    if not painted.any():
        return True
    depth = ndimage.distance_transform_edt(painted)
    usual, widest = np.percentile(depth[skeletonize(painted)], [50, 95])
    length = np.count_nonzero(painted) / (2 * usual) / ndimage.label(painted, np.ones((3, 3)))[1]
    is_even = widest <= _WIDEST_OVER_USUAL * usual + 0.5
    return bool(is_even and length >= _LEAST_LENGTH_OVER_WIDTH * usual)
