"""Texton dictionaries, and the coding of an image's descriptors with them."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.image import Image
from ahnseg.runtime.compiled import vector_kernel
from ahnseg.unaries.textons.descriptors import at_points, describe, filter_bank

NEAREST_WORDS = 3


@dataclass(frozen=True)
class Mixture:
    """A diagonal Gaussian mixture, for Fisher coding."""

    means: np.ndarray
    deviations: np.ndarray
    log_weights: np.ndarray

    def assign(self, points: np.ndarray) -> "Residuals":
        precision = 1 / self.deviations**2
        offset = self.log_weights - np.log(self.deviations).sum(axis=1)
        offset -= 0.5 * (self.means**2 * precision).sum(axis=1)
        scores = np.hstack([points, points * points]) @ np.vstack(
            [(self.means * precision).T, -0.5 * precision.T]
        )
        component = (scores + offset).argmax(axis=1)
        offsets = (points - self.means[component]) / self.deviations[component]
        return Residuals(component, np.clip(offsets, -4, 4), len(self.means))


@dataclass(frozen=True)
class Dictionary:
    """What is learned about one kind of descriptor without labels."""

    centre: np.ndarray
    projection: np.ndarray
    words: np.ndarray
    region_mixture: Mixture
    scene_mixture: Mixture
    kind: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """Each point's mixture component and its standardised offset from that component."""

    component: np.ndarray
    offsets: np.ndarray
    component_count: int


@dataclass(frozen=True)
class Code:
    """One kind of descriptor, coded at every grid point."""

    words: np.ndarray
    word_count: int
    region: Residuals
    scene: Residuals


@dataclass(frozen=True)
class Textons:
    """An image as the classifiers see it."""

    lab: np.ndarray
    filters: np.ndarray
    grid: tuple[int, ...]
    codes: tuple[Code, ...]


def encode(image: Image, dictionaries: tuple[Dictionary, ...]) -> Textons:
    """Describe a photo and look every descriptor up in its dictionary."""
    lab, filters = image.lab, filter_bank(image)
    kinds = [int(dictionary.kind) for dictionary in dictionaries]
    codes = []
    for descriptors, dictionary in zip(describe(lab, filters, kinds), dictionaries, strict=True):
        points = descriptors @ dictionary.projection - dictionary.centre @ dictionary.projection
        words = np.zeros((len(points), NEAREST_WORDS), np.int32)
        _nearest_words(points @ dictionary.words.T, 0.5 * (dictionary.words**2).sum(axis=1), words)
        region = dictionary.region_mixture.assign(points)
        scene = dictionary.scene_mixture.assign(points)
        codes.append(Code(words, len(dictionary.words), region, scene))
    rows, columns = at_points(lab).shape[:2]
    return Textons(lab, filters, (rows, columns), tuple(codes))


def encode_both_ways(
    image: Image, dictionaries: tuple[Dictionary, ...], mirror: bool = True
) -> tuple[Textons, Textons | None]:
    """The image and, if wanted, its mirror image: a second opinion for every classifier."""
    mirrored = encode(image.mirrored, dictionaries) if mirror else None
    return encode(image, dictionaries), mirrored


@vector_kernel
def _nearest_words(products: np.ndarray, half_norms: np.ndarray, nearest: np.ndarray) -> None:
    """Each point's three nearest words, from its (points, words) dot products with them."""
    for point in range(len(products)):
        first = second = third = np.float32(np.inf)
        best = next_best = last = 0
        for word in range(len(half_norms)):
            distance = half_norms[word] - products[point, word]
            if distance >= third:
                continue
            if distance < first:
                first, second, third = distance, first, second
                best, next_best, last = word, best, next_best
            elif distance < second:
                second, third, next_best, last = distance, second, word, next_best
            else:
                third, last = distance, word
        nearest[point, 0], nearest[point, 1], nearest[point, 2] = best, next_best, last
