"""Open a label map for measuring, with its classes, its pixel size and any image of its own."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.analysis.objects import KnownObjects
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.geometry import Grid, size_text
from ahnseg.image.bands import BandChoice
from ahnseg.image.classes import TRANSPARENT, VOID, ClassTable, Colour, Entry, read_legend
from ahnseg.image.instances import classes_of_objects
from ahnseg.image.label_maps import LARGEST_VALUE, look_up, mark_void
from ahnseg.image.regions import Regions, mark_outside
from ahnseg.image.stored import StoredBands, name_of, read_bands
from ahnseg.io.align import align, inherit_geometry, require_same_steps
from ahnseg.io.arrange import with_spacing
from ahnseg.io.axes import AS_IT_SAYS, ReadOptions
from ahnseg.io.lazy import large_copy
from ahnseg.io.listing import is_vector_file
from ahnseg.io.raster import Raster
from ahnseg.io.read import ImageLike, declared_grid
from ahnseg.io.source import Source, as_source
from ahnseg.io.suffixes import EVERY_LABELS, LABELS, MAP_LABELS, OBJECTS, REPORT, STACK_LABELS
from ahnseg.io.write import output_digest
from ahnseg.labels.class_mapping import Ignore
from ahnseg.labels.class_table import Rows
from ahnseg.labels.label_map import table_of
from ahnseg.labels.mask_checks import table_for_objects
from ahnseg.labels.mask_values import MaskValues, class_numbers, format_value
from ahnseg.labels.masks import (
    Labels,
    Mask,
    decode_mask,
    mask_from_raster,
    open_labels_raster,
    with_legend,
)
from ahnseg.pipeline.region_files import read_within
from ahnseg.pipeline.result import Segmentation
from ahnseg.runtime.limits import MOST_CLASSES

_UNREADABLE = OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError
_NAME_OF_AN_ARRAY = "the labels"


@dataclass(frozen=True)
class OwnResult:
    """What the report beside one of ahnseg's own label files says of it.

    A PNG has no scale, but its `twin` TIFF does. An array needs the `read_options` for that.
    `report` is the whole record.
    """

    classes: ClassTable
    has_no_data: bool
    twin: Path | None
    read_options: ReadOptions
    report: dict[str, Any]

    def table_for(self, values: MaskValues) -> ClassTable:
        """Return the class table that reads our own labels as `LabelEncoding` wrote them."""
        indices = self.classes.indices
        top = VOID if max(indices) <= VOID else LARGEST_VALUE
        no_data = next(value for value in range(top, -1, -1) if value not in indices)
        table = replace(self.classes, ignored_indices=(no_data,))
        if values.form != "rgb":
            return table
        table = replace(table, colours_identify=True, beside_coloured_masks=True)
        if self.has_no_data:
            return replace(table, ignored_indices=(TRANSPARENT,))
        return replace(table, indices=(TRANSPARENT, *indices[1:])) if any(values.clear) else table


def labels_suffix(path: Path) -> str | None:
    """Return the file's suffix, if it is named as `segment` names its labels."""
    return next((suffix for suffix in EVERY_LABELS if path.name.endswith(f".{suffix}")), None)


def tiff_beside(path: Path) -> Path | None:
    """Return the TIFF that `segment` may have written beside this PNG."""
    is_png = labels_suffix(path) == LABELS
    return path.with_name(path.name.removesuffix(LABELS) + MAP_LABELS) if is_png else None


def objects_suffix(path: Path) -> str | None:
    """Return the file's suffix, if it is named as ahnseg names its instance maps."""
    return next((each for each in OBJECTS.values() if path.name.endswith(f".{each}")), None)


def image_behind(path: Path) -> Path | None:
    """Find the image that `segment` made these labels from, if it is still there."""
    if not (suffix := labels_suffix(path) or objects_suffix(path)):
        return None
    places = find_source_images(path.with_name(path.name.removesuffix(suffix) + REPORT))
    # The link comes first, as it still holds if both were copied.
    return next((Path(place) for place in reversed(places) if os.path.exists(place)), None)


def objects_beside(path: Path) -> Path | None:
    """Return the instance map that `segment` wrote beside these labels, if it wrote one."""
    own, name = read_own_result(path), path.name.removesuffix(labels_suffix(path) or "")
    written = [each for each in OBJECTS.values() if own and each in own.report["outputs"]]
    return path.with_name(name + written[0]) if written else None


def find_source_images(report_file: Path) -> list[str]:
    """List the real paths at which the image of a report may lie. Any other file has none."""
    if report_file.name.endswith(f".{REPORT}"):
        with suppress(*_UNREADABLE):
            report = json.loads(report_file.read_bytes())
            links = report["input_path"], report.get("photo_link") or Path(report["input"]).name
            return [os.path.realpath(report_file.parent / link) for link in links]
    return []


def read_own_result(path: Path) -> OwnResult | None:
    if not (suffix := labels_suffix(path)):
        return None
    with suppress(*_UNREADABLE):
        report = json.loads(path.with_name(path.name.removesuffix(suffix) + REPORT).read_bytes())
        if suffix in report["outputs"] and report["classes"]:
            twin = tiff_beside(path) if MAP_LABELS in report["outputs"] else None
            read_options = _read_options(report) if suffix == STACK_LABELS["npy"] else ReadOptions()
            has_no_data = bool(report.get("no_data_share"))
            classes = _reported_classes(report["classes"])
            return OwnResult(classes, has_no_data, twin, read_options, report)
    return None


def _reported_classes(entries: list[dict[str, Any]]) -> ClassTable:
    return ClassTable(
        tuple(str(entry["name"]) for entry in entries),
        tuple(_colour(entry["color"]) for entry in entries),
        tuple(int(entry.get("index", number)) for number, entry in enumerate(entries)),
    )


def _colour(text: str) -> Colour:
    red, green, blue = bytes.fromhex(text[1:])
    return red, green, blue


def _read_options(report: dict[str, Any]) -> ReadOptions:
    pairs = zip(report["axes"], report["spacing"], strict=True)
    steps = tuple(float(step or 0) for axis, step in pairs if axis != "T")
    return ReadOptions(str(report["axes"]), steps if all(steps) else (), report["unit"])


@dataclass(frozen=True)
class LabelOptions:
    """How the user wants labels read."""

    classes: Rows | None = None
    ignore: tuple[int, ...] | None = None
    instances: bool | None = None
    read_options: ReadOptions = AS_IT_SAYS
    bands: tuple[str, ...] = ()
    layers: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class OpenedLabels:
    """A label map that is ready to be measured. `numbers` are positions in `classes`, or VOID.

    Attributes:
        is_named: False if the classes are merely the values that were found.
        objects: Those that are apart already, if any are.
        within: The bounds of the sample. Beyond them, `numbers` are VOID.
        notes: What the user should be told, by topic.
    """

    name: str
    grid: Grid
    numbers: np.ndarray
    classes: ClassTable
    notes: dict[str, str]
    is_named: bool = True
    objects: KnownObjects | None = None
    image: StoredBands | None = None
    within: Regions | None = None

    def copy(self) -> "OpenedLabels":
        """Copy the labels and objects, so that changing them leaves the caller's as they are."""
        known = self.objects and replace(self.objects, numbers=large_copy(self.objects.numbers))
        return replace(self, numbers=large_copy(self.numbers), objects=known)

    def bounded(self, within: Labels | None, layers: Sequence[str] = ()) -> "OpenedLabels":
        """Leave out all that lies beyond the bounds of a sample, if any are given."""
        if within is None:
            return self
        bounded = replace(self.copy(), within=(regions := read_within(within, self.grid, layers)))
        mark_outside(bounded.numbers, regions)
        return bounded


def open_labels(
    labels: Labels | Segmentation, image: ImageLike | None, how: LabelOptions
) -> OpenedLabels:
    if isinstance(labels, Segmentation):
        grid, name = labels.image.grid, labels.image.name
        if grid.is_stack:  # without any spacing that a model has assumed for it
            grid = grid.layout.grid()
        with error_context(name):
            stored = _read_image(image, grid, how)
            grid = inherit_geometry(grid, stored.grid) if stored else grid
            stored, grid = _align_image(stored, grid), with_spacing(grid, how.read_options)
        known = None if how.instances is False else KnownObjects.of(labels)
        notes = {"objects": labels.notes["objects"]} if known and "objects" in labels.notes else {}
        return OpenedLabels(name, grid, labels.numbers, labels.classes, notes, True, known, stored)

    with error_context(name := name_of(labels, _NAME_OF_AN_ARRAY)):
        path = as_source(labels).path if isinstance(labels, str | Path | Source) else None
        own = read_own_result(path) if path else None
        if path and objects_suffix(path) and how.instances is None and not how.classes:
            how = replace(how, instances=True)
        raster = _raster(labels, path, own, image, how)
        notes = {"axes": "; ".join(raster.notes)} if path and raster.notes else {}
        if stored := _read_image(image, raster.grid, how):
            raster = _with_geometry_of(stored.grid, raster, bool(own or how.read_options.spacing))
        stored = _align_image(stored, raster.grid)
        grid, mask = with_spacing(raster.grid, how.read_options), mask_from_raster(raster)
        legend, valid = read_legend(raster.description), raster.valid
        if raster.georeference and raster.has_alpha and any(mask.values.clear):
            valid = raster.values[:][..., -1] > 0
        del raster  # which may be large

        if how.classes:  # which may be those of the model's training masks
            mask = with_legend(mask, legend)
        classes, is_named = _classes(mask, own, legend, how)
        if not is_named and (ignored := _guessed_void(mask.values, classes, how)):
            notes["ignored values"] = ignored
        numbers = decode_mask(mask, classes)
        mark_void(numbers, valid)
        known = _numbered_objects(mask, (0, 1), how.ignore) if how.instances else None
        if path and own and how.instances is None and (file := objects_beside(path)):
            known = _own_objects(path, file, own, grid, numbers, classes)
            if note := own.report["notes"].get("objects"):
                notes["objects"] = note
    return OpenedLabels(name, grid, numbers, classes, notes, is_named, known, stored)


def _numbered_objects(mask: Mask, classes: tuple[int, ...], ignore: Ignore = None) -> KnownObjects:
    """Take each value of a mask for an object, but for zero and those that are ignored."""
    values = mask.values
    is_object = class_numbers(values, table_for_objects([values], ignore)) == 1
    by_slot = (np.cumsum(is_object) * is_object).astype(mask.slots.dtype)
    names: Sequence[int | str] = values.indices or [
        format_value(each) for each in values.colours or ()
    ]
    return KnownObjects(look_up(by_slot, mask.slots), [0, *compress(names, is_object)], classes)


def _own_objects(
    path: Path, file: Path, own: OwnResult, grid: Grid, numbers: np.ndarray, classes: ClassTable
) -> KnownObjects:
    """Read the objects that `segment` wrote beside its labels, unless the two no longer agree."""
    plain = f"pass {param('instances', False)} to count connected pixels"
    if not file.exists():
        raise AhnsegError(
            f"its objects are in {file.name}, which is missing; put it back, or {plain}"
        )
    for each, suffix in ((path, labels_suffix(path)), (file, objects_suffix(file))):
        if output_digest(each) != own.report["outputs"][suffix]:
            raise AhnsegError(
                f"its objects may not match it, as {each.name} has been changed; measure "
                f"{file.name} itself, or {plain}"
            )
    with error_context(file):
        mask = mask_from_raster(open_labels_raster(file, ReadOptions(image=grid)))
    known = _numbered_objects(mask, ())
    # The user's own class table may give them other names.
    named = [n for n, name in enumerate(classes.names) if name in own.report["objects"]]
    found = set(classes_of_objects(known.numbers, numbers).tolist()) - {VOID}
    return replace(known, classes=tuple({*named, *found}))


def _raster(
    labels: Labels,
    path: Path | None,
    own: OwnResult | None,
    image: ImageLike | None,
    how: LabelOptions,
) -> Raster:
    """Read the labels with the axes that the user gave, or that their image or they declare."""
    if path and is_vector_file(path):
        raise AhnsegError("holds shapes, which have no pixels to count; give a mask or a label map")
    given = how.read_options
    said = own.read_options if own and not given.axes else ReadOptions(given.axes)
    of_image = (
        None if image is None else declared_grid(image, ReadOptions(series=given.series), False)
    )
    raster = open_labels_raster(labels, replace(said, series=given.series, image=of_image))
    twin = own and own.twin and declared_grid(own.twin)
    return raster.on(twin) if twin and twin.shape == raster.grid.shape else raster


def _read_image(image: ImageLike | None, grid: Grid, how: LabelOptions) -> StoredBands | None:
    if image is None:
        return None
    options = ReadOptions(series=how.read_options.series, image=grid)
    return read_bands(image, BandChoice(how.bands, None, options), None, grid)


def _with_geometry_of(image: Grid, labels: Raster, is_settled: bool) -> Raster:
    """Fill in what the labels' file does not say. If it `is_settled`, its pixel size may differ."""
    if labels.is_cropped_to_labels:
        return align(labels, image)
    grid = inherit_geometry(labels.grid, image)
    if not is_settled:
        require_same_steps(grid, image)
    return labels.on(grid)


def _align_image(image: StoredBands | None, grid: Grid) -> StoredBands | None:
    """Move the image to the labels' pixels, so that their figures do not depend on it."""
    if image is None:
        return None
    with error_context(image.name):
        raster = align(replace(image.raster, valid=image.valid), grid, are_labels=False)
    if raster.grid.shape != grid.shape:
        raise AhnsegError(
            f"is {size_text(grid.shape)}, but {image.name} is {size_text(image.grid.shape)}; give "
            "the image that these labels belong to, at their size"
        )
    return replace(image, raster=raster) if raster.is_moved else image


def _classes(
    mask: Mask, own: OwnResult | None, legend: list[Entry], how: LabelOptions
) -> tuple[ClassTable, bool]:
    """Return the mask's class table, and whether it has names."""
    values = mask.values
    if how.instances:
        return table_for_objects([values], how.ignore), True
    if how.classes:
        return table_of(values, how.classes, how.ignore), True
    if own:
        return _drop_classes(own.table_for(values), how.ignore), True
    if legend and with_legend(mask, legend).values.names:
        names, colours, _ = zip(*legend, strict=True)
        table = ClassTable(names, colours, tuple(range(len(names))), (VOID,))
        return _drop_classes(table, how.ignore), True
    if len(values.counts) > MOST_CLASSES + 1:
        raise AhnsegError(
            f"has {len(values.counts)} values, too many for classes; if each is an object, pass "
            f"{param('instances', True)}"
        )
    return table_of(values, None, how.ignore), bool(values.names)


def _drop_classes(table: ClassTable, ignore: tuple[int, ...] | None) -> ClassTable:
    if not ignore:
        return table
    kept = [number for number, index in enumerate(table.indices) if index not in ignore]
    left_out = (colour for number, colour in enumerate(table.colours) if number not in kept)
    return replace(
        table,
        names=tuple(table.names[number] for number in kept),
        colours=tuple(table.colours[number] for number in kept),
        indices=tuple(table.indices[number] for number in kept),
        ignored_indices=(*table.ignored_indices, *ignore),
        ignored_colours=tuple(left_out),
    )


def _guessed_void(values: MaskValues, classes: ClassTable, how: LabelOptions) -> str | None:
    pairs = zip(values.indices or (), class_numbers(values, classes), strict=False)
    guessed = [value for value, number in pairs if number == VOID and value != values.no_data]
    if not guessed or how.ignore is not None:
        return None
    return (
        f"the value {', '.join(map(format_value, guessed))} is left out, as unlabelled; to measure "
        f"it, pass {param('ignore_index', [])}"
    )
