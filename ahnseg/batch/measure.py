"""Measure many label files, into one table of classes and one of objects."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from ahnseg.analysis.measure import Measurement, Selection, measure_labelled, require_known
from ahnseg.analysis.measure_inputs import (
    LabelOptions,
    image_behind,
    open_labels,
)
from ahnseg.analysis.summary import SUMMARY_COLUMNS, summarise
from ahnseg.analysis.tables import Columns, Row, class_csv, columns_to_rows, stream_csv
from ahnseg.batch.inputs import (
    distinct_names,
)
from ahnseg.batch.label_files import LabelsInput, plain_path
from ahnseg.errors import UsageError, param
from ahnseg.image.classes import VOID, ClassTable, Colour
from ahnseg.image.image import Image
from ahnseg.image.instances import instance_image
from ahnseg.image.label_maps import look_up, mark_void
from ahnseg.image.load import preprocess
from ahnseg.io import listing, suffixes
from ahnseg.io.file_types import form_for_bands, writer_for
from ahnseg.io.lazy import large_copy
from ahnseg.io.write import InputFiles, require_safe, require_writable, write_output
from ahnseg.runtime.messages import WarningLimiter, progress_bar
from ahnseg.workers.tasks import Failure, attempt

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class MeasureOutputs:
    """The files to write. `object_images` and `pictures` are each one file, or a folder."""

    table: Path | None = None
    objects: Path | None = None
    plot: Path | None = None
    object_images: Path | None = None
    pictures: Path | None = None
    summary: Path | None = None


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
    reading: LabelOptions,
    selection: Selection,
    wanted: MeasureOutputs,
    class_file: Path | None,
) -> tuple[list[Row], list[Row], int]:
    """Measure every input, and write the outputs that are `wanted`.

    Return the classes' rows, those of the summary, and how many inputs failed. Those are logged.
    """
    read = InputFiles([class_file, *chain.from_iterable(each.files for each in inputs)])
    _require_usable(wanted, len(inputs), read)
    names = distinct_names([(each.folder, plain_path(each)) for each in inputs])
    measured, limiter = [], WarningLimiter()
    with progress_bar("measuring", len(inputs), len(inputs) > 1) as bar:
        for each, own_names in zip(inputs, names, strict=True):
            tables = attempt(_measure, (reading, selection, wanted, read, own_names[0]), each)
            if isinstance(tables, Failure):
                tables.log()
            else:
                limiter.add(each, tables.notes)
                measured.append(tables)
            bar.update()
    limiter.close()
    if not measured:
        return [], [], len(inputs)
    require_known(selection.only, [name for each in measured for name in each.classes.names])
    rows = list(_class_rows(measured))
    summary = list(summarise(rows, sizes := _pool_sizes(measured)))
    _write(wanted, rows, sizes, measured)
    if wanted.summary:
        write_output(wanted.summary, b"".join(stream_csv(SUMMARY_COLUMNS, summary)))
    return rows, summary, len(inputs) - len(measured)


def _require_usable(wanted: MeasureOutputs, count: int, read: InputFiles) -> None:
    tables = {"output": wanted.table, "objects": wanted.objects, "summary": wanted.summary}
    for flag, path in tables.items():
        if path and path.suffix.lower() != ".csv":
            raise UsageError(f"{path}: {param(flag)} writes a table; end the name in .csv")
    if wanted.plot and wanted.plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise UsageError(f"{wanted.plot}: end the name in {' or '.join(_PLOT_SUFFIXES)}")
    if (
        wanted.pictures
        and _is_one_file(wanted.pictures)
        and wanted.pictures.suffix.lower() != ".png"
    ):
        raise UsageError(f"{wanted.pictures}: end the name in .png, or give a folder")
    files = [*tables.values(), wanted.plot]
    for path in filter(None, (wanted.object_images, wanted.pictures)):
        if not _is_one_file(path):
            require_writable(path)
        elif count > 1:
            raise UsageError(f"{path}: one file cannot hold several; give a folder")
        else:
            files.append(path)
    require_safe(files, read)


def _is_one_file(path: Path) -> bool:
    return listing.has_image_suffix(path) or listing.is_array(path)


def _measure(
    shared: tuple[LabelOptions, Selection, MeasureOutputs, InputFiles, str], given: LabelsInput
) -> _Tables:
    reading, selection, wanted, read, name = shared
    opened = open_labels(given.labels, given.image, reading).bounded(given.within, reading.layers)
    labelled = (found := measure_labelled(opened, selection)).labelled

    def destination(path: Path, suffix: str) -> Path:
        path = path if _is_one_file(path) else path / given.folder / f"{name}.{suffix}"
        read.refuse([path])
        return path

    if wanted.object_images:
        path = destination(
            wanted.object_images, suffixes.OBJECTS[form_for_bands(labelled.grid.layout)]
        )
        write_output(path, writer_for(instance_image(labelled.grid, found.numbers), path))
    if wanted.pictures:
        write_output(
            destination(wanted.pictures, suffixes.NUMBERED),
            _picture(found, given, reading, selection),
        )
    objects, sizes = found.object_columns() if wanted.objects else [], _object_sizes(found)
    return _Tables(found.classes, objects, sizes, labelled.classes, labelled.is_named, found.notes)


def _picture(
    found: Measurement, given: LabelsInput, reading: LabelOptions, selection: Selection
) -> bytes:
    """Draw the listed objects with their numbers, over their image if that is known."""
    from ahnseg.analysis.drawing import overlay_colours
    from ahnseg.analysis.overlays import overlay_png

    labelled, stored = found.labelled, found.labelled.image
    if not stored and (behind := image_behind(given.labels)):
        stored = open_labels(given.labels, behind, reading).image
    grey = np.broadcast_to(np.uint8(0), (*labelled.grid.shape, 1))
    image = replace(preprocess(stored, keeps_depth=True), grid=labelled.grid) if stored else None
    # The background's pieces have numbers too, which would only confuse.
    is_tinted = np.zeros(VOID + 1, np.bool_)
    is_tinted[: len(labelled.classes)] = list(map(bool, overlay_colours(labelled.classes)))
    objects = large_copy(found.numbers)
    mark_void(objects, None if selection.only else look_up(is_tinted, labelled.numbers), 0)
    return overlay_png(
        image or Image(grey, labelled.grid), labelled.numbers, labelled.classes, objects
    )


def _pool_sizes(measured: Sequence[_Tables]) -> dict[tuple[str, str], np.ndarray]:
    sizes: dict[tuple[str, str], list[np.ndarray]] = {}
    for each in measured:
        for key, own in each.sizes.items():
            sizes.setdefault(key, []).append(own)
    return {key: np.concatenate(own) for key, own in sizes.items()}


def _object_sizes(found: Measurement) -> dict[tuple[str, str], np.ndarray]:
    every = [each.objects for each in found.time_points]
    return {
        (name, found.calibration.unit): np.concatenate(
            [own.sizes[own.classes == number] for own in every]
        )
        for number, name in enumerate(found.labelled.classes.names)
    }


def _class_rows(measured: Sequence[_Tables]) -> Iterator[Row]:
    """Yield the rows of the table of classes.

    A mask shows only the values that it has, so it gets an empty row for each of the others'.
    """
    found = {row["class"] for each in measured if not each.is_named for row in each.rows}
    in_order = sorted(found, key=lambda name: (len(name), name))
    for each in measured:
        if each.is_named:
            yield from each.rows
            continue
        for _, rows in groupby(each.rows, key=lambda row: (row["image"], row.get("region"))):
            own = {row["class"]: row for row in rows}
            empty = next(iter(own.values())) | {"pixels": 0, "size": 0, "objects": 0}
            empty["share"] = None if empty["share"] is None else 0.0
            yield from (own.get(name, empty | {"class": name}) for name in in_order)


def _write(
    wanted: MeasureOutputs,
    rows: list[Row],
    sizes: dict[tuple[str, str], np.ndarray],
    measured: Sequence[_Tables],
) -> None:
    if wanted.table:
        write_output(wanted.table, class_csv(rows))
    if wanted.objects:
        tables = [columns for each in measured for columns in each.objects]
        widest_first = sorted(tables, key=len, reverse=True)
        header = dict.fromkeys(name for columns in widest_first for name in columns)
        parts = stream_csv(header, chain.from_iterable(map(columns_to_rows, tables)))
        write_output(wanted.objects, partial(_write_parts, parts))
    if wanted.plot:
        from ahnseg.analysis.plots import measurement_plot

        colours: dict[str, Colour] = {}
        for each in measured:
            colours = dict(zip(each.classes.names, each.classes.colours, strict=True)) | colours
        form = wanted.plot.suffix.lower()[1:]
        write_output(wanted.plot, measurement_plot(rows, sizes, colours, form))


def _write_parts(parts: Iterable[bytes], path: Path) -> None:
    with path.open("wb") as stream:
        stream.writelines(parts)
