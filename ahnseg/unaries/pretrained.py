"""Score pixels with MLPs on DINOv2's patch embeddings and on the filter responses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil, prod

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.image.feature_maps import FeatureMap, enlarge, every_pixel, features_at, map_covering
from ahnseg.image.image import Image
from ahnseg.runtime.threads import map_in_threads
from ahnseg.unaries.classifiers import MLP, log_softmax, rectify, softmax
from ahnseg.unaries.filters import context_pyramid, filter_responses, maps_across, sharp_maps
from ahnseg.unaries.source import EvidenceSource
from ahnseg.unaries.trees import Trees

# The mirror image is seen at this share of the size: a second scale, for a third of the time.
_MIRROR_SCALE = 0.7
# So many pixels' hidden units stay in the processor's cache.
_PIXELS_AT_ONCE = 1024
_PIXELS_A_TASK, _PIXELS_FOR_TREES = 32 * _PIXELS_AT_ONCE, 8 * _PIXELS_AT_ONCE
# Trees correct only the pixels whose best class is less probable than this.
_SURE = 0.8


@dataclass(frozen=True)
class Features:
    """An image's features: DINOv2's patch `embeddings`, and filter `responses` at full size."""

    shape: tuple[int, ...]
    embeddings: FeatureMap
    responses: list[FeatureMap]
    image: Image | None = None

    @property
    def width(self) -> int:
        return sum(each.values.shape[2] for each in (self.embeddings, *self.responses))

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """Sample the classifier's (pixels, inputs) input, for row-major pixel numbers."""
        rows, columns = np.divmod(pixels.astype(np.int32), np.int32(self.shape[1]))
        return features_at([self.embeddings, *self.responses], rows, columns)

    def for_trees(self, context: list[FeatureMap]) -> "Features":
        """Choose the features that trees read, beside a pixel's own scores."""
        assert self.image
        maps = [*sharp_maps(self.image, self.responses), *context]
        return Features(self.shape, map_covering(on_one_grid([]), self.shape), maps)


def description_from(patches: np.ndarray, image: Image) -> Features:
    responses = filter_responses(image) + (maps_across(image) if image.beside else [])
    return Features(image.shape, map_covering(patches, image.shape), responses, image)


@dataclass(frozen=True)
class Pass:
    """One run of the backbone.

    DINOv2 sees the image with a long side of `side` pixels, and is read at `depths`. It sees tiles
    of at most `tile` patches a side, or if that is 0, the whole image: the overview. With
    `neighbours`, it gives the mean features of the slices that lie so many away.
    """

    side: np.ndarray
    depths: np.ndarray
    tile: np.ndarray
    neighbours: tuple[np.ndarray, ...] = ()

    @property
    def title(self) -> str:
        if self.neighbours:
            return "DINOv2 on the next slices"
        return "DINOv2's tiles" if self.tile else "DINOv2's overview"

    def of_image(self, image: Image, extent: float, dinov2: Dinov2 | None) -> np.ndarray:
        if not self.neighbours:
            return self.patches(image.guide, extent, dinov2)
        assert image.beside
        nearest = np.moveaxis(image.beside.values[:, :, : len(self.neighbours)], 2, 0)
        guides = [replace(image, values=values).guide for values in nearest]
        return np.asarray(np.mean([self.patches(each, extent, dinov2) for each in guides], axis=0))

    def patches(self, rgb: np.ndarray, extent: float, dinov2: Dinov2 | None) -> np.ndarray:
        assert dinov2
        return dinov2.features(rgb, float(self.side) * extent, self.depths, int(self.tile))

    def with_mirror(
        self, patches: np.ndarray, rgb: np.ndarray, extent: float, dinov2: Dinov2 | None
    ) -> np.ndarray:
        if self.tile:  # their features are too local to gain by it
            return patches
        second = self.patches(rgb[:, ::-1], _MIRROR_SCALE * extent, dinov2)[:, ::-1]
        return (2 * patches + enlarge(second, patches.shape)) / 3


def on_one_grid(by_pass: Sequence[np.ndarray]) -> np.ndarray:
    """Join the passes' patch embeddings on the grid of the last pass, which is the finest."""
    if not by_pass:
        return np.zeros((1, 1, 0), np.float32)
    return np.dstack([enlarge(patches, by_pass[-1].shape) for patches in by_pass])


@dataclass(frozen=True)
class PretrainedSource(EvidenceSource):
    """The classifier on DINOv2 and the filters: a first stage, and any `trees` that correct it.

    The first stage is an MLP, or else `first_trees`. With no backbone, there are no `passes`.
    Auto-context reads the first stage's probabilities at every `step`-th pixel. The MLP weighs
    smooth features on cells of `coarse_cell` pixels, or if that is 0, at every pixel. In a stored
    model, the `mirror_helps`, or a second of the `classifiers` may take the trees' place.
    """

    passes: tuple[Pass, ...]
    classifiers: tuple[MLP, ...]
    mirror_helps: np.ndarray
    step: np.ndarray
    coarse_cell: np.ndarray
    first_trees: tuple[Trees, ...] = ()
    trees: tuple[Trees, ...] = ()

    @property
    def classes(self) -> int:
        if self.first_trees:
            return int(self.first_trees[0].leaves.shape[2])
        return len(self.classifiers[0].output_bias)

    @property
    def reads_dinov2(self) -> bool:
        return bool(self.passes)

    def parts(self, mirror: bool) -> list[str]:
        names = [each.title for each in self.passes]
        names += ["mirror image"] if mirror and self.mirror_helps else []
        later = ["second stage"] * (len(self.classifiers[1:]) + len(self.trees))
        return [*names, "filters", *["trees"] * len(self.first_trees), *later]

    def describe(
        self, image: Image, extent: float, mirror: bool, dinov2: Dinov2 | None
    ) -> Features:
        def look(each: Pass) -> np.ndarray:
            patches = each.patches(image.guide, extent, dinov2)
            if mirror and self.mirror_helps:
                return each.with_mirror(patches, image.guide, extent, dinov2)
            return patches

        return description_from(on_one_grid(map_in_threads(look, self.passes)), image)

    def pixel_scores(self, description: Features, stride: int = 1) -> np.ndarray:
        """Score every `stride`-th row and column."""
        return self.correct(description, self._first_scores(description, stride), stride)

    def _first_scores(self, description: Features, stride: int) -> np.ndarray:
        if self.first_trees:
            return apply_trees(self.first_trees[0], description.for_trees([]), stride)
        if len(self.classifiers) > 1:
            step = int(self.step)
            first = softmax(classify(self.classifiers[0], description, step, start=step // 2))
            maps = description.responses + context_pyramid(first, step)
            description = replace(description, responses=maps)
        return classify(self.classifiers[-1], description, stride, cell=int(self.coarse_cell))

    def correct(self, description: Features, scores: np.ndarray, stride: int) -> np.ndarray:
        """Add any trees' corrections to the first stage's `scores`, in place."""
        for trees in self.trees:
            scores += apply_trees(
                trees, self.tree_features(description, scores, stride), stride, scores
            )
        return scores

    def tree_features(self, description: Features, scores: np.ndarray, stride: int) -> Features:
        """Compute what the trees read, from `scores` at a stride of 1 or of the `step`."""
        step = int(self.step)
        probabilities = softmax(scores[:: step // stride, :: step // stride])
        return description.for_trees(context_pyramid(probabilities, step))


def are_unsure(scores: np.ndarray) -> np.ndarray:
    """Tell which pixels the trees should correct, from (pixels, classes) scores."""
    return np.asarray(~(log_softmax(scores) > np.log(_SURE)).any(axis=1))


def apply_trees(
    trees: Trees, features: Features, stride: int = 1, earlier: np.ndarray | None = None
) -> np.ndarray:
    """Score every `stride`-th row and column.

    Any `earlier` scores there are the first inputs, and the pixels that they are sure of get 0.
    """
    grid = np.arange(prod(features.shape), dtype=np.int32).reshape(features.shape)
    grid, classes = grid[::stride, ::stride], trees.leaves.shape[2]
    pixels, scores = grid.ravel(), np.zeros((grid.size, classes), np.float32)
    known = None if earlier is None else earlier.reshape(scores.shape)
    wanted = np.arange(grid.size) if known is None else np.flatnonzero(are_unsure(known))

    def fill(first: int) -> None:
        part = wanted[first : first + _PIXELS_FOR_TREES]
        inputs = features.at(pixels[part])
        if known is not None:
            inputs = np.hstack([log_softmax(known[part]), inputs])
        scores[part] = trees.scores(inputs)

    map_in_threads(fill, range(0, len(wanted), _PIXELS_FOR_TREES))
    return scores.reshape(*grid.shape, classes)


def classify(
    net: MLP, description: Features, stride: int = 1, start: int = 0, cell: int = 0
) -> np.ndarray:
    """Score every `stride`-th row and column from `start` on, as (rows, columns, classes)."""
    embeddings, responses, response_weights = _smooth_part(net, description, cell)
    ys, xs = (np.arange(min(start, n - 1), n, stride, dtype=np.int32) for n in description.shape)
    rows, columns = ys.repeat(len(xs)), np.tile(xs, len(ys))
    scores = np.empty((len(rows), len(net.output_bias)), np.float32)

    def fill(first: int) -> None:
        for pixel in range(first, min(first + _PIXELS_A_TASK, len(rows)), _PIXELS_AT_ONCE):
            part = slice(pixel, pixel + _PIXELS_AT_ONCE)
            hidden = features_at(responses, rows[part], columns[part]) @ response_weights
            embeddings.add_to(hidden, rows[part], columns[part])
            rectify(hidden.ravel())
            np.matmul(hidden, net.output_weights, out=scores[part])

    map_in_threads(fill, range(0, len(rows), _PIXELS_A_TASK))
    scores += net.output_bias
    return scores.reshape(len(ys), len(xs), -1)


def _smooth_part(
    net: MLP, description: Features, cell: int
) -> tuple[FeatureMap, list[FeatureMap], np.ndarray]:
    """Compute what smooth features add to the hidden units. Also return the others, with weights.

    The first layer is linear, so this part can be computed on a coarse grid and interpolated.
    """
    patches, maps = description.embeddings.values, description.responses
    embedding_weights, weights = np.split(net.hidden_weights, [patches.shape[2]])
    by_patch = (
        patches.reshape(prod(patches.shape[:2]), patches.shape[2]) @ embedding_weights
        + net.hidden_bias
    )
    embeddings = map_covering(by_patch.reshape(*patches.shape[:2], -1), description.shape)
    if not cell:
        return embeddings, maps, weights
    grid = tuple(ceil(side / cell) for side in description.shape)
    is_smooth = np.repeat([m.cell_height >= cell for m in maps], [m.values.shape[2] for m in maps])
    smooth = [each.shrunk(cell) for each in maps if each.cell_height >= cell]
    hidden = features_at(smooth, *every_pixel(grid)) @ weights[is_smooth]
    embeddings.shrunk(cell).add_to(hidden, *every_pixel(grid))
    others = [each for each in maps if each.cell_height < cell]
    return FeatureMap(hidden.reshape(*grid, -1), cell, cell), others, weights[~is_smooth]
