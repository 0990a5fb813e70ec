"""What a photo's labels are before its strokes: its mask, or what a model and other photos say."""

from dataclasses import dataclass, field

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.imaging.feature_maps import FeatureMap
from ahnseg.imaging.label_images import label_counts, positions_among
from ahnseg.painting.canvas import Canvas
from ahnseg.painting.features import Pixels
from ahnseg.painting.lessons import KEPT, Lesson
from ahnseg.unaries.classifiers import softmax
from ahnseg.unaries.fitting import Examples
from ahnseg.unaries.strokes.classifier import estimated_prior, fitted_classifier


class Taught:
    """A classifier of the other photos' lesson, for one canvas. It chooses among `classes`."""

    def __init__(self, canvas: Canvas, lesson: Lesson) -> None:
        self.classes, self.overruled = np.unique(lesson.labels), lesson.overruled
        examples = Examples(lesson.features, positions_among(self.classes, lesson.labels))
        net = fitted_classifier(canvas.features, np.zeros(0, np.uint8), len(self.classes), examples)
        meaning = canvas.features.meaning
        of_meaning, self._of_filters = np.split(net.hidden_weights, [meaning.values.shape[2]])
        # The first layer is linear, so the meaning's part is computed by patch.
        by_patch = meaning.values @ of_meaning + net.hidden_bias
        self._net, self._by_patch = (
            net,
            FeatureMap(by_patch, meaning.cell_height, meaning.cell_width),
        )
        self._prior = estimated_prior(self._scores(canvas.features.lattice))

    def chances(self, pixels: Pixels) -> np.ndarray:
        return softmax(self._scores(pixels) + self._prior)

    def _scores(self, pixels: Pixels) -> np.ndarray:
        hidden = pixels.filters @ self._of_filters
        self._by_patch.add_to(hidden, pixels.rows, pixels.columns)
        return np.asarray(np.maximum(hidden, 0) @ self._net.output_weights + self._net.output_bias)


@dataclass(frozen=True)
class Start:
    """`labels` are a model's, or those of a mask that `is_accepted`. `classes` are all it can give.

    A mask may have unlabelled parts, so VOID can be one of them.
    """

    labels: np.ndarray | None = None
    is_accepted: bool = False
    taught: Taught | None = None
    classes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint8))

    def chances(self, pixels: Pixels, classes: np.ndarray) -> np.ndarray:
        """(pixels, classes). They are all 0 if there is nothing to start from."""
        chances = np.zeros((len(pixels.rows), len(classes)), np.float32)
        own = None if self.labels is None else self.labels[pixels.rows, pixels.columns]
        if own is not None:
            chances += own[:, None] == classes
        if taught := self.taught:
            is_class = taught.classes != KEPT
            changes = taught.chances(pixels)[:, is_class]
            if own is not None:  # only what was painted over elsewhere is in question
                changes *= np.isin(own, taught.overruled)[:, None]
                chances *= 1 - changes.sum(axis=1, keepdims=True)
            chances[:, np.searchsorted(classes, taught.classes[is_class])] += changes
        return chances


def from_mask(mask: np.ndarray) -> Start:
    return Start(mask, is_accepted=True, classes=_classes_in(mask))


def from_others(canvas: Canvas, heirs: np.ndarray, lesson: Lesson | None) -> Start:
    """From the model, if there is one, and from the other photos' `lesson`."""
    labels = heirs[canvas.answer.labels] if canvas.answer else None
    classes = np.zeros(0, np.uint8) if labels is None else _classes_in(labels)
    if not lesson or len(np.unique(lesson.labels)) < 2:
        return Start(labels, classes=classes)
    classes = np.union1d(classes, np.setdiff1d(lesson.labels, [KEPT, VOID])).astype(np.uint8)
    return Start(labels, taught=Taught(canvas, lesson), classes=classes)


def _classes_in(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(label_counts(labels)).astype(np.uint8)
