"""Train a model on one image's scribbles, which is how maps, many bands and stacks are labelled."""

from contextlib import nullcontext
from dataclasses import replace
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory

from ahnseg.config import Config
from ahnseg.image.classes import ClassTable
from ahnseg.image.image import Image
from ahnseg.image.preprocessing import BandPreprocessing
from ahnseg.pipeline.inputs import OpenedImage
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.scorers import ModelScorer, Strokes, StrokeScorer, TrainedOnStrokesScorer
from ahnseg.pipeline.settings import is_asked_for_by_name
from ahnseg.runtime.messages import record_choices
from ahnseg.training.crops import LabelledImage
from ahnseg.training.fit import Origin, TrainingOptions, fit_model
from ahnseg.training.stages import Pieces

# The stages of a larger image wait on disk.
_MOST_PIXELS_IN_MEMORY = 2_000_000


def train_on_strokes(opened: OpenedImage, config: Config) -> OpenedImage:
    """Replace a scorer of strokes by a model that is trained on them."""
    scorer = opened.scorer
    assert isinstance(scorer, StrokeScorer) and scorer.for_training
    image = replace(opened.image, regions=())
    with opened.watch("unaries"), record_choices() as choices:
        model = _fit(image, scorer.for_training, scorer.strokes, scorer.classes, config)
        taught = TrainedOnStrokesScorer(ModelScorer(model, config), scorer.strokes, scorer.encoding)
    taught.sam = scorer.sam
    return replace(opened, scorer=taught, choices=(*opened.choices, *choices))


def _fit(
    image: Image,
    preprocessing: BandPreprocessing,
    strokes: Strokes,
    classes: ClassTable,
    config: Config,
) -> Model:
    """Fit a model as `train` would. DINOv2 is used only if it helps, or is asked for by name."""
    features = None if strokes.dinov2 else "textons"
    if is_asked_for_by_name(config):
        features = "pretrained"
    examples = Pieces.of([LabelledImage(image, strokes.numbers[None], painted=True)])
    origin = Origin(image.name, "strokes", "grey", [image.name], preprocessing)
    is_large = prod(image.shape) > _MOST_PIXELS_IN_MEMORY
    with TemporaryDirectory() if is_large else nullcontext() as folder:
        cache = Path(folder) if folder else None
        options = TrainingOptions(features, cache=cache, dinov2=strokes.dinov2, is_passing=True)
        return fit_model(examples, classes, origin, options)
