"""The intermediate results of the pipeline: the parts of a network, and its solved labels."""

from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
from scipy.special import expit

from ahnseg.config import Config, Weights
from ahnseg.hierarchy.build import build_network
from ahnseg.hierarchy.potentials import Evidence
from ahnseg.image.image import Image
from ahnseg.image.regions import follow_outlines
from ahnseg.image.resample import resize_labels, resize_photo, restore_labels
from ahnseg.inference.energy_report import energy_report, summed_reports
from ahnseg.inference.solve import Solution
from ahnseg.network.network import Network
from ahnseg.pipeline.thin_structures import Guard
from ahnseg.runtime.blocks import row_blocks
from ahnseg.runtime.lazy import cached_property

WHITE = 255
# Plain probabilities differ from class to class even where the answer is clear, and rank photos
# badly. A steep function of the lead leaves only the close calls.
_STEEPNESS = 2


@dataclass(frozen=True)
class Prepared:
    """What a network is made from. `image` has its own size, and `evidence` the working one."""

    image: Image
    evidence: Evidence
    config: Config
    weights: Weights
    guard: Guard | None = None

    def network(self) -> Network:
        return build_network(self.evidence, self.config.structure, self.weights)

    def pixel_labels(self, labels: np.ndarray) -> np.ndarray:
        """Reshape the labels of the network's nodes into a map of the working size."""
        shape = self.evidence.image.shape
        return labels.ravel()[: prod(shape)].reshape(shape).astype(np.uint8)

    def label_map(self, labels: np.ndarray) -> np.ndarray:
        """Turn the labels of the network's nodes into a map of the image's own size."""
        return _restored(self.pixel_labels(labels), self.evidence.image, self.image)

    def unary_map(self) -> np.ndarray:
        """Return the full-size map in which each pixel simply takes its best class."""
        labels = self.pixel_labels(self.evidence.pixel_scores.argmax(axis=-1))
        return restore_labels(labels, self.evidence.image.guide, self.image.guide)


@dataclass(frozen=True, eq=False)
class Whole:
    """An image or a window, solved as one network. `numbers` are its classes, at its own size."""

    prepared: Prepared
    network: Network
    solution: Solution
    numbers: np.ndarray
    remote_cpu_seconds = 0.0

    @cached_property
    def unary_numbers(self) -> np.ndarray:
        return self.prepared.unary_map()

    def energy_report(self) -> dict[str, Any]:
        return energy_report(self.network, self.solution) | {"windows": 1}

    @property
    def reports(self) -> list[dict[str, Any]]:
        return [self.energy_report()]

    @property
    def confidence(self) -> np.ndarray:
        """At the image's size, as grey levels from 0 to WHITE."""
        levels = np.rint(WHITE * self._sureness()).astype(np.uint8)
        return np.array(resize_labels(levels, self.numbers.shape, resize_photo))

    @property
    def mean_confidence(self) -> float:
        """From 0 to 1, over the pixels that have data."""
        sureness, valid = self._sureness(), self.prepared.image.valid
        if valid is not None:
            sureness = sureness[resize_labels(valid, sureness.shape)]
        return float(sureness.mean(dtype=np.float64)) if sureness.size else 0.0

    def _sureness(self) -> np.ndarray:
        """Rate how far each label leads the best other, from 0 to 1.

        Below a half, the unaries were overruled.
        """
        scores = self.prepared.evidence.pixel_scores
        chosen = self.prepared.pixel_labels(self.solution.labels)[..., None]
        leads = np.empty(scores.shape[:-1], np.float32)
        for rows in row_blocks(scores):
            others = scores[rows].copy()
            own = np.take_along_axis(others, chosen[rows], axis=-1)[..., 0]
            np.put_along_axis(others, chosen[rows], -np.inf, axis=-1)
            leads[rows] = own - others.max(axis=-1)
        return np.asarray(expit(_STEEPNESS * leads))


@dataclass(frozen=True, eq=False)
class Windowed:
    """`reports` has each window's energy report. `remote_cpu_seconds` were spent by workers."""

    numbers: np.ndarray
    unary_numbers: np.ndarray
    reports: list[dict[str, Any]]
    remote_cpu_seconds: float
    mean_confidence: float
    confidence: np.ndarray | None

    def energy_report(self) -> dict[str, Any]:
        return summed_reports(self.reports)

    def restored(self, working: Image, image: Image) -> "Windowed":
        """Upsample the result for the `working` copy to the image's own size."""
        if working.shape == image.shape:
            return self
        assert self.confidence is not None
        return replace(
            self,
            numbers=_restored(self.numbers, working, image),
            unary_numbers=restore_labels(self.unary_numbers, working.guide, image.guide),
            confidence=resize_labels(self.confidence, image.shape, resize_photo),
        )


def _restored(labels: np.ndarray, working: Image, image: Image) -> np.ndarray:
    """Upsample labels to the image's size, along its edges and the user's regions' outlines."""
    restored = restore_labels(labels, working.guide, image.guide)
    if working.shape != image.shape:
        for regions, small_regions in zip(image.regions, working.regions, strict=True):
            follow_outlines(restored, regions, labels, small_regions)
    return restored
