"""Score an image before its strokes: by its mask, by a model, or by the other painted images."""

import zipfile
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ahnseg.datasets.accepted import SheetLabels
from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID
from ahnseg.image.feature_maps import FeatureMap
from ahnseg.image.label_maps import label_counts, positions_among
from ahnseg.io.write import atomic_writer
from ahnseg.labels.edited_objects import Objects
from ahnseg.paint.canvas import Canvas
from ahnseg.paint.features import Pixels
from ahnseg.unaries.classifiers import softmax
from ahnseg.unaries.mlp_training import Examples
from ahnseg.unaries.scribble_classifier import estimate_prior, fit_on_strokes

# The label of pixels at which a model's answer was left as it was.
KEPT = VOID - 1
# Examples of a class are shared out between the images, so that memory does not grow with them.
_EXAMPLES_A_CLASS, _LEAST_AN_IMAGE = 2400, 2


@dataclass(frozen=True)
class ImageSamples(Examples):
    """One image's labelled samples, as `examples_from` orders them.

    `overruled` lists the classes of a model's answer that were painted over.
    """

    overruled: np.ndarray

    def merged(self, merge_table: np.ndarray) -> "ImageSamples":
        """Apply a palette's merges, and leave out the samples of removed classes."""
        labels = merge_table[self.labels]
        is_kept = labels != VOID
        return ImageSamples(self.features[is_kept], labels[is_kept], merge_table[self.overruled])


def join_samples(cached_samples: Iterable[ImageSamples]) -> ImageSamples | None:
    """Join the cached samples of several images, or return None if there are none."""
    parts = [
        (each.features, each.labels, each.overruled) for each in cached_samples if len(each.labels)
    ]
    return ImageSamples(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


class SampleCache:
    """A cache of each image's latest samples. Files in `folder` spare a resumed run the features.

    A samples's `key` must change with everything that the samples depends on.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held: dict[Path, tuple[str, ImageSamples]] = {}

    def find(self, name: Path, key: str) -> ImageSamples | None:
        if name in self._held and self._held[name][0] == key:
            return self._held[name][1]
        unreadable = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
        with suppress(*unreadable), np.load(self._file(name), allow_pickle=False) as stored:
            if stored["key"] == key:
                samples = ImageSamples(stored["features"], stored["labels"], stored["overruled"])
                self._hold(name, key, samples)
                return self._held[name][1]
        return None

    def add(self, name: Path, key: str, samples: ImageSamples) -> None:
        self._hold(name, key, samples)
        with suppress(AhnsegError), atomic_writer(self._file(name)) as stream:  # it is only a cache
            np.savez(stream, key=key, **vars(samples))

    def _file(self, name: Path) -> Path:
        return self._folder / f"{name}.npz"

    def _hold(self, name: Path, key: str, samples: ImageSamples) -> None:
        self._held[name] = key, samples
        teachers = Counter(n for _, each in self._held.values() for n in set(each.labels.tolist()))
        quotas = np.full(VOID + 1, _LEAST_AN_IMAGE)
        for label, images in teachers.items():
            quotas[label] = max(_EXAMPLES_A_CLASS // images, _LEAST_AN_IMAGE)
        for other, (its_key, each) in self._held.items():
            self._held[other] = its_key, _cut_to(quotas, each)


def _cut_to(quotas: np.ndarray, samples: ImageSamples) -> ImageSamples:
    # The examples are sorted by label, so this is each one's position within its class.
    positions = np.arange(len(samples.labels)) - np.searchsorted(samples.labels, samples.labels)
    kept = positions < quotas[samples.labels]
    if kept.all():
        return samples
    return ImageSamples(samples.features[kept], samples.labels[kept], samples.overruled)


class SharedClassifier:
    """A classifier of the other images' samples, for one canvas. It chooses among `classes`."""

    def __init__(self, canvas: Canvas, samples: ImageSamples) -> None:
        self.classes, self.overruled = np.unique(samples.labels), samples.overruled
        examples = Examples(samples.features, positions_among(self.classes, samples.labels))
        net = fit_on_strokes(canvas.features, np.zeros(0, np.uint8), len(self.classes), examples)
        embeddings = canvas.features.embeddings
        of_embeddings, self._of_filters = np.split(net.hidden_weights, [embeddings.values.shape[2]])
        # The first layer is linear, so the embeddings' part is computed by patch.
        by_patch = embeddings.values @ of_embeddings + net.hidden_bias
        self._net, self._by_patch = (
            net,
            FeatureMap(by_patch, embeddings.cell_height, embeddings.cell_width),
        )
        self._prior = estimate_prior(self._scores(canvas.features.lattice))

    def chances(self, pixels: Pixels) -> np.ndarray:
        return softmax(self._scores(pixels) + self._prior)

    def _scores(self, pixels: Pixels) -> np.ndarray:
        hidden = pixels.filters @ self._of_filters
        self._by_patch.add_to(hidden, pixels.rows, pixels.columns)
        return np.asarray(np.maximum(hidden, 0) @ self._net.output_weights + self._net.output_bias)


@dataclass(frozen=True)
class Prior:
    """The prior: what is known of an image before its strokes.

    `labels` are a model's, or those of a mask that `is_accepted`. `classes` are all it can give. A
    mask may have unlabelled parts, so VOID can be one of them. Either may come with `objects`.
    """

    labels: np.ndarray | None = None
    is_accepted: bool = False
    taught: SharedClassifier | None = None
    classes: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint8))
    objects: Objects | None = None

    def chances(self, pixels: Pixels, classes: np.ndarray) -> np.ndarray:
        """Return the prior probabilities, as (pixels, classes).

        They are all 0 if there is nothing to start from.
        """
        chances = np.zeros((len(pixels.rows), len(classes)), np.float32)
        own = None if self.labels is None else self.labels[pixels.rows, pixels.columns]
        if own is not None:
            chances += own[:, None] == classes
        if taught := self.taught:
            is_class = np.isin(taught.classes, self.classes)
            changes = taught.chances(pixels)[:, is_class]
            if own is None and not is_class.all():  # the other classes share what is left out
                changes /= changes.sum(axis=1, keepdims=True) + 1e-30
            if own is not None:  # only what was painted over elsewhere is in question
                changes *= np.isin(own, taught.overruled)[:, None]
                chances *= 1 - changes.sum(axis=1, keepdims=True)
            chances[:, np.searchsorted(classes, taught.classes[is_class])] += changes
        return chances


def from_mask(mask: SheetLabels) -> Prior:
    return Prior(mask.labels, True, classes=_classes_in(mask.labels), objects=mask.objects)


def from_others(canvas: Canvas, merge_table: np.ndarray, samples: ImageSamples | None) -> Prior:
    """Make an image's prior from any model, and from the other images' samples in `samples`."""
    labels = merge_table[canvas.answer.labels] if canvas.answer else None
    classes = np.zeros(0, np.uint8) if labels is None else _classes_in(labels)
    numbers = canvas.answer.objects if canvas.answer else None
    objects = None if numbers is None or labels is None else Objects.within(numbers, labels)
    if not samples or len(np.unique(samples.labels)) < 2:
        return Prior(labels, classes=classes, objects=objects)
    classes = np.union1d(classes, np.setdiff1d(samples.labels, [KEPT, VOID])).astype(np.uint8)
    return Prior(labels, taught=SharedClassifier(canvas, samples), classes=classes, objects=objects)


def _classes_in(labels: np.ndarray) -> np.ndarray:
    return np.flatnonzero(label_counts(labels)).astype(np.uint8)
