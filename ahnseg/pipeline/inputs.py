"""Read an image with its scores, scribbles and regions, and choose the scorer for them."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID, ClassTable
from ahnseg.image.image import Image
from ahnseg.image.label_maps import label_counts, mark_void, plain_encoding
from ahnseg.image.load import as_seen, fit_own_preprocessing, log_notes, preprocess
from ahnseg.image.resample import resize_strokes
from ahnseg.image.stored import StoredBands, name_of, read_bands
from ahnseg.io.source import Source, as_source
from ahnseg.labels.class_table import channel_classes, listed_table
from ahnseg.labels.label_map import LabelMap, label_map_of
from ahnseg.labels.masks import (
    Labels,
    are_shapes,
    raster_of_labels,
)
from ahnseg.labels.scribbles import (
    Drawing,
    correction_numbers,
    drawing_in_stack,
    own_classes,
    read_drawing,
)
from ahnseg.pipeline.options import Inputs, SegmentOptions
from ahnseg.pipeline.region_files import read_regions
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.scorers import (
    CorrectedScorer,
    ImportedScorer,
    ModelScorer,
    Scorer,
    Strokes,
    StrokeScorer,
)
from ahnseg.runtime.cached import cached_property
from ahnseg.runtime.messages import record_choices, tell_choice
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.imported import ScoreHints, score_grid, scores_for
from ahnseg.unaries.rough_labels import (
    read_labels,
    require_same_proportions,
    rough_labels,
    rough_stack,
)


@dataclass(frozen=True)
class OpenedImage:
    """An image that is ready to be labelled.

    Attributes:
        watch: The seconds that each stage has taken so far.
        files: The files that were read, which no output may replace.
        choices: What ahnseg decided in reading them, for the report.
    """

    image: Image
    scorer: Scorer
    watch: Stopwatch = field(default_factory=Stopwatch)
    files: tuple[Path, ...] = ()
    choices: tuple[str, ...] = ()

    @cached_property
    def scaling(self) -> Scaling:
        """The scale and the windows that the image will be labelled in."""
        with error_context(self.image.name):
            return self.scorer.scaling(self.image.grid)


def open_inputs(inputs: Inputs, options: SegmentOptions) -> OpenedImage:
    """Read an image and all that comes with it, and choose its scorer."""
    watch = Stopwatch()
    with record_choices() as choices:
        model = options.model
        scorer: Scorer | None = ModelScorer(model, options.config) if model else None
        with watch("reading"):
            image, stored = _read_image(inputs, options)
            regions = read_regions(inputs.regions, image, options.layers)
        if inputs.imported is not None:
            with watch("unaries"):
                scorer = _open_imported(inputs.imported, image.grid, options)
        if inputs.strokes is not None:
            assert stored
            with watch("reading"), error_context(name_of(inputs.strokes, "scribbles")):
                scorer = _open_strokes(inputs.strokes, stored, image, scorer, options)
    assert scorer
    scorer.sam = options.with_sam().sam
    read = inputs.image, inputs.imported, inputs.strokes, *inputs.regions
    sources = [as_source(each) for each in read if isinstance(each, str | Path | Source)]
    files = tuple(source.path.absolute() for source in sources)
    image = replace(image, regions=regions) if regions else image
    return OpenedImage(image, scorer, watch, files, tuple(choices))


def _read_image(inputs: Inputs, options: SegmentOptions) -> tuple[Image, StoredBands | None]:
    """Read the image as the model wants it. Return its stored values too, for any strokes."""
    if isinstance(inputs.image, Image):
        return inputs.image, None
    preprocessing = options.model.preprocessing if options.model else None
    is_imported = inputs.imported is not None
    labels = inputs.imported if is_imported else inputs.strokes
    stored = read_bands(inputs.image, options.bands, preprocessing, labels)
    from_shapes = _are_map_shapes(inputs.strokes, stored)
    if (from_shapes or stored.raster.is_stack) and not (options.model or is_imported):
        # Even 8 bits are then learned from as values.
        preprocessing = fit_own_preprocessing(stored, from_shapes)
    image = log_notes(preprocess(stored, preprocessing, keeps_depth=not is_imported))
    return image, None if inputs.strokes is None else stored


def _are_map_shapes(strokes: Labels | None, stored: StoredBands) -> bool:
    return strokes is not None and are_shapes(strokes) and stored.raster.georeference is not None


def _open_imported(given: Labels, grid: Grid, options: SegmentOptions) -> Scorer:
    hints, rows, config = options.hints or ScoreHints(), options.classes, options.config
    name = name_of(given, "scores" if isinstance(hints, ScoreHints) else "labels")
    with error_context(name):
        if isinstance(hints, ScoreHints):
            scores = scores_for(given, grid, hints)
            classes = channel_classes(rows, max(scores.shape[-1], 2))
            cells = score_grid(scores, grid.shape, hints, name)
            return ImportedScorer(cells, classes, plain_encoding(classes), config)
        known = listed_table(rows) if rows else None
        found = _shapes(given, grid, options, known, hints.ignore)
        found = found or label_map_of(read_labels(given, grid), rows, hints.ignore)
        if grid.is_stack:
            rough = rough_stack(found.numbers, len(found.classes), grid, hints.confidence)
        else:
            rough = rough_labels(found.numbers, len(found.classes), grid.shape, hints.confidence)
        return ImportedScorer(rough, found.classes, found.encoding, config)


def _shapes(
    given: Labels,
    grid: Grid,
    options: SegmentOptions,
    known: ClassTable | None,
    ignore: tuple[int, ...] | None,
    are_strokes: bool = False,
) -> LabelMap | None:
    """Draw labels from a vector file, or return None if they are not one."""
    if not are_shapes(given):
        return None
    from ahnseg.labels.rasterize import NOWHERE, read_vector_labels

    source, field, rows = as_source(given), options.class_field, options.classes or ()
    labels = read_vector_labels(
        [source],
        field,
        known,
        ignore or (),
        options.layers,
        rows,
        "unlabelled" if are_strokes else None,
    )
    tell_choice(f"{source}: {labels.remark[0].lower()}{labels.remark[1:]}", logging.INFO)
    for note in labels.notes:
        tell_choice(note)
    if (numbers := labels.files[source].mask(grid)).min() == VOID:
        raise AhnsegError(NOWHERE)
    return LabelMap(numbers, labels.classes, plain_encoding(labels.classes, labels.classes.indices))


def _open_strokes(
    labels: Labels,
    stored: StoredBands,
    image: Image,
    corrected: Scorer | None,
    options: SegmentOptions,
) -> Scorer:
    """Read scribbles, and return a scorer of them alone, or one by which they correct another."""
    rows = None if isinstance(corrected, ImportedScorer) else options.classes
    known = corrected.classes if corrected else listed_table(rows) if rows else None
    if painted := _shapes(labels, image.grid, options, known, options.unpainted, are_strokes=True):
        numbers, unpainted = painted.numbers, "what no shape covers"
        if corrected and painted.classes.names != corrected.classes.names:
            raise AhnsegError(
                f"its classes are {', '.join(painted.classes.names)}; to correct a result, use "
                f"only its own: {', '.join(corrected.classes.names)}"
            )
    else:
        drawing = _drawing(labels, stored, image, options.unpainted)
        unpainted = drawing.unpainted
        if corrected:
            numbers = correction_numbers(drawing, corrected.classes, rows)
        else:
            painted = own_classes(drawing, rows)
            numbers = painted.numbers
    strokes = Strokes(_on_data(numbers, image), unpainted, options.dinov2)
    if corrected:
        return CorrectedScorer(corrected, strokes)
    assert painted
    if np.count_nonzero(label_counts(strokes.numbers)[:VOID]) < 2:
        raise AhnsegError(
            f"has strokes of only one class, {painted.classes.names[strokes.numbers.min()]!r} "
            f"(unpainted is {unpainted}); paint the background or another class "
            "too, in a second colour"
        )
    scorer = StrokeScorer(strokes, painted.classes, painted.encoding, options.config)
    from_shapes = _are_map_shapes(labels, stored)
    if image.rendering and (from_shapes or stored.is_spectral or stored.raster.is_stack):
        scorer.for_training = fit_own_preprocessing(stored, from_shapes)
    return scorer


def _drawing(
    labels: Labels, stored: StoredBands, image: Image, unpainted: tuple[int, ...] | None
) -> Drawing:
    raster = raster_of_labels(labels, image.grid)
    require_same_proportions(raster.values.shape[:-1], image.shape, "picture of strokes")
    if raster.is_stack:
        drawing = drawing_in_stack(raster, image.grid, unpainted)
    else:
        drawing = read_drawing(raster, as_seen(stored, image), unpainted)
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
        raise AhnsegError("all its strokes are ignored, or lie where the image has no data")
    return numbers
