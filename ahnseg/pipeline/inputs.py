"""Read an image with its scores, scribbles and regions, and choose the scorer for them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.config import Config
from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Grid
from ahnseg.image.bands import EVERY_BAND, BandChoice
from ahnseg.image.classes import VOID, ClassTable, hex_colour
from ahnseg.image.image import Image
from ahnseg.image.label_maps import label_counts, looked_up, mark_void, plain_encoding
from ahnseg.image.load import as_seen, image_from, own_preprocessing, with_notes_logged
from ahnseg.image.preprocessing import BandPreprocessing
from ahnseg.image.regions import GAP, Regions
from ahnseg.image.resample import resize_nearest, resize_strokes
from ahnseg.image.stored import Photo, Stored, name_of, stored_bands
from ahnseg.io.source import Source, as_source
from ahnseg.labels.class_table import Rows, channel_classes, listed_table
from ahnseg.labels.label_map import LabelMap, label_map_of
from ahnseg.labels.mask_values import LOSSY_FIX
from ahnseg.labels.masks import (
    SHAPES_ON_A_STACK,
    Labels,
    are_shapes,
    mask_from_raster,
    raster_of_labels,
)
from ahnseg.labels.scribbles import (
    Drawing,
    correction_numbers,
    drawing_in_stack,
    own_classes,
    read_drawing,
)
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.scorers import (
    CorrectedScorer,
    ImportedScorer,
    ModelScorer,
    Scorer,
    Strokes,
    StrokeScorer,
)
from ahnseg.pipeline.settings import required_backbone
from ahnseg.runtime.messages import tell_choice
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.dinov2 import DINOV2_SMALL, Dinov2
from ahnseg.unaries.imported import ScoreHints, score_grid, scores_for
from ahnseg.unaries.rough_labels import (
    LabelHints,
    read_labels,
    require_same_proportions,
    rough_labels,
    rough_stack,
)

RegionSources = Labels | Sequence[Labels] | None
# The fields that may name a shape, the likeliest first.
_NAMING_FIELDS = (r"name|.*_name", r"id|.*_id", r".*id")


def listed_regions(given: RegionSources) -> tuple[Labels, ...]:
    """Return the `regions` argument as a tuple of sources.

    A list of lists of numbers is one image.
    """
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Sequence):
        return (given,)
    if given and all(isinstance(row, list) and np.ndim(row) == 1 for row in given):
        return (np.asarray(given),)
    return tuple(given)


def read_regions(sources: Sequence[Labels], image: Image) -> tuple[Regions, ...]:
    """Read the user's regions onto the image's grid. They have gaps where the image has no data."""
    found, grid = [], image.grid
    for number, given in enumerate(sources):
        with error_context(
            name := name_of(given, f"regions[{number}]" if sources[1:] else "regions")
        ):
            if are_shapes(given):
                found.append(_from_polygons(as_source(given), grid, name))
            else:
                found.append(_from_numbers(given, grid, name))
        mark_void(found[-1].numbers, image.valid, GAP)
    return tuple(found)


def _from_numbers(given: Labels, grid: Grid, name: str) -> Regions:
    mask = mask_from_raster(raster_of_labels(given, grid))
    require_same_proportions(mask.shape, grid.shape, "image of regions")
    values = mask.values
    if values.form == "rgb" and values.looks_lossy:
        raise AhnsegError(f"its colours are blurred, so they cannot number regions; {LOSSY_FIX}")
    keys: list[int | str] = [*(values.indices or map(hex_colour, values.colours or ()))]
    is_region = [
        not clear and _is_region(key, values.no_data)
        for key, clear in zip(keys, values.clear, strict=True)
    ]
    if not any(is_region):
        tell_choice(f"{name}: holds no region, as 0 is a gap; number the regions from 1")
    by_slot = np.cumsum(is_region) * is_region
    numbers = looked_up(by_slot.astype(np.min_scalar_type(len(keys))), mask.slots)
    mark_void(numbers, mask.covered, GAP)
    if numbers.shape != grid.shape:
        numbers = resize_nearest(numbers, grid.shape)
    return Regions(numbers, name, [key for key, kept in zip(keys, is_region, strict=True) if kept])


def _is_region(key: int | str, no_data: int | None) -> bool:
    return key != "#000000" if isinstance(key, str) else key > 0 and key != no_data


def _from_polygons(source: Source, grid: Grid, name: str) -> Regions:
    if grid.is_stack:
        raise AhnsegError("shapes are flat, but the image is a stack; give a stack of numbers")
    from shapely import get_dimensions

    from ahnseg.labels.rasterize import NOWHERE, rasterised
    from ahnseg.labels.vector import read_vectors, shape_errors_explained

    vectors = read_vectors(source)
    is_polygon = get_dimensions([each.geometry for each in vectors.features]) == 2
    polygons = [each for each, kept in zip(vectors.features, is_polygon, strict=True) if kept]
    if not polygons:
        raise AhnsegError("holds only lines or points; draw the regions as polygons")
    if others := len(vectors.features) - len(polygons):
        vectors.notes.append(f"{others} shape(s) are lines or points, and are left out")
    for note in vectors.notes:
        tell_choice(f"{name}: {note}")
    with shape_errors_explained():
        numbers = rasterised(polygons, range(1, len(polygons) + 1), vectors.units, grid, GAP)
    if not numbers.any():
        raise AhnsegError(NOWHERE)
    places = (np.flatnonzero(is_polygon) + 1).tolist()
    return Regions(numbers, name, places, _names([each.fields for each in polygons]))


def _names(records: list[dict[str, Any]]) -> list[object]:
    """Name the regions by the likeliest field that has a distinct text or integer for each."""
    for pattern in _NAMING_FIELDS:
        for field in records[0]:
            if re.fullmatch(pattern, str(field), re.I):
                values: list[object] = [record.get(field) for record in records]
                if all(isinstance(v, str | int) for v in values) and len({*values}) == len(values):
                    return values
    return []


@dataclass(frozen=True)
class ImportOptions:
    """How to read what another system made. The type of `hints` says what that is."""

    hints: ScoreHints | LabelHints
    classes: Rows | None = None


@dataclass(frozen=True)
class StrokeOptions:
    """`ignore` lists the unpainted values. With no `dinov2`, the filters alone are used."""

    classes: Rows | None = None
    ignore: tuple[int, ...] | None = None
    dinov2: Dinov2 | None = None

    def with_backbone(self, config: Config, folder: Path | None = None) -> "StrokeOptions":
        if self.dinov2 or config.features == "textons":
            return self
        return replace(self, dinov2=required_backbone(folder))

    def identity(self) -> tuple[object, ...]:
        """Return what a result depends on, for telling whether it is up to date.

        It is the same before the usual network is loaded, and after.
        """
        return self.classes, self.ignore, self.dinov2.backbone if self.dinov2 else DINOV2_SMALL


@dataclass(frozen=True)
class ImageInputs:
    """What a photo is labelled from. Strokes correct the model or the import, if there is one.

    `bands` are the photo's to read, and `class_field` is that of labels which are shapes.
    """

    model: Model | None = None
    imported: tuple[Labels, ImportOptions] | None = None
    strokes: tuple[Labels, StrokeOptions] | None = None
    bands: BandChoice = EVERY_BAND
    class_field: str | None = None
    regions: tuple[Labels, ...] = ()


def open_with(
    photo: Photo | Image, given: ImageInputs, config: Config, watch: Stopwatch
) -> tuple[Image, Scorer]:
    model = given.model
    scorer: Scorer | None = ModelScorer(model, config) if model else None
    with watch("reading"):
        preprocessing, stored = model.preprocessing if model else None, None
        if isinstance(photo, Image):
            image = photo
        else:
            partner, _ = given.imported or given.strokes or (None, None)
            stored = stored_bands(photo, given.bands, preprocessing, partner)
            is_map = given.strokes and are_shapes(given.strokes[0]) and stored.is_spectral
            if (is_map or stored.raster.is_stack) and not (model or given.imported):
                # Even 8 bits are then learned from as values.
                preprocessing = own_preprocessing(stored)
            image = with_notes_logged(
                image_from(stored, preprocessing, keeps_depth=not given.imported)
            )
        regions = read_regions(given.regions, image)
    if given.imported:
        with watch("unaries"):
            scorer = _open_imported(image.grid, *given.imported, given.class_field, config)
    if given.strokes:
        assert stored
        with watch("reading"), error_context(name_of(given.strokes[0], "scribbles")):
            scorer = _open_strokes(stored, image, given, scorer, config)
        trains_model = stored.is_spectral or stored.raster.is_stack
        if isinstance(scorer, StrokeScorer) and image.rendering and trains_model:
            if model or not isinstance(preprocessing, BandPreprocessing):
                preprocessing = own_preprocessing(stored)
            scorer.for_training = preprocessing
    assert scorer
    return replace(image, regions=regions) if regions else image, scorer


def _open_imported(
    grid: Grid, given: Labels, how: ImportOptions, field: str | None, config: Config
) -> Scorer:
    hints, shape = how.hints, grid.shape
    with error_context(
        name := name_of(given, "scores" if isinstance(hints, ScoreHints) else "labels")
    ):
        if isinstance(hints, LabelHints):
            known = listed_table(how.classes) if how.classes else None
            found = _shapes(given, grid, field, known, hints.ignore) or label_map_of(
                read_labels(given, grid), how.classes, hints.ignore
            )
            if grid.is_stack:
                rough = rough_stack(found.numbers, len(found.classes), grid, hints.confidence)
            else:
                rough = rough_labels(found.numbers, len(found.classes), shape, hints.confidence)
            return ImportedScorer(rough, found.classes, found.encoding, config)
        scores = scores_for(given, grid, hints)
        classes = channel_classes(how.classes, max(scores.shape[-1], 2))
        return ImportedScorer(
            score_grid(scores, shape, hints, name), classes, plain_encoding(classes), config
        )


def _shapes(
    given: Labels,
    grid: Grid,
    field: str | None,
    known: ClassTable | None,
    ignore: tuple[int, ...] | None,
) -> LabelMap | None:
    """Draw labels from a vector file, or return None if they are not one."""
    if not are_shapes(given):
        return None
    if grid.is_stack:
        raise AhnsegError(SHAPES_ON_A_STACK)
    from ahnseg.labels.rasterize import NOWHERE, read_vector_labels

    labels = read_vector_labels([source := as_source(given)], field, known, ignore or ())
    for note in labels.notes:
        tell_choice(note)
    if (numbers := labels.files[source].mask(grid)).min() == VOID:
        raise AhnsegError(NOWHERE)
    return LabelMap(numbers, labels.classes, plain_encoding(labels.classes, labels.classes.indices))


def _open_strokes(
    stored: Stored, image: Image, given: ImageInputs, corrected: Scorer | None, config: Config
) -> Scorer:
    assert given.strokes
    labels, how = given.strokes
    known = corrected.classes if corrected else listed_table(how.classes) if how.classes else None
    if painted := _shapes(labels, image.grid, given.class_field, known, how.ignore):
        numbers, unpainted = painted.numbers, "what no shape covers"
        if corrected and painted.classes.names != corrected.classes.names:
            raise AhnsegError(
                f"its classes are {', '.join(painted.classes.names)}; to correct a result, use "
                f"only its own: {', '.join(corrected.classes.names)}"
            )
    else:
        drawing = _drawing(labels, stored, image, how)
        unpainted = drawing.unpainted
        if corrected:
            numbers = correction_numbers(drawing, corrected.classes, how.classes)
        else:
            painted = own_classes(drawing, how.classes)
            numbers = painted.numbers
    strokes = Strokes(_on_data(numbers, image), unpainted, how.dinov2)
    if corrected:
        return CorrectedScorer(corrected, strokes)
    assert painted
    if np.count_nonzero(label_counts(strokes.numbers)[:VOID]) < 2:
        raise AhnsegError(
            f"has strokes of only one class, {painted.classes.names[strokes.numbers.min()]!r} "
            f"(unpainted is {unpainted}); paint the background or another class "
            "too, in a second colour"
        )
    return StrokeScorer(strokes, painted.classes, painted.encoding, config)


def _drawing(labels: Labels, stored: Stored, image: Image, how: StrokeOptions) -> Drawing:
    raster = raster_of_labels(labels, image.grid)
    require_same_proportions(raster.values.shape[:-1], image.shape, "picture of strokes")
    if raster.is_stack:
        drawing = drawing_in_stack(raster, image.grid, how.ignore)
    else:
        drawing = read_drawing(raster, as_seen(stored, image), how.ignore)
    if not drawing.values.counts:
        raise AhnsegError(
            f"has no strokes (unpainted is {drawing.unpainted}); paint some, and save it as a PNG"
        )
    return drawing


def _on_data(numbers: np.ndarray, image: Image) -> np.ndarray:
    """Resize strokes to the image, and drop those that lie where it has no data."""
    if not image.grid.is_stack:
        numbers = resize_strokes(numbers, image.shape)
    mark_void(numbers, image.valid)
    if not label_counts(numbers)[:VOID].any():
        raise AhnsegError("all its strokes are ignored, or lie where the photo has no data")
    return numbers
