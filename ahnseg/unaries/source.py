"""The one interface of a source of evidence. Its twin in `training/` fits it."""

from typing import Any, Protocol

import numpy as np

from ahnseg.imaging.picture import Picture
from ahnseg.unaries.dinov2.network import Dinov2


class EvidenceSource(Protocol):
    """A frozen dataclass of arrays, so that a model file can hold it."""

    def describe(self, picture: Picture, mirror: bool, network: Dinov2 | None) -> Any:
        """Features, which only this source can read. With `mirror`, of the mirror image too."""

    def pixel_scores(self, description: Any) -> np.ndarray:
        """(height, width, classes) scores, on the scale of log-probabilities."""
