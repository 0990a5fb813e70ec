"""All that is known of a photo before any weight is chosen."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.partition import Layer
from ahnseg.imaging.picture import Picture
from ahnseg.runtime.lazy import cached_property


@dataclass(frozen=True)
class Evidence:
    """An image's log-probabilities: of its pixels, and of the regions of each layer above.

    `emphasis` scales, by class, what a region gains by taking a label.
    """

    picture: Picture
    pixel_scores: np.ndarray
    layers: tuple[Layer, ...] = ()
    layer_scores: tuple[np.ndarray, ...] = ()
    emphasis: np.ndarray | float = 1.0

    @cached_property
    def colour_bins(self) -> np.ndarray:
        """Each pixel's cell in a 5×5×5 division of Lab."""
        bins = np.clip(
            (self.picture.lab + np.array([0, 30, 30], np.float32))
            / np.array([20, 12, 12], np.float32),
            0,
            4,
        )
        return bins.astype(np.int32) @ np.array([25, 5, 1], np.int32)


def mean_scores(layers: tuple[Layer, ...], probabilities: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each region's log-probabilities, from the mean of its pixels' probabilities."""
    return tuple(np.log(np.maximum(layer.means(probabilities), 1e-30)) for layer in layers)
