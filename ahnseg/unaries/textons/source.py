"""The TextonBoost-like classifier as a source of evidence."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.partition import Layer
from ahnseg.imaging.picture import Picture
from ahnseg.unaries.textons.classifier import FirstLearners, Opinions, Stack
from ahnseg.unaries.textons.coding import Dictionary, Textons, encode_both_ways
from ahnseg.unaries.textons.regions import RegionClassifier, region_opinions, region_scores


@dataclass(frozen=True)
class Description:
    textons: Textons
    mirrored: Textons | None
    opinions: Opinions


@dataclass(frozen=True)
class TextonSource:
    dictionaries: tuple[Dictionary, ...]
    first: FirstLearners
    stack: Stack
    regions: tuple[RegionClassifier, ...] = ()

    def describe(self, picture: Picture, mirror: bool) -> Description:
        textons, mirrored = encode_both_ways(picture, self.dictionaries, mirror)
        return Description(textons, mirrored, self.first.opinions(textons, mirrored))

    def pixel_scores(self, description: Description) -> np.ndarray:
        return self.stack.log_probabilities(description.opinions, description.textons.filters)

    def region_scores(
        self, description: Description, pixel_scores: np.ndarray, layer: Layer, depth: int
    ) -> np.ndarray:
        classifier = self.regions[depth]
        own = region_scores(classifier.perceptron, layer, description.textons, description.mirrored)
        views = region_opinions(own, layer, pixel_scores, description.opinions.scene)
        return classifier.calibration.log_probabilities(views)
