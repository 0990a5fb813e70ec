"""One small classifier on DINOv2's features and on the filter bank, as a source of evidence."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.feature_maps import FeatureMap, covering, enlarged, every_pixel, features_at
from ahnseg.imaging.image import Image
from ahnseg.unaries.classifiers import Perceptron, rectify
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.filter_bank import filter_maps
from ahnseg.unaries.source import EvidenceSource

# The mirror image is seen at this share of the size: a second scale, for a third of the time.
_MIRROR_SCALE = 0.7
# So many pixels' hidden units stay in the processor's cache.
_PIXELS_AT_ONCE = 1024


@dataclass(frozen=True)
class Description:
    """`meaning` has DINOv2's features of an overview, and `detail` the filters at full size."""

    shape: tuple[int, ...]
    meaning: FeatureMap
    detail: list[FeatureMap]

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """The classifier's (pixels, inputs) input, for row-major pixel numbers."""
        rows, columns = np.divmod(pixels.astype(np.int32), np.int32(self.shape[1]))
        return features_at([self.meaning, *self.detail], rows, columns)


def description_from(patches: np.ndarray, image: Image) -> Description:
    return Description(image.shape, covering(patches, image.shape), filter_maps(image.lab))


@dataclass(frozen=True)
class Overview:
    """DINOv2 sees the image with a long side of `side` pixels, and is read at `depths`."""

    side: np.ndarray
    depths: np.ndarray

    def patches(self, image: Image, extent: float, mirror: bool, network: Dinov2) -> np.ndarray:
        rgb, side = image.guide, float(self.side) * extent
        patches = network.features(rgb, side, self.depths)
        if not mirror:
            return patches
        second = network.features(rgb[:, ::-1], _MIRROR_SCALE * side, self.depths)[:, ::-1]
        return (2 * patches + enlarged(second, patches.shape)) / 3


@dataclass(frozen=True)
class PretrainedSource(EvidenceSource):
    overview: Overview
    classifier: Perceptron
    reads_dinov2 = True

    def describe(
        self, image: Image, extent: float, mirror: bool, network: Dinov2 | None
    ) -> Description:
        assert network
        return description_from(self.overview.patches(image, extent, mirror, network), image)

    def pixel_scores(self, description: Description) -> np.ndarray:
        return classify(self.classifier, description)


def classify(net: Perceptron, description: Description) -> np.ndarray:
    """(height, width, classes) scores."""
    patches = description.meaning.values
    meaning_weights, detail_weights = np.split(net.hidden_weights, [patches.shape[2]])
    # The first layer is linear, so DINOv2's part is computed once a patch and interpolated.
    by_patch = patches.reshape(-1, patches.shape[2]) @ meaning_weights + net.hidden_bias
    meaning = covering(by_patch.reshape(*patches.shape[:2], -1), description.shape)
    rows, columns = every_pixel(description.shape)
    scores = np.empty((len(rows), len(net.output_bias)), np.float32)
    for start in range(0, len(rows), _PIXELS_AT_ONCE):
        part = slice(start, start + _PIXELS_AT_ONCE)
        hidden = features_at(description.detail, rows[part], columns[part]) @ detail_weights
        meaning.add_to(hidden, rows[part], columns[part])
        rectify(hidden.ravel())
        np.matmul(hidden, net.output_weights, out=scores[part])
    scores += net.output_bias
    return scores.reshape(*description.shape, -1)
