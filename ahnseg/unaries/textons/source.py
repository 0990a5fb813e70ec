"""The TextonBoost-like classifier as a source of evidence."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.picture import Picture
from ahnseg.unaries.textons.classifier import FirstLearners, Opinions, Stack
from ahnseg.unaries.textons.coding import Dictionary, Textons, encode_both_ways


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

    def describe(self, picture: Picture, mirror: bool) -> Description:
        textons, mirrored = encode_both_ways(picture, self.dictionaries, mirror)
        return Description(textons, mirrored, self.first.opinions(textons, mirrored))

    def pixel_scores(self, description: Description) -> np.ndarray:
        return self.stack.log_probabilities(description.opinions, description.textons.filters)
