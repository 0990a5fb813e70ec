"""Score a volume slice by slice, and then by auto-context in three dimensions.

A first stage classifies each slice, from its own features and from filters across the slices. The
next also reads what the first has found around each voxel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.geometry import Grid
from ahnseg.image.feature_maps import FeatureMap, map_covering
from ahnseg.image.image import Image
from ahnseg.runtime.threads import map_in_threads
from ahnseg.unaries.classifiers import MLP, log_softmax, softmax
from ahnseg.unaries.filters import context_maps, filter_responses, halve, neighbour_slices
from ahnseg.unaries.pretrained import (
    Features,
    PretrainedSource,
    apply_trees,
    classify,
    description_from,
    on_one_grid,
)
from ahnseg.unaries.source import EvidenceSource
from ahnseg.unaries.trees import Trees

# DINOv2 sees slices at most a third of a patch apart, and those between are interpolated.
_LOOKS_A_PATCH, _MOST_SLICES_A_LOOK = 3, 4
_LEAST_SIDE_TO_HALVE = 128
# Trees would learn a wider context by heart.
_LEVELS_FOR_TREES = 3


@dataclass(frozen=True)
class VolumeScores:
    """A volume, and its (slices, height, width, classes) scores so far."""

    volume: Image
    scores: np.ndarray


@dataclass(frozen=True)
class VolumeSource(EvidenceSource):
    """The classifiers of a model of volumes.

    Any `trees` read probabilities on cells of `cell` pixels. A stored model may have `later` MLPs
    in their place.
    """

    first: PretrainedSource
    later: tuple[MLP, ...]
    reaches: np.ndarray
    cell: np.ndarray
    trees: tuple[Trees, ...] = ()

    @property
    def reads_dinov2(self) -> bool:
        return self.first.reads_dinov2

    def parts(self, mirror: bool) -> list[str]:
        later = ["second stage", "third stage"][: len(self.later) + len(self.trees)]
        return [*self.first.parts(mirror), "filters across slices", *later]

    def describe(
        self, image: Image, extent: float, mirror: bool, dinov2: Dinov2 | None
    ) -> VolumeScores:
        """Compute the first stage's scores, as every slice's features would not fit in memory."""
        if not image.grid.is_stack:
            image = replace(image, values=image.values[None], grid=Grid((1, *image.shape)))
        scores = np.empty((*image.shape, self.first.classes), np.float32)

        look = self._looking_at(image, extent, dinov2)

        def classify_slice(patches: np.ndarray, number: int) -> None:
            description = description_from(patches, slice_of(image, number, self.reaches))
            scores[number] = self.first.pixel_scores(description)

        last, before = len(scores) - 1, look(0)
        classify_slice(before, 0)
        step = self._slices_a_look(image.grid, before.shape[0])
        for start, stop in pairwise([*range(0, last, step), last]):
            after = look(stop)
            for number in range(start + 1, stop):
                classify_slice(
                    before + (after - before) * ((number - start) / (stop - start)), number
                )
            classify_slice(before := after, stop)
        return VolumeScores(image, scores)

    def _looking_at(
        self, volume: Image, extent: float, dinov2: Dinov2 | None
    ) -> Callable[[int], np.ndarray]:
        """Return a function that gives a slice's patch embeddings.

        A slice's overview serves its neighbours too.
        """
        passes, last = self.first.passes, volume.shape[0] - 1
        apart = max(round(self.reaches[0] / volume.grid.thickness), 1)

        @lru_cache(len(passes) * (2 * apart + 1))
        def seen(position: int, number: int) -> np.ndarray:
            return passes[position].patches(volume.slice(number).guide, extent, dinov2)

        def of_pass(number: int, position: int) -> np.ndarray:
            if not (steps := passes[position].neighbours):
                return seen(position, number)
            # The plain overview comes next among the passes.
            others = [int(np.clip(number + step * apart, 0, last)) for step in steps]
            return np.asarray(np.mean([seen(position + 1, each) for each in others], axis=0))

        return lambda number: on_one_grid([of_pass(number, n) for n in range(len(passes))])

    def _slices_a_look(self, grid: Grid, rows_of_patches: int) -> int:
        patch = grid.shape[1] / rows_of_patches
        return int(np.clip(patch / _LOOKS_A_PATCH / grid.thickness, 1, _MOST_SLICES_A_LOOK))

    def pixel_scores(self, description: VolumeScores) -> np.ndarray:
        for net in self.later:
            self.improve(description, net)
        for trees in self.trees:
            correct = partial(self._correct, trees, description, self.probabilities(description))
            map_in_threads(correct, range(len(description.scores)))
        return description.scores

    def _correct(
        self, trees: Trees, found: VolumeScores, probabilities: np.ndarray, number: int
    ) -> None:
        features = self.tree_features(found, probabilities, number)
        found.scores[number] += apply_trees(trees, features, earlier=found.scores[number])

    def tree_features(
        self, found: VolumeScores, probabilities: np.ndarray, number: int
    ) -> Features:
        """Compute what the trees read in one slice."""
        cell, thickness = int(self.cell), found.volume.grid.thickness
        context = context_maps(probabilities, number, thickness, self.reaches, cell)
        near = [each for each in context if each.cell_height < cell << _LEVELS_FOR_TREES]
        return description_from(on_one_grid([]), found.volume.slice(number)).for_trees(near)

    def improve(self, found: VolumeScores, net: MLP) -> None:
        """Run a later stage. Its scores are averaged into those that were `found`."""
        probabilities = self.probabilities(found)

        def improve_slice(number: int) -> None:
            own = classify(net, self.with_context(found, probabilities, number), cell=4)
            found.scores[number] = (found.scores[number] + own) / 2

        map_in_threads(improve_slice, range(len(found.scores)))

    def probabilities(self, found: VolumeScores) -> np.ndarray:
        shrink = halve if self.cell > 1 else np.asarray
        return np.stack([shrink(softmax(each)) for each in found.scores])

    def with_context(self, found: VolumeScores, probabilities: np.ndarray, number: int) -> Features:
        """Compute the features that a later stage reads in one slice."""
        image, thickness = found.volume.slice(number), found.volume.grid.thickness
        context = context_maps(probabilities, number, thickness, self.reaches, int(self.cell))
        own = FeatureMap(log_softmax(found.scores[number]), 1, 1)
        no_patches = map_covering(on_one_grid([]), image.shape)
        return Features(image.shape, no_patches, [own, *filter_responses(image), *context])


def cell_for(long_side: int) -> np.ndarray:
    return np.array(2 if long_side >= _LEAST_SIDE_TO_HALVE else 1)


def slice_of(volume: Image, number: int, reaches: np.ndarray) -> Image:
    """Take one slice, with the slices beside it."""
    sides = neighbour_slices(volume.values, number, volume.grid.thickness, reaches)
    return replace(volume.slice(number), beside=sides)
