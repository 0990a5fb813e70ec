"""A small classifier on Lite2's features, as a source of evidence."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.image import Image
from ahnseg.imaging.scaling import resize_photo, stretch
from ahnseg.legacy.lite2.checkpoint import LITE2, checkpoint_path
from ahnseg.legacy.lite2.network import load_lite2
from ahnseg.unaries.classifiers import Perceptron, log_softmax
from ahnseg.unaries.source import EvidenceSource

Maps = tuple[np.ndarray, ...]
# By block: whether its expanded input or its output is taken, and a gain to a mean square near
# one half. The narrow outputs classify better than the wide maps between them, at far less cost.
_TAPS = {
    4: (True, 0.43),
    6: (False, 0.088),
    14: (False, 0.113),
    19: (False, 0.123),
    20: (False, 0.33),
}


@dataclass(frozen=True)
class Description:
    shape: tuple[int, ...]
    maps: Maps
    mirrored: Maps | None


@dataclass(frozen=True)
class Lite2Source(EvidenceSource):
    magnification: np.ndarray
    classifier: Perceptron

    def require_installed(self) -> None:
        checkpoint_path()

    def parts(self, mirror: bool) -> list[str]:
        return [LITE2.name, "mirror image"] if mirror else [LITE2.name]

    def describe(self, image: Image, extent: float, mirror: bool, network: object) -> Description:
        factor = float(self.magnification)
        mirrored = feature_maps(image.guide[:, ::-1], factor) if mirror else None
        return Description(image.shape, feature_maps(image.guide, factor), mirrored)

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


def feature_maps(rgb: np.ndarray, magnification: float) -> Maps:
    """(rows, columns, channels) maps at strides 4, 8, 16, 32 and 32."""
    shape = tuple(
        max(round(side * magnification / LITE2.stride), 1) * LITE2.stride + 1
        for side in rgb.shape[:2]
    )
    maps = []
    for block, (expanded, output) in enumerate(load_lite2().activations(resize_photo(rgb, shape))):
        if block in _TAPS:
            wide, gain = _TAPS[block]
            maps.append((expanded if wide else output) * np.float32(gain))
    return tuple(maps)
