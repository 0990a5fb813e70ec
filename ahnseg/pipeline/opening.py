"""Reading a photo and what comes with it, into an Image and its scorer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.config import Config
from ahnseg.errors import AhnsegError, about
from ahnseg.files.reading import as_source
from ahnseg.grid import Grid
from ahnseg.imaging.bands import EVERY_BAND, BandChoice
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.imaging.image import Image
from ahnseg.imaging.intake import BandIntake
from ahnseg.imaging.label_images import label_counts, mark_void, plain_encoding
from ahnseg.imaging.photos import as_seen, image_from, own_intake, with_notes_logged
from ahnseg.imaging.scaling import resize_strokes
from ahnseg.imaging.stored import Photo, Stored, name_of, stored_bands
from ahnseg.masks.channels import Rows, channel_classes, listed_table
from ahnseg.masks.drawing import Drawing, drawing_in_stack, read_drawing
from ahnseg.masks.reading import SHAPES_ON_A_STACK, Labels, are_shapes, raster_of_labels
from ahnseg.masks.single_mask import LabelMap, label_map_of
from ahnseg.masks.stroke_classes import correction_numbers, own_classes
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.region_files import read_regions
from ahnseg.pipeline.scorers import (
    CorrectedScorer,
    ImportedScorer,
    ModelScorer,
    Scorer,
    Strokes,
    StrokeScorer,
    TaughtScorer,
)
from ahnseg.pipeline.settings import required_backbone
from ahnseg.runtime.messages import tell_choice
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.backbone import DINOV2_SMALL
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.imported.rough_labels import (
    LabelHints,
    read_labels,
    require_same_proportions,
    rough_labels,
    rough_stack,
)
from ahnseg.unaries.imported.scores import ScoreHints, score_grid, scores_for


@dataclass(frozen=True)
class ImportOptions:
    """How to read what another system made. The type of `hints` says what that is."""

    hints: ScoreHints | LabelHints
    classes: Rows | None = None


@dataclass(frozen=True)
class StrokeOptions:
    """`ignore` lists the unpainted values. With no `network`, the filters alone are used.

    The `learner` trains a model on one image.
    """

    classes: Rows | None = None
    ignore: tuple[int, ...] | None = None
    network: Dinov2 | None = None
    learner: Callable[[Image, BandIntake, Strokes, ClassTable, Config], Model] | None = None

    def with_backbone(self, config: Config, folder: Path | None = None) -> "StrokeOptions":
        if self.network or config.features == "textons":
            return self
        return replace(self, network=required_backbone(folder))

    def identity(self) -> tuple[object, ...]:
        """It is the same before the usual network is loaded, and after."""
        return self.classes, self.ignore, self.network.backbone if self.network else DINOV2_SMALL


@dataclass(frozen=True)
class Given:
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
    photo: Photo | Image, given: Given, config: Config, watch: Stopwatch
) -> tuple[Image, Scorer]:
    model = given.model
    scorer: Scorer | None = ModelScorer(model, config) if model else None
    with watch("reading"):
        intake, stored = model.intake if model else None, None
        if isinstance(photo, Image):
            image = photo
        else:
            partner, _ = given.imported or given.strokes or (None, None)
            stored = stored_bands(photo, given.bands, intake, partner)
            is_map = given.strokes and are_shapes(given.strokes[0]) and stored.is_spectral
            if (is_map or stored.raster.is_stack) and not (model or given.imported):
                intake = own_intake(stored)  # even 8 bits are then learned from as values
            image = with_notes_logged(image_from(stored, intake, keeps_depth=not given.imported))
        regions = read_regions(given.regions, image)
    if given.imported:
        with watch("unaries"):
            scorer = _open_imported(image.grid, *given.imported, given.class_field, config)
    if given.strokes:
        assert stored
        with watch("reading"), about(name_of(given.strokes[0], "scribbles")):
            scorer = _open_strokes(stored, image, given, scorer, config)
        trains_model = stored.is_spectral or stored.raster.is_stack
        if isinstance(scorer, StrokeScorer) and image.rendering and trains_model:
            with watch("unaries"):
                if model or not isinstance(intake, BandIntake):
                    intake = own_intake(stored)
                scorer = _taught(scorer, image, intake, given.strokes[1], config)
    assert scorer
    return replace(image, regions=regions) if regions else image, scorer


def _taught(
    scorer: StrokeScorer, image: Image, intake: BandIntake, how: StrokeOptions, config: Config
) -> Scorer:
    """On a map, many bands or a stack, strokes train a model, so that held-out ones can tune it."""
    if not how.learner:
        return scorer
    model = how.learner(image, intake, scorer.strokes, scorer.classes, config)
    return TaughtScorer(ModelScorer(model, config), scorer.strokes, scorer.encoding)


def _open_imported(
    grid: Grid, given: Labels, how: ImportOptions, field: str | None, config: Config
) -> Scorer:
    hints, shape = how.hints, grid.shape
    with about(name := name_of(given, "scores" if isinstance(hints, ScoreHints) else "labels")):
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
    """None unless the labels are a vector file."""
    if not are_shapes(given):
        return None
    if grid.is_stack:
        raise AhnsegError(SHAPES_ON_A_STACK)
    from ahnseg.annotations.vector_labels import NOWHERE, read_vector_labels

    labels = read_vector_labels([source := as_source(given)], field, known, ignore or ())
    for note in labels.notes:
        tell_choice(note)
    if (numbers := labels.files[source].mask(grid)).min() == VOID:
        raise AhnsegError(NOWHERE)
    return LabelMap(numbers, labels.classes, plain_encoding(labels.classes, labels.classes.indices))


def _open_strokes(
    stored: Stored, image: Image, given: Given, corrected: Scorer | None, config: Config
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
    strokes = Strokes(_on_data(numbers, image), unpainted, how.network)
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
    """At the image's size, and only where it has data."""
    if not image.grid.is_stack:
        numbers = resize_strokes(numbers, image.shape)
    mark_void(numbers, image.valid)
    if not label_counts(numbers)[:VOID].any():
        raise AhnsegError("all its strokes are ignored, or lie where the photo has no data")
    return numbers
