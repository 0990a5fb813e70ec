"""Draw reference points from label maps: at random, or within each class."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg import __version__
from ahnseg.analysis.measure import pack_label_options
from ahnseg.analysis.measure_inputs import (
    LabelOptions,
    OpenedLabels,
    image_behind,
    open_labels,
    read_own_result,
)
from ahnseg.analysis.objects import object_blocks
from ahnseg.batch.label_files import (
    LabelsInput,
    gather_labels,
    pair_with_bounds,
    pair_with_images,
    plain_path,
)
from ahnseg.errors import AhnsegError, UsageError, param, require
from ahnseg.geometry import Grid
from ahnseg.image.bands import Spacing
from ahnseg.image.calibration import calibrate
from ahnseg.io.listing import stem_of
from ahnseg.io.reproject import LONGITUDE_LATITUDE, to_map
from ahnseg.io.write import InputFiles, require_safe, write_output
from ahnseg.labels.class_table import Classes
from ahnseg.labels.reference_points import (
    FORMAT_VERSION,
    MOST_POINTS,
    RECORD,
    STRATUM,
    encode_points,
    link_to,
    place_in_file,
)
from ahnseg.labels.vector import Layers, list_layers
from ahnseg.runtime.messages import log


@dataclass(frozen=True)
class _Survey:
    """A label map's classes with their sizes, and the unit of those."""

    sizes: dict[str, float]
    unit: str


def sample_points(
    labels: str | Path | Sequence[str | Path],
    output: str | Path,
    *,
    count: int,
    by_class: bool = False,
    seed: int = 0,
    within: str | Path | None = None,
    layer: Layers = None,
    images: str | Path | None = None,
    classes: Classes | None = None,
    ignore_index: int | Sequence[int] | None = None,
    spacing: Spacing | None = None,
    axes: str | None = None,
    series: int | str | None = None,
    stack: bool = False,
    recursive: bool = False,
) -> dict[str, Any]:
    """Draw reference points, by which `evaluate_points` corrects each class's area.

    Args:
        labels: A result of `segment` or any other mask, a folder of them, or a list.
        output: The GeoJSON file to write. Each point's `class` is left for you to fill in.
        count: How many points to draw in all.
        by_class: Share half the points equally among the classes, so that rare ones get enough.
            By default every place is as likely as any other.
        seed: The same labels and seed give the same points.
        within: A mask or shapes that bound the sample, or a folder with one for each image.
        layer: The layer to read, if that is a GeoPackage.
        images: The labels' image, or a folder of them. A result of `segment` knows its own.
        classes: See `measure`, as for the next four.
        ignore_index: Values to leave out.
        spacing: The step along each axis.
        axes: A letter for each axis of a stack.
        series: Which image to read of a file that holds several.
        stack: Each folder of pictures is the slices of one volume.
        recursive: Enter sub-folders.

    Returns:
        The record of how they were drawn, which the file holds too.

    Example:
        >>> record = ahnseg.sample_points("my-data/test/masks", "points.geojson", count=40)
        >>> sum(each["points"] for each in record["classes"])
        40
    """
    is_count = isinstance(count, Integral) and 0 < count <= MOST_POINTS
    require(is_count, param("count"), count, f"from 1 to {MOST_POINTS:,}")
    require(isinstance(seed, Integral) and seed >= 0, param("seed"), seed, "0 or more")
    if (output := Path(output)).suffix.lower() != ".geojson":
        raise UsageError(f"{output}: the points are GeoJSON; end the name in .geojson")
    reading = pack_label_options(classes, ignore_index, False, axes, spacing, None, series)
    given = [labels] if isinstance(labels, str | Path) else labels
    inputs, problems = gather_labels(list(map(Path, given)), recursive, stack)
    if images:
        inputs = pair_with_images(
            inputs, Path(images), recursive, stack, reading.read_options.series, problems
        )
    if within:
        inputs = pair_with_bounds(inputs, Path(within), problems)
    if problems or not inputs:  # a sample of some of the images would stand for them all
        raise AhnsegError(problems[0] if problems else "no label map was given; name one")
    table = classes if isinstance(classes, str | Path) else None
    require_safe([output], InputFiles([table, *chain.from_iterable(each.files for each in inputs)]))
    load = partial(_open, reading, list_layers(layer))

    surveys = [_survey(load(each)) for each in inputs]
    names, sizes = _pool(inputs, surveys)
    random = np.random.default_rng(seed)
    features = list(
        _draw(inputs, load, names, sizes, _allocate(sizes, count, by_class, random), random)
    )
    # Any first part of them is then a fair sample too, and their order gives nothing away.
    features = [features[number] for number in random.permutation(len(features))]
    for number, feature in enumerate(features, 1):
        feature["properties"]["point"] = number
    strata = [feature["properties"][STRATUM] for feature in features]
    record = {
        "format_version": FORMAT_VERSION,
        "ahnseg_version": __version__,
        "design": "by class" if by_class else "at random",
        "seed": int(seed),
        "unit": surveys[0].unit,
        "classes": [
            {"name": name, "size": float(size), "points": strata.count(name)}
            for name, size in zip(names, sizes.sum(axis=0), strict=True)
        ],
        "images": {os.fspath(each.labels): _describe(each, output) for each in inputs},
        "axes": axes,
        "series": series,
    }
    document = {"type": "FeatureCollection", RECORD: record, "features": features}
    write_output(output, encode_points(document))
    return record


def _open(reading: LabelOptions, layers: tuple[str, ...], given: LabelsInput) -> OpenedLabels:
    return open_labels(given.labels, given.image, reading).bounded(given.within, layers)


def _survey(labelled: OpenedLabels) -> _Survey:
    calibration = calibrate(labelled.grid)
    for note in filter(None, [*labelled.notes.values(), calibration.note]):
        log.warning("%s: %s", labelled.name, note)
    sizes = calibration.class_sizes(labelled.numbers).tolist()
    return _Survey(dict(zip(labelled.classes.names, sizes, strict=False)), calibration.unit)


def _pool(inputs: list[LabelsInput], surveys: list[_Survey]) -> tuple[list[str], np.ndarray]:
    """List all the classes, and their (images, classes) sizes."""
    for each, survey in zip(inputs, surveys, strict=True):
        if survey.unit != surveys[0].unit:
            raise AhnsegError(
                f"{each}: is in {survey.unit}, but {inputs[0]} is in {surveys[0].unit}; sample "
                f"each kind on its own, or give them one {param('spacing')}"
            )
    names = list(dict.fromkeys(name for survey in surveys for name in survey.sizes))
    sizes = np.array([[survey.sizes.get(name, 0) for name in names] for survey in surveys], float)
    if not sizes.any():
        raise AhnsegError(f"{inputs[0]}: has no labelled pixel to draw from; check the path")
    return names, sizes


def _allocate(
    sizes: np.ndarray, count: int, by_class: bool, random: np.random.Generator
) -> np.ndarray:
    """Decide how many points fall on each class of each image."""
    shares = sizes.sum(axis=0) / sizes.sum()
    if not by_class:
        quotas = random.multinomial(count, shares)
    elif count < 2 * (present := np.count_nonzero(shares)):
        raise UsageError(f"{param('count')} must be at least {2 * present}, for {present} classes")
    else:
        wanted = count * (shares + (shares > 0) / present) / 2
        quotas = np.diff(np.rint(np.cumsum(wanted)), prepend=0).astype(int)
    by_image = np.zeros(sizes.shape, int)
    for label in np.flatnonzero(quotas):
        by_image[:, label] = random.multinomial(
            quotas[label], sizes[:, label] / sizes[:, label].sum()
        )
    return by_image


def _draw(
    inputs: list[LabelsInput],
    load: Callable[[LabelsInput], OpenedLabels],
    names: list[str],
    sizes: np.ndarray,
    quotas: np.ndarray,
    random: np.random.Generator,
) -> Iterator[dict[str, Any]]:
    """Yield each point as a GeoJSON feature."""
    for number in np.flatnonzero(quotas.any(axis=1)):
        labelled = load(inputs[number])
        for label in np.flatnonzero(quotas[number]):
            marks = random.uniform(0, sizes[number, label], quotas[number, label])
            for pixel in _pixels_at(labelled, labelled.classes.names.index(names[label]), marks):
                place = place_in_file(labelled.grid, pixel)
                properties = {"point": 0, "class": None, "image": os.fspath(inputs[number].labels)}
                yield {
                    "type": "Feature",
                    "geometry": {
                        "type": "Point",
                        "coordinates": _coordinates(labelled.grid, place),
                    },
                    "properties": properties | place | {STRATUM: names[label]},
                }


def _pixels_at(labelled: OpenedLabels, label: int, marks: np.ndarray) -> list[int]:
    """Lay a class's pixels end to end, each as long as it is large, and find those at the marks.

    So a map's larger pixels are drawn more often, as they should be.
    """
    numbers, calibration = labelled.numbers, calibrate(labelled.grid)
    found, before = np.zeros(len(marks), np.int64), 0.0
    for rows in object_blocks(numbers):
        is_own = numbers[rows] == label
        if len(pixels := np.flatnonzero(is_own)):
            sizes = np.broadcast_to(calibration.pixel_sizes([rows]), is_own.shape)[is_own]
            ends, is_later = before + np.cumsum(sizes), marks >= before
            places = np.searchsorted(ends[:-1], marks[is_later], "right")
            found[is_later], before = rows.start * numbers[0].size + pixels[places], ends[-1]
    return [int(pixel) for pixel in found]


def _coordinates(grid: Grid, place: dict[str, int]) -> list[float]:
    """Give a pixel's centre: in longitude and latitude on a map, or else in pixels."""
    centre, where = np.array([[place["x"], place["y"]]]) + 0.5, grid.georeference
    if where and where.transform and where.crs:
        try:
            on_earth = to_map(centre, where, LONGITUDE_LATITUDE)
        except AhnsegError:  # a site's own grid
            on_earth = to_map(centre, where, where.crs)
        centre = on_earth if np.isfinite(on_earth).all() else centre
    return [float(each) for each in centre[0]]


def _describe(given: LabelsInput, output: Path) -> dict[str, Any]:
    own, image = read_own_result(given.labels), given.image or image_behind(given.labels)
    model = own and own.report.get("model")
    return {
        "labels": link_to(given.labels, output),
        "image": image and link_to(image, output),
        "within": given.within and link_to(given.within, output),
        "stem": stem_of(image or plain_path(given)),
        "model": model["fingerprint"] if model else None,
    }
