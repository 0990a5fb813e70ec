"""Reading a photo and what comes with it, and settling how it will be worked."""

from dataclasses import dataclass

from ahnseg.config import Config
from ahnseg.errors import about
from ahnseg.files.photos import Photo, name_of, open_photo
from ahnseg.imaging.label_images import plain_encoding
from ahnseg.masks.channels import Rows, channel_classes
from ahnseg.masks.reading import Labels
from ahnseg.masks.single_mask import label_map_of
from ahnseg.pipeline.backbones import with_backbone
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.scale import scaling_for_model, scaling_without_model
from ahnseg.pipeline.settings import resolve_settings, suited_to_scores
from ahnseg.pipeline.task import Setup, Subject, Task
from ahnseg.runtime.timing import Stopwatch, clocks_stopped
from ahnseg.unaries.imported.rough_labels import (
    LabelHints,
    RoughLabels,
    read_labels,
    rough_labels,
)
from ahnseg.unaries.imported.scores import ScoreGrid, ScoreHints, read_scores, score_grid


@dataclass(frozen=True)
class ImportOptions:
    """How to read what another system made. The type of `hints` says what that is."""

    hints: ScoreHints | LabelHints
    classes: Rows | None = None


def open_with_model(photo: Photo, model: Model, config: Config, watch: Stopwatch) -> Task:
    with clocks_stopped():  # loading is no part of a photo's time
        model = with_backbone(model, config)
    config, weights = resolve_settings(config, model)
    with watch("reading"):
        decoded = open_photo(photo, model.levels, model.own_levels_up_to)
    scaling = scaling_for_model(decoded.rgb.shape, model, config)
    return Task(
        name=decoded.name,
        setup=Setup(config, weights, model.classes, scaling.factor, model),
        subject=Subject(decoded.rgb),
        scaling=scaling,
        encoding=plain_encoding(model.classes),
        no_data=decoded.no_data,
        place=decoded.place,
    )


def open_imported(
    photo: Photo, given: Labels, how: ImportOptions, config: Config, watch: Stopwatch
) -> Task:
    (config, weights), hints = resolve_settings(config, None), how.hints
    with watch("reading"):
        decoded = open_photo(photo)
    shape = decoded.rgb.shape[:2]
    name = name_of(given, "scores" if isinstance(hints, ScoreHints) else "labels")
    imported: ScoreGrid | RoughLabels
    with watch("unaries"), about(name):
        if isinstance(hints, LabelHints):
            rough = label_map_of(
                read_labels(given, shape), how.classes, hints.ignore, hints.void_255
            )
            classes, encoding = rough.classes, rough.encoding
            imported = rough_labels(rough.numbers, len(classes), shape, hints.confidence)
        else:
            scores = read_scores(given, shape, hints)
            classes = channel_classes(how.classes, max(scores.shape[2], 2))
            imported, encoding = score_grid(scores, shape, hints, name), plain_encoding(classes)
            weights = weights if config.weights else suited_to_scores(weights, imported.sample())
    scaling = scaling_without_model(shape, config, len(classes))
    return Task(
        name=decoded.name,
        setup=Setup(config, weights, classes, scaling.factor),
        subject=Subject(decoded.rgb, imported),
        scaling=scaling,
        encoding=encoding,
        no_data=decoded.no_data,
        place=decoded.place,
    )
