"""Measuring many files of labels, into one table of classes and one of objects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from ahnseg.batch.inputs import distinct_names, identity
from ahnseg.batch.label_inputs import LabelsInput
from ahnseg.errors import UsageError, param
from ahnseg.files import listing, outputs
from ahnseg.files.atomic import atomic_writer, require_writable, write_atomically
from ahnseg.files.reading import Source
from ahnseg.files.stacks.described import ResultImage
from ahnseg.files.stacks.formats import roomy_form, write_result
from ahnseg.imaging.classes import ClassTable, Colour
from ahnseg.imaging.label_images import looked_up
from ahnseg.masks.single_mask import is_255_void_in
from ahnseg.measuring.measure import Measurement, Selection, measure_labelled, require_known
from ahnseg.measuring.objects import Columns
from ahnseg.measuring.opening import Reading, open_labels
from ahnseg.measuring.own_results import labels_suffix
from ahnseg.measuring.tables import Row, class_csv, csv_parts, rows_of
from ahnseg.runtime.messages import Notebook, progress_bar
from ahnseg.workers.tasks import Failure, attempt

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class Wanted:
    """The files to write. `object_images` is one file, or a folder."""

    table: Path | None = None
    objects: Path | None = None
    plot: Path | None = None
    object_images: Path | None = None


@dataclass(frozen=True)
class _Tables:
    """What is kept of a Measurement. `sizes` has those of the objects, by class and unit."""

    rows: list[Row]
    objects: list[Columns]
    sizes: dict[tuple[str, str], np.ndarray]
    classes: ClassTable
    is_named: bool
    notes: dict[str, str]


def measure_batch(
    inputs: list[LabelsInput], reading: Reading, selection: Selection, wanted: Wanted
) -> tuple[list[Row], int]:
    """Returns the classes' rows, and the number of inputs that failed. Those are logged."""
    theirs = [Source(each.labels) for each in inputs if not labels_suffix(each.labels)]
    if theirs[1:] and not (reading.classes or reading.instances) and reading.ignore is None:
        reading = replace(reading, void_255=is_255_void_in(theirs))
    names = distinct_names([(each.folder, _photo_path(each)) for each in inputs])
    measured, notebook = [], Notebook()
    with progress_bar("measuring", len(inputs), len(inputs) > 1) as bar:
        for each, own_names in zip(inputs, names, strict=True):
            tables = attempt(_measure, (reading, selection, wanted, own_names[0]), each)
            if isinstance(tables, Failure):
                tables.log()
            else:
                notebook.add(each, tables.notes)
                measured.append(tables)
            bar.update()
    notebook.close()
    if not measured:
        return [], len(inputs)
    require_known(selection.only, [name for each in measured for name in each.classes.names])
    rows = list(_class_rows(measured))
    _write(wanted, rows, measured)
    return rows, len(inputs) - len(measured)


def require_safe(wanted: Wanted, inputs: list[LabelsInput], class_file: Path | None) -> None:
    """Before any work: each output can be written, and replaces neither an input nor another."""
    for flag, path in (("output", wanted.table), ("objects", wanted.objects)):
        if path and path.suffix.lower() != ".csv":
            raise UsageError(f"{path}: {param(flag)} writes a table; end the name in .csv")
    if wanted.plot and wanted.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"{wanted.plot}: end the name in {' or '.join(_PLOT_SUFFIXES)}")
    if wanted.object_images and _is_one_file(wanted.object_images) and inputs[1:]:
        raise UsageError(f"{wanted.object_images}: one file cannot hold several; give a folder")
    read = [class_file, *chain.from_iterable((i.labels, i.image) for i in inputs)]
    taken = {path.resolve() for path in read if path}
    for path in filter(None, (wanted.table, wanted.objects, wanted.plot, wanted.object_images)):
        is_folder = path is wanted.object_images and not _is_one_file(path)
        if not is_folder and (path.resolve() in taken or listing.is_plain_folder(path)):
            raise UsageError(f"{path}: is an input, a folder or another output; choose a new name")
        taken.add(path.resolve())
        require_writable(path if is_folder else path.parent)


def _is_one_file(path: Path) -> bool:
    return listing.has_image_suffix(path) or listing.is_array(path)


def _photo_path(given: LabelsInput) -> Path:
    """So that a.labels.png gives a.objects.tif."""
    path = Path(identity(given.labels))
    suffix = labels_suffix(path)
    return (
        path.with_name(path.name.removesuffix(suffix) + suffix.partition(".")[2])
        if suffix
        else path
    )


def _measure(shared: tuple[Reading, Selection, Wanted, str], given: LabelsInput) -> _Tables:
    reading, selection, wanted, name = shared
    found = measure_labelled(open_labels(given.labels, given.image, reading), selection)
    labelled = found.labelled
    if path := wanted.object_images:
        if not _is_one_file(path):
            suffix = outputs.OBJECTS[roomy_form(labelled.grid.layout)]
            path = path / given.folder / f"{name}.{suffix}"
        write_result(_object_image(found), path)
    objects = found.object_columns() if wanted.objects else []
    sizes = _object_sizes(found) if wanted.plot else {}
    return _Tables(found.classes, objects, sizes, labelled.classes, labelled.is_named, found.notes)


def _object_image(found: Measurement) -> ResultImage:
    """In 16 bits if they suffice, as more programs read those."""
    numbers, count = found.numbers, max(len(each.objects.pixels) for each in found.time_points)
    if count <= 2**16:
        numbers = looked_up(np.arange(count, dtype=np.uint16), numbers)
    return ResultImage.on(found.labelled.grid, numbers)


def _object_sizes(found: Measurement) -> dict[tuple[str, str], np.ndarray]:
    every = [each.objects for each in found.time_points]
    return {
        (name, found.ruler.unit): np.concatenate(
            [own.sizes[own.classes == number] for own in every]
        )
        for number, name in enumerate(found.labelled.classes.names)
    }


def _class_rows(measured: Sequence[_Tables]) -> Iterator[Row]:
    """A mask shows only the values that it has, so it gets an empty row for each of the others'."""
    found = {row["class"] for each in measured if not each.is_named for row in each.rows}
    in_order = sorted(found, key=lambda name: (len(name), name))
    for each in measured:
        if each.is_named:
            yield from each.rows
            continue
        for _, rows in groupby(each.rows, key=lambda row: row["image"]):
            own = {row["class"]: row for row in rows}
            empty = next(iter(own.values())) | {"pixels": 0, "size": 0, "objects": 0}
            empty["share"] = None if empty["share"] is None else 0.0
            yield from (own.get(name, empty | {"class": name}) for name in in_order)


def _write(wanted: Wanted, rows: list[Row], measured: Sequence[_Tables]) -> None:
    if wanted.table:
        write_atomically(wanted.table, class_csv(rows))
    if wanted.objects:
        tables = [columns for each in measured for columns in each.objects]
        widest_first = sorted(tables, key=len, reverse=True)
        header = dict.fromkeys(name for columns in widest_first for name in columns)
        with atomic_writer(wanted.objects) as stream:
            stream.writelines(csv_parts(header, chain.from_iterable(map(rows_of, tables))))
    if wanted.plot:
        from ahnseg.reporting.plots import measurement_plot

        colours: dict[str, Colour] = {}
        sizes: dict[tuple[str, str], list[np.ndarray]] = {}
        for each in measured:
            colours = dict(zip(each.classes.names, each.classes.colours, strict=True)) | colours
            for key, own in each.sizes.items():
                sizes.setdefault(key, []).append(own)
        joined = {key: np.concatenate(own) for key, own in sizes.items()}
        form = wanted.plot.suffix.lower()[1:]
        write_atomically(wanted.plot, measurement_plot(rows, joined, colours, form))
