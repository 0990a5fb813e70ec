"""The interface of a model's classifiers, which give each pixel a score for each class."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.image.image import Image
from ahnseg.image.partition import Layer

RegionScorer = Callable[[tuple[Layer, ...]], tuple[np.ndarray, ...]]


class EvidenceSource(ABC):
    """A classifier of pixels.

    Each is a frozen dataclass of arrays, so that a model file can hold it.
    """

    @property
    def reads_dinov2(self) -> bool:
        return False

    @abstractmethod
    def describe(self, image: Image, extent: float, mirror: bool, dinov2: Dinov2 | None) -> Any:
        """Compute features, which only this source can read.

        With `mirror`, of the mirror image too. `extent` is the image's long side as a share of the
        model's. Overviews of a smaller window are smaller by that much, so that things keep their
        size in them.
        """

    @abstractmethod
    def pixel_scores(self, description: Any) -> np.ndarray:
        """Compute (height, width, classes) scores, on the scale of log-probabilities."""

    @abstractmethod
    def parts(self, mirror: bool) -> list[str]:
        """List what it runs, as reports name it."""

    def region_scorer(self, description: Any, pixel_scores: np.ndarray) -> RegionScorer | None:
        """Return the function that scores each layer's regions, if the source has one."""
        return None

    def require_installed(self) -> None:
        """Refuse now, before any work, if it needs a package that is missing."""
        return
