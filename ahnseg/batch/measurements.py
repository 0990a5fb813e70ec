"""Measuring many files of labels, into one table of classes and one of objects."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from ahnseg.batch.inputs import distinct_names, identity
from ahnseg.batch.label_inputs import LabelsInput
from ahnseg.errors import UsageError, param
from ahnseg.files import listing, outputs
from ahnseg.files.atomic import require_writable
from ahnseg.files.guard import Inputs, require_safe, write_output
from ahnseg.files.stacks.described import ResultImage
from ahnseg.files.stacks.formats import roomy_form, writer_for
from ahnseg.imaging.classes import ClassTable, Colour
from ahnseg.imaging.label_images import looked_up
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
    inputs: list[LabelsInput],
    reading: Reading,
    selection: Selection,
    wanted: Wanted,
    class_file: Path | None,
) -> tuple[list[Row], int]:
    """Returns the classes' rows, and the number of inputs that failed. Those are logged."""
    read = Inputs([class_file, *chain.from_iterable((i.labels, i.image) for i in inputs)])
    _require_usable(wanted, len(inputs), read)
    names = distinct_names([(each.folder, _photo_path(each)) for each in inputs])
    measured, notebook = [], Notebook()
    with progress_bar("measuring", len(inputs), len(inputs) > 1) as bar:
        for each, own_names in zip(inputs, names, strict=True):
            tables = attempt(_measure, (reading, selection, wanted, read, own_names[0]), each)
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


def _require_usable(wanted: Wanted, count: int, read: Inputs) -> None:
    for flag, path in (("output", wanted.table), ("objects", wanted.objects)):
        if path and path.suffix.lower() != ".csv":
            raise UsageError(f"{path}: {param(flag)} writes a table; end the name in .csv")
    if wanted.plot and wanted.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"{wanted.plot}: end the name in {' or '.join(_PLOT_SUFFIXES)}")
    files = [wanted.table, wanted.objects, wanted.plot]
    if wanted.object_images and _is_one_file(wanted.object_images):
        if count > 1:
            raise UsageError(f"{wanted.object_images}: one file cannot hold several; give a folder")
        files.append(wanted.object_images)
    elif wanted.object_images:
        require_writable(wanted.object_images)
    require_safe(files, read)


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


def _measure(shared: tuple[Reading, Selection, Wanted, Inputs, str], given: LabelsInput) -> _Tables:
    reading, selection, wanted, read, name = shared
    found = measure_labelled(open_labels(given.labels, given.image, reading), selection)
    labelled = found.labelled
    if path := wanted.object_images:
        if not _is_one_file(path):
            suffix = outputs.OBJECTS[roomy_form(labelled.grid.layout)]
            path = path / given.folder / f"{name}.{suffix}"
        read.refuse([path])
        write_output(path, writer_for(_object_image(found), path))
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
        write_output(wanted.table, class_csv(rows))
    if wanted.objects:
        tables = [columns for each in measured for columns in each.objects]
        widest_first = sorted(tables, key=len, reverse=True)
        header = dict.fromkeys(name for columns in widest_first for name in columns)
        parts = csv_parts(header, chain.from_iterable(map(rows_of, tables)))
        write_output(wanted.objects, partial(_write_parts, parts))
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
        write_output(wanted.plot, measurement_plot(rows, joined, colours, form))


def _write_parts(parts: Iterable[bytes], path: Path) -> None:
    with path.open("wb") as stream:
        stream.writelines(parts)
