"""What strokes, other photos' lessons and an earlier answer say of each pixel of a preview.

The constants were chosen on training images of the five fields of docs/accuracy.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.label_images import positions_among
from ahnseg.imaging.scaling import resize_nearest
from ahnseg.masks.brush import Stroke, draw_strokes
from ahnseg.painting.canvas import Canvas
from ahnseg.painting.lessons import KEPT, Lesson
from ahnseg.unaries.classifiers import softmax
from ahnseg.unaries.fitting import Examples
from ahnseg.unaries.strokes.classifier import examples_from, fitted_scores
from ahnseg.unaries.strokes.correcting import (
    answer_scores,
    compactness_among,
    corrected_scores,
    overruled_classes,
)
from ahnseg.unaries.strokes.scores import stroke_scores

# A correction may move an answer's outlines this many pixels beyond what it changed.
_MARGIN = 3
# Among scattered classes, a correction from another photo needs this much more evidence.
_CAUTION = 3.0
_NONE = np.zeros(0, np.uint8)


@dataclass(frozen=True)
class Beliefs:
    """Log-probabilities at the preview's size. Channel n is the project's class `classes[n]`.

    If they correct an answer, only the `changed` pixels may differ from it.
    """

    classes: np.ndarray
    scores: np.ndarray
    compactness: float
    changed: np.ndarray | None = None


def small_copy(answer: np.ndarray, canvas: Canvas) -> np.ndarray:
    """At the preview's size. Pixels with no data get some class, as every node needs one."""
    small = resize_nearest(answer, canvas.picture.shape)
    small[small == VOID] = small.min() % VOID
    return small


def own_lesson(canvas: Canvas, strokes: Sequence[Stroke]) -> Lesson:
    painted, overruled = draw_strokes(strokes, canvas.picture.shape, canvas.shape), _NONE
    if canvas.answer is not None and painted.min() != VOID:
        answer = small_copy(canvas.answer, canvas)
        overruled = overruled_classes(answer, painted)
        # Without examples of what the model had right, a correction would spread over everything.
        corrected = after_strokes(canvas, answer, painted)
        kept = painted == VOID
        if corrected and corrected.changed is not None:
            kept &= ~corrected.changed
        painted[kept] = KEPT
    examples = examples_from(canvas.appearance.pixels, painted)
    return Lesson(examples.features, examples.labels, overruled)


def from_strokes(canvas: Canvas, painted: np.ndarray, lesson: Lesson | None) -> Beliefs | None:
    """One classifier for this photo's strokes and the others'. None if they show one class."""
    classes = np.setdiff1d(np.union1d(painted, lesson.labels if lesson else _NONE), [VOID])
    if len(classes) < 2:
        return None
    own = positions_among(classes, painted)
    examples = lesson and Examples(lesson.features, positions_among(classes, lesson.labels))
    return Beliefs(classes, *stroke_scores(canvas.appearance, own, len(classes), examples))


def after_strokes(canvas: Canvas, answer: np.ndarray, painted: np.ndarray) -> Beliefs | None:
    """An answer, as this photo's strokes correct it. None if they change nothing."""
    is_overruled = (painted != VOID) & (painted != answer)
    if not is_overruled.any():
        return None
    classes = np.union1d(answer, painted[painted != VOID])
    scores, strokes = answer_scores(answer, classes), positions_among(classes, painted)
    scores, compactness = corrected_scores(scores, canvas.appearance, strokes)
    changed = (classes[scores.argmax(axis=2)] != answer) | is_overruled
    return Beliefs(classes, scores, compactness, _widened(changed))


def after_lesson(canvas: Canvas, answer: np.ndarray, lesson: Lesson) -> Beliefs | None:
    """A model's answer, in which the classes that were overruled on other photos may change."""
    in_question, choices = np.isin(answer, lesson.overruled), np.unique(lesson.labels)
    if not in_question.any():
        return None
    taught = choices[choices != KEPT]
    classes = np.union1d(answer, taught)
    scores = answer_scores(answer, classes)
    compactness = compactness_among(np.union1d(lesson.overruled, taught), answer, canvas.appearance)
    examples = Examples(lesson.features, positions_among(choices, lesson.labels))
    no_strokes = np.full_like(answer, VOID)
    chances = fitted_scores(canvas.appearance.pixels, no_strokes, len(choices), examples)
    chances[..., : len(taught)] -= _CAUTION * (1 - compactness)
    changes = softmax(chances)[..., : len(taught)] * in_question[..., None]
    probabilities = np.exp(scores) * np.maximum(1 - changes.sum(axis=2, keepdims=True), 1e-6)
    probabilities[..., np.searchsorted(classes, taught)] += changes
    changed = classes[probabilities.argmax(axis=2)] != answer
    if not changed.any():
        return None
    return Beliefs(classes, np.log(probabilities), compactness, _widened(changed))


def _widened(changed: np.ndarray) -> np.ndarray:
    return np.asarray(ndimage.binary_dilation(changed, iterations=_MARGIN))
