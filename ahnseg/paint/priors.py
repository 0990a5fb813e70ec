"""Score an image before its strokes: by its mask, by a model, or by the other painted images."""

import zipfile
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID
from ahnseg.image.feature_maps import FeatureMap
from ahnseg.image.label_maps import label_counts, positions_among
from ahnseg.io.atomic import atomic_writer
from ahnseg.paint.canvas import Canvas
from ahnseg.paint.features import Pixels
from ahnseg.unaries.classifiers import softmax
from ahnseg.unaries.mlp_training import Examples
from ahnseg.unaries.scribble_classifier import estimated_prior, fitted_classifier

# The label of pixels at which a model's answer was left as it was.
KEPT = VOID - 1
# Examples of a class are shared out between the photos, so that memory does not grow with them.
_EXAMPLES_A_CLASS, _LEAST_A_PHOTO = 2400, 2


@dataclass(frozen=True)
class Lesson(Examples):
    """One image's labelled samples, as `examples_from` orders them.

    `overruled` lists the classes of a model's answer that were painted over.
    """

    overruled: np.ndarray


def joined(lessons: Iterable[Lesson]) -> Lesson | None:
    """Join the cached samples of several images, or return None if there are none."""
    parts = [(each.features, each.labels, each.overruled) for each in lessons if len(each.labels)]
    return Lesson(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


class Lessons:
    """A cache of each image's latest samples. Files in `folder` spare a resumed run the features.

    A lesson's `key` must change with everything that the lesson depends on.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: dict[Path, tuple[str, Lesson]] = {}

    def find(self, name: Path, key: str) -> Lesson | None:
        if name in self._held and self._held[name][0] == key:
            return self._held[name][1]
        unreadable = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
        with suppress(*unreadable), np.load(self._file(name), allow_pickle=False) as stored:
            if stored["key"] == key:
                lesson = Lesson(stored["features"], stored["labels"], stored["overruled"])
                self._hold(name, key, lesson)
                return self._held[name][1]
        return None

    def add(self, name: Path, key: str, lesson: Lesson) -> None:
        self._hold(name, key, lesson)
        with suppress(AhnsegError), atomic_writer(self._file(name)) as stream:  # it is only a cache
            np.savez(stream, key=key, **vars(lesson))

    def _file(self, name: Path) -> Path:
        return self._folder / f"{name}.npz"

    def _hold(self, name: Path, key: str, lesson: Lesson) -> None:
        self._held[name] = key, lesson
        teachers = Counter(n for _, each in self._held.values() for n in set(each.labels.tolist()))
        quotas = np.full(VOID + 1, _LEAST_A_PHOTO)
        for label, photos in teachers.items():
            quotas[label] = max(_EXAMPLES_A_CLASS // photos, _LEAST_A_PHOTO)
        for other, (its_key, each) in self._held.items():
            self._held[other] = its_key, _cut_to(quotas, each)


def _cut_to(quotas: np.ndarray, lesson: Lesson) -> Lesson:
    # The examples are sorted by label, so this is each one's position within its class.
    positions = np.arange(len(lesson.labels)) - np.searchsorted(lesson.labels, lesson.labels)
    kept = positions < quotas[lesson.labels]
    if kept.all():
        return lesson
    return Lesson(lesson.features[kept], lesson.labels[kept], lesson.overruled)


class Taught:
    """A classifier of the other images' samples, for one canvas. It chooses among `classes`."""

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
    """The prior: what is known of an image before its strokes.

    `labels` are a model's, or those of a mask that `is_accepted`. `classes` are all it can give. A
    mask may have unlabelled parts, so VOID can be one of them.
    """

    labels: np.ndarray | None = None
    is_accepted: bool = False
    taught: Taught | None = None
    classes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint8))

    def chances(self, pixels: Pixels, classes: np.ndarray) -> np.ndarray:
        """Return the prior probabilities, as (pixels, classes).

        They are all 0 if there is nothing to start from.
        """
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
    """Make an image's prior from any model, and from the other images' samples in `lesson`."""
    labels = heirs[canvas.answer.labels] if canvas.answer else None
    classes = np.zeros(0, np.uint8) if labels is None else _classes_in(labels)
    if not lesson or len(np.unique(lesson.labels)) < 2:
        return Start(labels, classes=classes)
    classes = np.union1d(classes, np.setdiff1d(lesson.labels, [KEPT, VOID])).astype(np.uint8)
    return Start(labels, taught=Taught(canvas, lesson), classes=classes)


def _classes_in(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(label_counts(labels)).astype(np.uint8)
