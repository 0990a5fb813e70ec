"""Find and measure many label files, into one table of classes and one of objects."""

import os
from collections.abc import Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from pathlib import Path

import numpy as np

from ahnseg.analysis.measure import (
    Measurement,
    Row,
    Selection,
    class_csv,
    columns_to_rows,
    measure_labelled,
    require_known,
    stream_csv,
)
from ahnseg.analysis.measure_inputs import (
    LabelOptions,
    find_source_images,
    labels_suffix,
    objects_beside,
    objects_suffix,
    open_labels,
    tiff_beside,
)
from ahnseg.analysis.objects import Columns
from ahnseg.batch.inputs import (
    canonical_path,
    distinct_names,
    expand_arguments,
    gather_images,
    series_ending,
)
from ahnseg.errors import AhnsegError, UsageError, param
from ahnseg.image.classes import ClassTable, Colour
from ahnseg.image.instances import instance_image
from ahnseg.io import listing, suffixes
from ahnseg.io.file_types import form_for_bands, is_zarr, writer_for
from ahnseg.io.image_file import Series
from ahnseg.io.pairing import LABEL_MAPS, Partners, find_partners
from ahnseg.io.write import InputFiles, require_safe, require_writable, write_output
from ahnseg.runtime.messages import WarningLimiter, log, progress_bar
from ahnseg.workers.tasks import Failure, attempt

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


@dataclass(frozen=True)
class LabelsInput:
    """A label file, with the sub-`folder` that it was found in, and any `image` of its own."""

    labels: Path
    folder: Path = Path()
    image: Path | None = None

    def __str__(self) -> str:
        return str(self.labels)


def gather_labels(
    arguments: Sequence[Path], recursive: bool, stack: bool
) -> tuple[list[LabelsInput], list[str]]:
    """List the label files, each once, and a message for each argument that holds none."""
    found: dict[str, LabelsInput] = {}
    problems, others = [], []
    for path in expand_arguments(arguments):
        if is_zarr(path) or not os.path.isdir(path):
            inside = [LabelsInput(path)]
        elif not (inside := _labels_in(path, recursive, stack)):
            fix = "check the path" if recursive else "pass --recursive to enter sub-folders"
            problems.append(f"{path}: holds no masks or label maps; {fix}")
        for each in inside:
            found.setdefault(canonical_path(each.labels), each)
    kept = []
    for each in found.values():
        twin = tiff_beside(each.labels)
        if os.path.exists(each.labels) and _is_other_output(each.labels, found):
            others.append(each.labels)
        elif not (twin and canonical_path(twin) in found):
            kept.append(each)
    if others and not kept:
        problems.append(f"{others[0]}: is no label map; give NAME.{suffixes.LABELS}, or its folder")
    elif others:  # shell patterns pick these up
        log.info(
            "%s: left out, like %d more files that are no label maps", others[0], len(others) - 1
        )
    return kept, problems


def _is_other_output(path: Path, given: Container[str]) -> bool:
    """Tell whether a file is an output of `segment` that is not to be measured.

    An exported mask or an instance map counts, unless its labels are given too.
    """
    if suffix := objects_suffix(path):
        name = canonical_path(path).removesuffix(suffix)
        return any(name + each in given for each in suffixes.EVERY_LABELS)
    if path.name.endswith(f".{suffixes.MASK}"):
        return canonical_path(path).removesuffix(suffixes.MASK) + suffixes.LABELS in given
    return listing.is_system_file(path) or (listing.is_own_output(path) and not labels_suffix(path))


def _labels_in(root: Path, recursive: bool, stack: bool) -> list[LabelsInput]:
    """List every mask and label map, but not the images that the reports beside them name."""
    every = listing.file_tree(root) if recursive or stack else listing.folder_entries(root)
    images = set(listing.image_tree(root) if recursive or stack else listing.image_files(root))
    sources = {image for path in every for image in find_source_images(path)}
    files = [
        path
        for path in every
        if (path in images or listing.is_array(path) or labels_suffix(path))
        and sources.isdisjoint(os.path.realpath(each) for each in (path, path.parent))
        and not _is_other_output(path, ())
        and not objects_suffix(path)
    ]
    if stack and any(path.parent == root for path in files):
        return [LabelsInput(root)]
    paths = listing.as_stacks(files, root) if stack else files
    return [LabelsInput(path, path.parent.relative_to(root)) for path in paths]


def pair_with_images(
    inputs: list[LabelsInput],
    images: Path,
    recursive: bool,
    stack: bool,
    series: Series,
    problems: list[str],
) -> list[LabelsInput]:
    """Pair each label file with the image that it is named after.

    Those that have none are added to `problems`.
    """
    if not os.path.exists(images):
        raise AhnsegError(f"{images}: no such file or folder; check {param('images')}")
    is_one_image = not listing.is_plain_folder(images) or (stack and listing.slice_files(images))
    if is_one_image and inputs[1:]:
        raise UsageError(f"{images}: one image cannot serve several label maps; give a folder")
    if is_one_image:
        return [replace(each, image=images) for each in inputs]

    labels = {canonical_path(each.labels) for each in inputs}
    sources = [
        (image.image.path, image.folder)
        for image in gather_images([images], recursive, stack)[0]
        if canonical_path(image.image.path) not in labels
    ]
    image_of, endings = {}, [f"{series_ending(series)}.{kind}" for kind in ("labels", "objects")]
    for root in dict.fromkeys(_root(each) for each in inputs):
        own = [each.labels for each in inputs if _root(each) == root]
        kind = Partners(
            "label map", ".png", partial(_files_in, own), (*endings, *LABEL_MAPS.endings)
        )
        for (image, _), found in zip(
            sources, find_partners(sources, root, kind, True), strict=True
        ):
            if isinstance(found, Path):
                image_of[found] = image
    problems += [
        f"{each}: no single image in {images} has its name; name them alike, as a.tif and a.png"
        + f", and pass its {param('series')}" * (".series-" in each.labels.name)
        for each in inputs
        if each.labels not in image_of
    ]
    return [
        replace(each, image=image_of[each.labels]) for each in inputs if each.labels in image_of
    ]


def _root(given: LabelsInput) -> Path:
    return given.labels.parents[len(given.folder.parts)]


def _files_in(files: list[Path], folder: Path) -> list[Path]:
    return [path for path in files if path.parent == folder]


@dataclass(frozen=True)
class MeasureOutputs:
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
    reading: LabelOptions,
    selection: Selection,
    wanted: MeasureOutputs,
    class_file: Path | None,
) -> tuple[list[Row], int]:
    """Measure every input, and write the outputs that are `wanted`.

    Return the classes' rows, and the number of inputs that failed. Those are logged.
    """
    files = ((each.labels, each.image, objects_beside(each.labels)) for each in inputs)
    read = InputFiles([class_file, *chain.from_iterable(files)])
    _require_usable(wanted, len(inputs), read)
    names = distinct_names([(each.folder, _image_path(each)) for each in inputs])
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
        return [], len(inputs)
    require_known(selection.only, [name for each in measured for name in each.classes.names])
    rows = list(_class_rows(measured))
    _write(wanted, rows, measured)
    return rows, len(inputs) - len(measured)


def _require_usable(wanted: MeasureOutputs, count: int, read: InputFiles) -> None:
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


def _image_path(given: LabelsInput) -> Path:
    """Strip the suffix of labels from a path, so that a.labels.png gives a.objects.tif."""
    path = Path(canonical_path(given.labels))
    suffix = labels_suffix(path)
    return (
        path.with_name(path.name.removesuffix(suffix) + suffix.partition(".")[2])
        if suffix
        else path
    )


def _measure(
    shared: tuple[LabelOptions, Selection, MeasureOutputs, InputFiles, str], given: LabelsInput
) -> _Tables:
    reading, selection, wanted, read, name = shared
    found = measure_labelled(open_labels(given.labels, given.image, reading), selection)
    labelled = found.labelled
    if path := wanted.object_images:
        if not _is_one_file(path):
            suffix = suffixes.OBJECTS[form_for_bands(labelled.grid.layout)]
            path = path / given.folder / f"{name}.{suffix}"
        read.refuse([path])
        write_output(path, writer_for(instance_image(labelled.grid, found.numbers), path))
    objects = found.object_columns() if wanted.objects else []
    sizes = _object_sizes(found) if wanted.plot else {}
    return _Tables(found.classes, objects, sizes, labelled.classes, labelled.is_named, found.notes)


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
        for _, rows in groupby(each.rows, key=lambda row: row["image"]):
            own = {row["class"]: row for row in rows}
            empty = next(iter(own.values())) | {"pixels": 0, "size": 0, "objects": 0}
            empty["share"] = None if empty["share"] is None else 0.0
            yield from (own.get(name, empty | {"class": name}) for name in in_order)


def _write(wanted: MeasureOutputs, rows: list[Row], measured: Sequence[_Tables]) -> None:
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
