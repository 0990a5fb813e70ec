"""Measure a label map: a table of its classes' sizes, and one of its objects."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ahnseg.analysis.holes import fill_class
from ahnseg.analysis.measure_inputs import LabelOptions, OpenedLabels, open_labels
from ahnseg.analysis.objects import KnownObjects, Objects, find_cut, number_objects, object_blocks
from ahnseg.analysis.shapes import band_means, shape_columns
from ahnseg.analysis.tables import Columns, Row, columns_to_rows
from ahnseg.analysis.watershed import split_objects
from ahnseg.errors import AhnsegError, UsageError, check_name, error_context, param, require
from ahnseg.errors import within as is_between
from ahnseg.image.bands import Bands, Spacing, split_band_words
from ahnseg.image.calibration import PIXELS, Calibration, calibrate
from ahnseg.image.classes import VOID
from ahnseg.image.instances import count_overlaps
from ahnseg.image.label_maps import label_counts
from ahnseg.image.regions import Regions
from ahnseg.io.axes import read_options_from
from ahnseg.io.lazy import large_zeros, select_slices
from ahnseg.io.read import ImageLike
from ahnseg.labels.annotations import is_background
from ahnseg.labels.class_mapping import ignored_values
from ahnseg.labels.class_table import Classes, class_rows
from ahnseg.labels.masks import Labels
from ahnseg.pipeline.result import Segmentation
from ahnseg.runtime.cached import cached_property
from ahnseg.runtime.messages import log

# So that an object of just the least size is not lost to rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Selection:
    """Which objects are wanted. `min_size` is in the table's unit, unless it is `in_pixels`."""

    min_size: float = 0
    in_pixels: bool = False
    split: bool = False
    only: tuple[str, ...] = ()
    fill_holes: bool = False
    exclude_border: bool = False


EVERY_OBJECT = Selection()


@dataclass(frozen=True, eq=False)
class TimePoint:
    """The objects of one time point.

    `index` leads to it in an array on the grid. An image with no time is one time point. By
    each object's number, it `is_cut` by an edge, and has one of the sample's `regions`.
    """

    name: str
    index: int | slice
    objects: Objects
    is_cut: np.ndarray
    regions: np.ndarray


@dataclass(frozen=True, eq=False)
class Measurement:
    """What `measure` returns. Rows are dictionaries, as `pandas.DataFrame` takes them.

    Attributes:
        classes: A row for each class, with the columns of `ahnseg measure -o`.
    """

    classes: list[Row]
    labelled: OpenedLabels = field(repr=False)
    calibration: Calibration = field(repr=False)
    time_points: list[TimePoint] = field(repr=False)
    numbers: np.ndarray = field(repr=False)
    notes: dict[str, str] = field(repr=False)

    @cached_property
    def objects(self) -> list[Row]:
        """A row for each object, with the columns of `--objects`. It is made on first use."""
        return [row for columns in self.object_columns() for row in columns_to_rows(columns)]

    @property
    def object_numbers(self) -> np.ndarray:
        """Each pixel's `object`, or 0, in the shape of the labels."""
        return self.labelled.grid.as_stored(self.numbers)

    def object_columns(self) -> list[Columns]:
        """Return the columns of the table of objects, for each time point."""
        with error_context(self.labelled.name):
            return [
                _object_columns(each, self.labelled, self.calibration) for each in self.time_points
            ]


def measure(
    labels: Labels | Segmentation,
    *,
    image: ImageLike | None = None,
    classes: Classes | None = None,
    spacing: Spacing | None = None,
    axes: str | None = None,
    min_size: float | str = 0,
    split: bool = False,
    only: str | Sequence[str] = (),
    instances: bool | None = None,
    ignore_index: int | Sequence[int] | None = None,
    bands: Bands | None = None,
    series: int | str | None = None,
    within: Labels | None = None,
    fill_holes: bool = False,
    exclude_border: bool = False,
) -> Measurement:
    """Find each class's share and size, and each object's size and shape.

    An object is the pixels of one class that are joined by their sides or their corners. The
    result of a model of objects brings its own.

    Args:
        labels: A Segmentation, an array of class numbers, a Pillow image, or the path of a mask.
            It may be flat or a stack.
        image: A path or an array, in whose bands each object's mean is taken.
        classes: The path of a class table, or a name for each value from 0.
        spacing: The step along each axis, in their order: numbers, or a text with a unit, such as
            "50,4,4 nm". By default the file says, or else sizes are in pixels.
        axes: A letter for each axis of a stack, such as "TYX". By default three axes are a volume.
        min_size: Leave out smaller objects. It is in the table's unit, or a text such as "20px".
            Their pixels still count for their class.
        split: Part round objects that touch.
        only: The names of the classes whose objects are listed, numbered and split. By default
            all are listed, and all but the background are split.
        instances: Each value but 0 is one object, as an instance segmenter writes them. With
            False, a model's own objects are not used.
        ignore_index: Values to leave out. By default negative ones, and 255 beside small ones.
        bands: The bands of the `image` to read: their names, or their numbers from 1.
        series: Which image to read of a file that holds several: its number from 1, or its name.
        within: A mask or a file of shapes that bounds the sample. Shares are of that area. If its
            regions have numbers or names, each gets its own rows.
        fill_holes: Give each object all that it encloses. It goes by `only`, as `split` does.
        exclude_border: Leave out the objects that the edge of the image or of the sample cuts.

    Returns:
        A Measurement, with the rows of its `classes` and `objects`, and its `object_numbers`.

    Example:
        >>> labels = np.zeros((10, 10), int)
        >>> labels[1:3, 1:4] = labels[6:8, 6:8] = 1
        >>> found = ahnseg.measure(labels, classes=["matrix", "pore"], spacing="0.5 mm")
        >>> [found.classes[1][key] for key in ("class", "share", "size", "unit", "objects")]
        ['pore', 0.1, 2.5, 'mm^2', 2]
        >>> [row["size"] for row in found.objects if row["class"] == "pore"]
        [1.5, 1.0]
    """
    reading = pack_label_options(classes, ignore_index, instances, axes, spacing, bands, series)
    selection = pack_selection(min_size, split, only, instances)
    selection = replace(selection, fill_holes=fill_holes, exclude_border=exclude_border)
    if isinstance(labels, Segmentation) and (classes or axes or instances or reading.ignore):
        raise UsageError(
            "a Segmentation has its own classes and axes; to change them, measure its `labels`"
        )
    labelled = open_labels(labels, image, reading).bounded(within)
    require_known(selection.only, labelled.classes.names)
    found = measure_labelled(labelled, selection)
    for note in found.notes.values():
        log.warning("%s: %s", labelled.name, note)
    return found


def pack_label_options(
    classes: Classes | None,
    ignore_index: Any,
    instances: bool | None,
    axes: str | None,
    spacing: Spacing | None,
    bands: Bands | None,
    series: int | str | None = None,
) -> LabelOptions:
    if instances and classes:
        raise UsageError(
            f"{param('instances')} makes one class of all objects; leave {param('classes')} out"
        )
    read_options = read_options_from(axes, spacing, series=series)
    return LabelOptions(
        class_rows(classes),
        ignored_values(ignore_index),
        instances,
        read_options,
        split_band_words(bands),
    )


def pack_selection(min_size: Any, split: bool, only: Any, instances: bool | None) -> Selection:
    size, in_pixels = min_size, False
    if isinstance(min_size, str) and (
        parts := re.fullmatch(r"([\d.eE+-]+) *(px|pixels)?", min_size)
    ):
        with suppress(ValueError):
            size, in_pixels = float(parts[1]), bool(parts[2])
    wanted = "a size in the table's unit, such as 0.5, or in pixels, such as 20px"
    require(is_between(size, 0, np.inf), param("min_size"), min_size, wanted)
    if split and instances:
        raise UsageError(f"{param('instances')} are apart already; leave {param('split')} out")
    names = list(only) if np.iterable(only) and not isinstance(only, str) else [only]
    return Selection(size, in_pixels, split, tuple(map(str, names)))


def require_known(only: Sequence[str], names: Sequence[str]) -> None:
    for name in only:
        if f"class {name}" not in names:
            check_name("class", name, names)


def measure_labelled(labelled: OpenedLabels, selection: Selection = EVERY_OBJECT) -> Measurement:
    calibration, notes = calibrate(labelled.grid), dict(labelled.notes)
    if calibration.note:
        notes["units"] = f"{calibration.note}; mend the file, or measure it with {param('spacing')}"
    numbers, rows, time_points = large_zeros(labelled.grid.shape, np.uint32), list[Row](), []
    is_wanted = _wanted_classes(labelled, selection.only)
    is_filled, is_split = _classes_to_change(labelled, is_wanted, selection, notes)
    labelled = labelled.copy() if is_filled.any() else labelled
    with error_context(labelled.name):
        for name, index in _time_points(labelled):
            known, labels = labelled.objects and labelled.objects.at(index), labelled.numbers[index]
            for label in np.flatnonzero(is_filled).tolist():
                fill_class(labels, label, known)
            objects = _objects(labels, known, numbers[index], is_split, calibration)
            own = _place(name, index, objects, labelled.within)
            sizes = objects.pixels if selection.in_pixels else objects.sizes
            is_kept = (sizes >= selection.min_size * (1 - _ROUNDING)) & (objects.pixels > 0)
            is_kept &= ~(own.is_cut & selection.exclude_border)
            rows += _class_rows(own, is_kept, labelled, calibration)
            listed, order = objects.only(is_kept & is_wanted[objects.classes])
            time_points.append(
                TimePoint(name, index, listed, own.is_cut[order], own.regions[order])
            )
    if not any(row["pixels"] for row in rows):
        notes["empty images"] = "has no labelled pixel"
    return Measurement(rows, labelled, calibration, time_points, numbers, notes)


def _classes_to_change(
    labelled: OpenedLabels, is_wanted: np.ndarray, selection: Selection, notes: dict[str, str]
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the classes whose holes are filled, and those that are split. Add to the `notes`."""
    is_known = np.isin(np.arange(VOID + 1), labelled.objects.classes if labelled.objects else ())
    is_changed = is_wanted & (selection.split or selection.fill_holes)
    if is_changed.any() and not selection.only:
        if labelled.objects:  # the other classes are what lies around them
            is_changed &= is_known
        elif (background := _background(labelled, selection)) != VOID:
            is_changed[background] = False
            notes["the background"] = (
                f"{labelled.classes.names[background]!r} is taken for the background, and is not "
                f"{'split' if selection.split else 'filled'}; to choose the classes, pass "
                f"{param('only')}"
            )
    if selection.split and is_known.any():
        notes["splitting"] = f"its objects are apart already, and {param('split')} leaves them so"
    return is_changed & selection.fill_holes, is_changed & ~is_known & selection.split


def _time_points(labelled: OpenedLabels) -> Iterator[tuple[str, int | slice]]:
    for time, index in enumerate(labelled.grid.time_points()):
        yield labelled.name + f" t={time}" * (labelled.grid.times > 1), index


def _wanted_classes(labelled: OpenedLabels, only: tuple[str, ...]) -> np.ndarray:
    """Mark the classes that `only` names. A class with no name may be given by its value alone."""
    is_wanted = np.zeros(VOID + 1, np.bool_)
    for number, name in enumerate(labelled.classes.names):
        is_wanted[number] = not only or name in only or name.removeprefix("class ") in only
    return is_wanted


def _background(labelled: OpenedLabels, selection: Selection) -> int:
    """Find the background: the class of that name, or an unnamed 0.

    A mask of one class has none.
    """
    names = labelled.classes.names
    named = [number for number, name in enumerate(names) if is_background(name)]
    if named or "class 0" in names:
        return named[0] if named else names.index("class 0")
    if names[1:]:
        raise AhnsegError(
            f"{labelled.name}: has no class named background, which would be left whole; say which "
            f"classes to {'split' if selection.split else 'fill'}, with {param('only')}"
        )
    return VOID


def _objects(
    labels: np.ndarray,
    known: KnownObjects | None,
    numbers: np.ndarray,
    is_split: np.ndarray,
    calibration: Calibration,
) -> Objects:
    """Find the objects of one time point, and write their numbers into `numbers`."""
    of_objects = number_objects(labels, numbers, known)
    origins = np.arange(len(of_objects))
    if is_split.any():
        origins = split_objects(numbers, is_split[of_objects], calibration)
    return Objects.counted(numbers, of_objects, origins, calibration)


def _place(name: str, index: int | slice, objects: Objects, within: Regions | None) -> TimePoint:
    """Find which objects an edge cuts, and the region that holds most of each."""
    count, bounds = len(objects.pixels), within.numbers[index] if within else None
    regions = np.zeros(count, np.intp)
    if within and within.names:
        best = count_overlaps(objects.numbers, within.numbers[index]).largest()
        regions[best.first] = np.maximum(best.second - 1, 0)
    return TimePoint(name, index, objects, find_cut(objects.numbers, count, bounds), regions)


def _class_rows(
    own: TimePoint, is_counted: np.ndarray, labelled: OpenedLabels, calibration: Calibration
) -> Iterator[Row]:
    """Yield a row for each class, in each of any regions."""
    labels, within = labelled.numbers[own.index], labelled.within
    if within and within.names:
        parts = [{"region": name} for name in within.names]
        pixels, sizes = sizes_by_region(labels, within.numbers[own.index], len(parts), calibration)
    else:
        parts, pixels, sizes = (
            [{}],
            label_counts(labels)[None],
            calibration.class_sizes(labels)[None],
        )
    objects = np.zeros(pixels.shape, np.int64)
    np.add.at(objects, (own.regions[is_counted], own.objects.classes[is_counted]), 1)
    shown = [n for n in range(len(labelled.classes)) if labelled.is_named or pixels[:, n].any()]
    for number, part in enumerate(parts):
        total = sizes[number, :VOID].sum()
        for label in shown:
            count, size = int(pixels[number, label]), float(sizes[number, label])
            yield {
                "image": own.name,
                **part,
                "class": labelled.classes.names[label],
                "pixels": count,
                "share": float(size / total) if total else None,
                "size": count if calibration.unit == PIXELS else size,
                "unit": calibration.unit,
                "objects": int(objects[number, label]),
            }


def sizes_by_region(
    labels: np.ndarray, regions: np.ndarray, count: int, calibration: Calibration
) -> tuple[np.ndarray, np.ndarray]:
    """Sum the pixels and the size of each label in each of `count` regions, which count from 1."""
    pixels, sizes = np.zeros((2, count + 1, VOID + 1))
    for rows in object_blocks(labels):
        places = (regions[rows].astype(np.intp) * (VOID + 1) + labels[rows]).ravel()
        np.add.at(pixels.reshape(-1), places, 1.0)
        np.add.at(sizes.reshape(-1), places, np.ravel(calibration.pixel_sizes([rows])))
    return pixels[1:], sizes[1:]


def _object_columns(
    time_point: TimePoint, labelled: OpenedLabels, calibration: Calibration
) -> Columns:
    objects, count = time_point.objects, len(time_point.objects.pixels) - 1
    columns = {"image": np.full(count, time_point.name, object), "object": np.arange(1, count + 1)}
    if known := labelled.objects:
        is_known = np.isin(objects.classes[1:], known.classes)
        columns["value"] = np.array(known.values, object)[objects.origins[1:] * is_known]
        columns["value"][~is_known] = None
    if labelled.within and labelled.within.names:
        columns["region"] = np.array(labelled.within.names, object)[time_point.regions[1:]]
    columns |= {
        "class": np.array(labelled.classes.names, object)[objects.classes[1:]],
        "pixels": objects.pixels[1:],
        "size": objects.sizes[1:],
        "unit": np.full(count, calibration.unit, object),
    }
    columns |= shape_columns(objects, labelled.grid, calibration)
    columns["touches_border"] = time_point.is_cut[1:]
    if image := labelled.image:
        values, index = image.raster.values, time_point.index
        if isinstance(index, int):
            values = values[index]
        elif index.stop:
            values = select_slices(values, index.start, index.stop)
        means = band_means(objects, values, None if image.valid is None else image.valid[index])
        for number, (name, mean) in enumerate(zip(image.names, means, strict=True)):
            is_shared = image.names.count(name) > 1
            columns[f"mean_{name}_{number + 1}" if is_shared else f"mean_{name}"] = mean
    return columns
