"""From a sheet's mask and strokes to its lesson for the others."""

from collections.abc import Sequence

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.scaling import resize_nearest
from ahnseg.masks.brush import Stroke, draw_strokes
from ahnseg.painting.canvas import Canvas
from ahnseg.painting.lessons import KEPT, Lesson
from ahnseg.painting.result import Result
from ahnseg.painting.starts import from_others
from ahnseg.painting.tools import Tools
from ahnseg.unaries.strokes.classifier import examples_from
from ahnseg.unaries.strokes.correcting import overruled_classes


def own_lesson(
    canvas: Canvas,
    mask: np.ndarray | None,
    strokes: Sequence[Stroke],
    heirs: np.ndarray,
    tools: Tools,
) -> Lesson:
    shape, overruled = canvas.image.shape, np.zeros(0, np.uint8)
    painted = draw_strokes([stroke for stroke in strokes if not stroke.plain], shape)
    labels = painted if mask is None else np.where(painted == VOID, mask, painted)
    if canvas.answer and labels.min() != VOID:
        start = from_others(canvas, heirs, None)
        assert start.labels is not None
        overruled = overruled_classes(start.labels, labels)
        # Without examples of what the model had right, a correction would spread over everything.
        if mask is None:
            preview = Result(canvas, start, strokes, tools.config).preview
            is_kept = resize_nearest(preview == canvas.on_lattice(start.labels), shape)
            labels[is_kept & (painted == VOID)] = KEPT
        else:
            labels[labels == start.labels] = KEPT
    if canvas.image.valid is not None:
        labels[~canvas.image.valid] = VOID
    examples = examples_from(canvas.features, labels)
    return Lesson(examples.features, examples.labels, overruled)
