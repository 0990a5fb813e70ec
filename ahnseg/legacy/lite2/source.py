"""A small classifier on Lite2's features, as a source of evidence."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import stretch
from ahnseg.legacy.lite2.features import Maps, feature_maps
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.softmax import log_softmax


@dataclass(frozen=True)
class Description:
    shape: tuple[int, int]
    maps: Maps
    mirrored: Maps | None


@dataclass(frozen=True)
class Lite2Source:
    magnification: np.ndarray
    classifier: Perceptron

    def describe(self, picture: Picture, mirror: bool, network: object) -> Description:
        factor = float(self.magnification)
        mirrored = feature_maps(picture.rgb[:, ::-1], factor) if mirror else None
        return Description(picture.shape, feature_maps(picture.rgb, factor), mirrored)

    def pixel_scores(self, description: Description) -> np.ndarray:
        return stretch(self.grid_scores(description), description.shape)

    def grid_scores(self, description: Description) -> np.ndarray:
        """Log-probabilities on the finest map's grid."""
        scores = self._classify(description.maps)
        if description.mirrored:
            scores = (scores + self._classify(description.mirrored)[:, ::-1]) / 2
        return log_softmax(scores)

    def _classify(self, maps: Maps) -> np.ndarray:
        """The first layer is linear, so each map is multiplied at its own resolution."""
        net, ends = self.classifier, np.cumsum([each.shape[2] for each in maps])
        hidden = net.hidden_bias[None, None]
        for each, end in zip(maps[::-1], ends[::-1], strict=True):
            weights = net.hidden_weights[end - each.shape[2] : end]
            product = each.reshape(-1, len(weights)) @ weights
            hidden = stretch(hidden, each.shape)
            hidden += product.reshape(hidden.shape)
        rows = np.maximum(hidden, 0, out=hidden).reshape(-1, hidden.shape[2])
        return (rows @ net.output_weights + net.output_bias).reshape(*hidden.shape[:2], -1)
