"""Reading a photo and what comes with it, into an Image and its scorer."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.config import Config
from ahnseg.errors import AhnsegError, about
from ahnseg.grid import Shape
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.image import Image
from ahnseg.imaging.label_images import label_counts, plain_encoding
from ahnseg.imaging.photos import Photo, name_of, open_photo
from ahnseg.imaging.scaling import resize_strokes
from ahnseg.masks.channels import Rows, channel_classes
from ahnseg.masks.drawing import read_drawing
from ahnseg.masks.reading import Labels
from ahnseg.masks.single_mask import label_map_of
from ahnseg.masks.stroke_classes import correction_numbers, own_classes
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.scorers import (
    CorrectedScorer,
    ImportedScorer,
    ModelScorer,
    Scorer,
    Strokes,
    StrokeScorer,
)
from ahnseg.pipeline.settings import backbone_for_strokes
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.backbone import DINOV2_SMALL
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.imported.rough_labels import (
    LabelHints,
    read_labels,
    require_same_proportions,
    rough_labels,
)
from ahnseg.unaries.imported.scores import ScoreHints, read_scores, score_grid


@dataclass(frozen=True)
class ImportOptions:
    """How to read what another system made. The type of `hints` says what that is."""

    hints: ScoreHints | LabelHints
    classes: Rows | None = None


@dataclass(frozen=True)
class StrokeOptions:
    """`ignore` lists the unpainted values. With no `network`, the filters alone are used.

    That is a `fallback` if a network was wanted.
    """

    classes: Rows | None = None
    ignore: tuple[int, ...] | None = None
    network: Dinov2 | None = None
    fallback: bool = False

    def with_backbone(self, config: Config, folder: Path | None = None) -> "StrokeOptions":
        if self.network or config.features == "textons":
            return self
        network = backbone_for_strokes(config, folder)
        return replace(self, network=network, fallback=network is None)

    def identity(self) -> tuple[object, ...]:
        """It is the same before the usual network is loaded, and after."""
        return self.classes, self.ignore, self.network.backbone if self.network else DINOV2_SMALL


@dataclass(frozen=True)
class Given:
    """What a photo is labelled from. Strokes correct the model or the import, if there is one."""

    model: Model | None = None
    imported: tuple[Labels, ImportOptions] | None = None
    strokes: tuple[Labels, StrokeOptions] | None = None


def open_with(photo: Photo, given: Given, config: Config, watch: Stopwatch) -> tuple[Image, Scorer]:
    model = given.model
    scorer: Scorer | None = ModelScorer(model, config) if model else None
    with watch("reading"):
        image = (
            open_photo(photo, model.levels, model.own_levels_up_to) if model else open_photo(photo)
        )
    if given.imported:
        with watch("unaries"):
            scorer = _open_imported(image.shape, *given.imported, config)
    if given.strokes:
        with watch("reading"), about(name_of(given.strokes[0], "scribbles")):
            scorer = _open_strokes(image, *given.strokes, scorer, config)
    assert scorer
    return image, scorer


def _open_imported(shape: Shape, given: Labels, how: ImportOptions, config: Config) -> Scorer:
    hints = how.hints
    with about(name := name_of(given, "scores" if isinstance(hints, ScoreHints) else "labels")):
        if isinstance(hints, LabelHints):
            mask = read_labels(given, shape)
            found = label_map_of(mask, how.classes, hints.ignore, hints.void_255)
            rough = rough_labels(found.numbers, len(found.classes), shape, hints.confidence)
            return ImportedScorer(rough, found.classes, found.encoding, config)
        scores = read_scores(given, shape, hints)
        classes = channel_classes(how.classes, max(scores.shape[2], 2))
        grid = score_grid(scores, shape, hints, name)
        return ImportedScorer(grid, classes, plain_encoding(classes), config)


def _open_strokes(
    image: Image, given: Labels, how: StrokeOptions, corrected: Scorer | None, config: Config
) -> Scorer:
    drawing = read_drawing(given, image.guide, how.ignore)
    require_same_proportions(drawing.slots.shape, image.shape, "picture of strokes")
    if not drawing.values.counts:
        raise AhnsegError(
            f"has no strokes (unpainted is {drawing.unpainted}); paint some, and save it as a PNG"
        )
    if corrected:
        numbers = _on_data(correction_numbers(drawing, corrected.classes, how.classes), image)
        return CorrectedScorer(corrected, Strokes(numbers, drawing.unpainted, how.network))
    painted = own_classes(drawing, how.classes)
    numbers = _on_data(painted.numbers, image)
    if np.count_nonzero(label_counts(numbers)[:VOID]) < 2:
        raise AhnsegError(
            f"has strokes of only one class, {painted.classes.names[numbers.min()]!r} "
            f"(unpainted is {drawing.unpainted}); paint the background or another class "
            "too, in a second colour"
        )
    strokes = Strokes(numbers, drawing.unpainted, how.network)
    return StrokeScorer(strokes, painted.classes, painted.encoding, config)


def _on_data(numbers: np.ndarray, image: Image) -> np.ndarray:
    """At the image's size, and only where it has data."""
    numbers = resize_strokes(numbers, image.shape)
    if image.valid is not None:
        numbers[~image.valid] = VOID
    if numbers.min() == VOID:
        raise AhnsegError("all its strokes are ignored, or lie where the photo has no data")
    return numbers
