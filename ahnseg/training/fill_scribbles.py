"""Fill in the scribbles of one or two training images, as `segment --scribbles` would.

So few strokes cannot show how to weigh the features or to smooth, and that learner knows both.
"""

from dataclasses import replace
from math import prod

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.config import Config, Weights
from ahnseg.image.classes import ClassTable
from ahnseg.image.label_maps import plain_encoding
from ahnseg.pipeline.inputs import OpenedImage
from ahnseg.pipeline.scorers import Strokes, StrokeScorer
from ahnseg.pipeline.segment import label_image
from ahnseg.runtime.limits import LEAST_IMAGES
from ahnseg.training.crops import LabelledImage
from ahnseg.training.survey import Survey

# A larger image would be shrunk too far.
_MOST_PIXELS = 6_000_000


def can_be_filled(surveys: list[Survey]) -> bool:
    return len(surveys) < LEAST_IMAGES and all(
        each.sparse
        and not each.grid.is_stack
        and np.count_nonzero(each.class_shares) > 1
        and prod(each.shape) <= _MOST_PIXELS
        for each in surveys
    )


def fill_in(
    labelled: LabelledImage, classes: ClassTable, dinov2: Dinov2 | None
) -> tuple[LabelledImage, Weights]:
    """Fill in an image's scribbles. Return its whole mask, and the weights that smoothed it."""
    image, strokes = labelled.image, Strokes(labelled.labels, "", dinov2)
    scorer = StrokeScorer(strokes, classes, plain_encoding(classes), Config())
    result = label_image(OpenedImage(image, scorer))
    return replace(labelled, masks=result.numbers[None]), result.whole.weights
