"""The TextonBoost-like classifier as a source of evidence."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.feature_maps import enlarged
from ahnseg.imaging.picture import Picture
from ahnseg.unaries.textons.classifier import FirstLearners, Opinions, Stack
from ahnseg.unaries.textons.coding import Dictionary, Textons, encode_both_ways


@dataclass(frozen=True)
class Description:
    """`shape` is the picture's. The rest describes its overview."""

    shape: tuple[int, int]
    textons: Textons
    mirrored: Textons | None
    opinions: Opinions


@dataclass(frozen=True)
class TextonSource:
    """It reads an overview of the picture, with a long side of at most `long_side` pixels."""

    long_side: np.ndarray
    dictionaries: tuple[Dictionary, ...]
    first: FirstLearners
    stack: Stack

    def describe(self, picture: Picture, mirror: bool, network: object) -> Description:
        overview = picture.at_most(int(self.long_side))
        textons, mirrored = encode_both_ways(overview, self.dictionaries, mirror)
        return Description(picture.shape, textons, mirrored, self.first.opinions(textons, mirrored))

    def pixel_scores(self, description: Description) -> np.ndarray:
        scores = self.stack.log_probabilities(description.opinions, description.textons.filters)
        return enlarged(scores, description.shape)
