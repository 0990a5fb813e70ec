"""The one interface of a source of evidence. Its twin in `training/` fits it."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from ahnseg.imaging.partition import Layer
from ahnseg.imaging.picture import Picture


class EvidenceSource(Protocol):
    """A frozen dataclass of arrays, so that a model file can hold it."""

    def describe(self, picture: Picture, mirror: bool) -> Any:
        """Features, which only this source can read. With `mirror`, of the mirror image too."""

    def pixel_scores(self, description: Any) -> np.ndarray:
        """(height, width, classes) scores, on the scale of log-probabilities."""


@runtime_checkable
class RegionSource(Protocol):
    """The source in a version 1 model also has classifiers for whole regions."""

    def region_scores(
        self, description: Any, pixel_scores: np.ndarray, layer: Layer, depth: int
    ) -> np.ndarray:
        """(regions, classes) log-probabilities. `depth` is 0 for segments, and 1 above them."""
