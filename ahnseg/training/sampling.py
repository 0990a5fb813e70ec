"""Sample the features of labelled pixels, from each image and from its augmentations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.geometry import NEAR_CUBIC
from ahnseg.image.classes import VOID
from ahnseg.training.augment import pretrained_view
from ahnseg.training.crops import LabelledImage
from ahnseg.training.plan import Plan
from ahnseg.training.recipe import FEW_IMAGES, LONGEST_TILED
from ahnseg.training.stages import Arrays, Pieces
from ahnseg.unaries.classifiers import MLP
from ahnseg.unaries.mlp_training import Standardiser, draw_by_class
from ahnseg.unaries.pretrained import Features, Pass, description_from, on_one_grid

_MOST_SAMPLES_A_VIEW, _MOST_UNLABELLED = 3000, 12_000
# The overview shows an image at half its size or more, and the tiles show it enlarged.
_SHORTEST_SEEN, _USUAL_OVERVIEW, _MAGNIFICATION = 224, 448, 1.4
_HARDLY_SHRUNK, _TILE_DEPTHS = 1.2, (0.25, 0.5)
# A tile's side, in patches.
_TILE = 16
_PATCHES_FOR_AXES = 8_000
# The leading components would not fit in bytes at their own size.
_COMPONENT_DEVIATION = 4
# Only the rough look of a thing lasts from one thick slice to the next.
_COMPONENTS_OF_NEIGHBOURS = 48
# Two more inputs say whether a view lies on its side, or is upside down. They are 0 for real
# images, so the classifier can learn from turned views and still tell directions apart.
_TURNS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.float32)


@dataclass(frozen=True)
class Samples:
    """Sampled pixels, each with its image's number and how many `pixels` it stands for."""

    features: np.ndarray
    labels: np.ndarray
    image: np.ndarray
    pixels: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Samples"]) -> "Samples":
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))


@dataclass(frozen=True)
class WholeSamples:
    """The samples of an image as it is.

    `labelled` ones have the MLP's features, and those `for_trees` the trees'. The `unlabelled`
    ones are drawn from anywhere, for self-training.
    """

    labelled: Samples
    for_trees: Samples
    unlabelled: Samples

    def for_mlp(self, skipped: int = 0) -> Samples:
        """Join the labelled and unlabelled samples, without their `skipped` first features."""
        parts = self.labelled, self.unlabelled
        return Samples.joined(replace(each, features=each.features[:, skipped:]) for each in parts)


@dataclass(frozen=True)
class Sampler:
    """Draws the features of labelled pixels.

    Each of the `passes` has a (features, components) matrix of its principal `axes`. A classifier
    on those components learns several times faster, and no worse. The features that follow them
    have `gains`, or else all count alike.
    """

    plan: Plan
    dinov2: Dinov2 | None
    passes: list[Pass]
    axes: Arrays
    gains: np.ndarray

    @property
    def components(self) -> int:
        return sum(matrix.shape[1] for matrix in self.axes)

    def without_dinov2(self) -> "Sampler":
        return replace(self, passes=[], axes=())

    def whole(self, number: int, labelled: LabelledImage, patches: Arrays) -> WholeSamples:
        """Sample the image as it is, which counts as two views."""
        image, labels, recipe = labelled.image, labelled.labels.ravel(), self.plan.recipe
        random = self.plan.random("whole", number)
        description = description_from(self._projected(patches), image)
        drawn, pixels = draw_by_class(labels, 2 * self._count, random)
        own = _samples(number, description, drawn, labels[drawn], pixels)
        even_share = min(recipe.samples // len(self.plan.images) + 1, _MOST_UNLABELLED)
        anywhere = random.integers(len(labels), size=even_share if recipe.sparseness else 0)
        if image.valid is not None:
            anywhere = anywhere[image.valid.ravel()[anywhere]]
        unknown = np.full(len(anywhere), VOID, labels.dtype)
        # Trees see no augmented views, so they get more of this one's pixels.
        is_wanted = self.plan.fits_trees and number in self.plan.held_out
        for_trees = is_wanted * recipe.stacking_samples // len(self.plan.held_out)
        more, standing_for = draw_by_class(labels, for_trees, self.plan.random("for trees", number))
        features = description.for_trees([]).at(more) if len(more) else np.zeros((0, 0))
        return WholeSamples(
            own,
            Samples(features, labels[more], np.full(len(more), number), standing_for),
            _samples(number, description, anywhere, unknown, np.zeros(len(anywhere))),
        )

    def all_views(
        self, number: int, labelled: LabelledImage, whole: Samples | None = None
    ) -> Samples:
        """Sample augmented crops, after the `whole` image if that is not yet drawn."""
        plan, random = self.plan, self.plan.random("crops", number)
        if whole is None:
            patches = embed_patches(plan, self.passes, self.dinov2, number, labelled)
            whole = self.whole(number, labelled, patches).for_mlp()
        parts, side = [whole], round(plan.recipe.crop_side * plan.long_side / _tiled_side(plan))
        for crop in range(self._crops):
            view = pretrained_view(labelled.image, labelled.labels, crop, side, random)
            extent, labels = max(view.image.shape) / plan.long_side, view.labels.ravel()
            by_pass = [each.of_image(view.image, extent, self.dinov2) for each in self.passes]
            description = description_from(self._projected(by_pass), view.image)
            drawn, pixels = draw_by_class(labels, self._count, random)
            turns = view.quarter_turns
            parts.append(_samples(number, description, drawn, labels[drawn], pixels, turns))
        return Samples.joined(parts)

    def standardiser(self, parts: Iterable[Samples]) -> Standardiser:
        """Measure the features. The leading components keep their proportions."""
        found = Standardiser.of(np.concatenate([each.features[::9].copy() for each in parts]))
        found.deviation[: self.components] = _COMPONENT_DEVIATION
        found.deviation[self.components :][: len(self.gains)] /= self.gains
        return found

    def for_images(self, net: MLP) -> MLP:
        """Convert a classifier of samples into one for upright images' own features."""
        of_components, of_filters = np.split(
            net.hidden_weights[: -_TURNS.shape[1]], [self.components]
        )
        of_patches = block_diag(*self.axes) @ of_components if self.axes else of_components
        return replace(net, hidden_weights=np.vstack([of_patches, of_filters]))

    @property
    def _crops(self) -> int:
        images = len(self.plan.images)
        return int(self.plan.recipe.crops / (images * min(images / FEW_IMAGES, 1)) ** 0.5)

    @property
    def _count(self) -> int:
        """Samples from each view."""
        views = len(self.plan.images) * (self._crops + 2)
        return int(np.clip(self.plan.recipe.samples // views, 1, _MOST_SAMPLES_A_VIEW))

    def _projected(self, by_pass: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(by_pass, self.axes, strict=True)
        return on_one_grid([np.tensordot(each.astype(np.float32), axes, 1) for each, axes in pairs])


def passes_for(plan: Plan) -> list[Pass]:
    """List DINOv2's passes: an overview, and tiles where those show more."""
    recipe = plan.recipe
    longest = np.clip(plan.long_side / 2, _USUAL_OVERVIEW, recipe.longest_overview)
    side = np.clip(plan.long_side, _SHORTEST_SEEN, longest)
    passes = [Pass(np.array(side), np.array(recipe.overview_depths), np.array(0))]
    # Thin slices look so like their neighbours that those would tell DINOv2 nothing new.
    if plan.reaches is not None and plan.reaches[0] > NEAR_CUBIC:
        passes.insert(0, replace(passes[0], neighbours=(np.array(-1), np.array(1))))
    # In a map or a volume, things may be a few pixels wide.
    if recipe.is_spectral or plan.is_volume or plan.long_side > _HARDLY_SHRUNK * side:
        if _tiled_side(plan) == side:  # a tiny image is its own tile
            depths = np.union1d(_TILE_DEPTHS, recipe.overview_depths)
            return [replace(each, depths=depths) for each in passes]
        passes.append(Pass(np.array(_tiled_side(plan)), np.array(_TILE_DEPTHS), np.array(_TILE)))
    return passes


def embed_patches(
    plan: Plan, passes: list[Pass], dinov2: Dinov2 | None, _: int, labelled: LabelledImage
) -> Arrays:
    extent = max(labelled.image.shape) / plan.long_side
    return tuple(
        each.of_image(labelled.image, extent, dinov2).astype(np.float16) for each in passes
    )


def principal_axes(plan: Plan, passes: list[Pass], patches: Pieces[Arrays]) -> Arrays:
    count, random, axes = _PATCHES_FOR_AXES // len(plan.held_out) + 1, plan.random("axes"), []
    drawn = [
        [random.choice(own.reshape(-1, own.shape[2]), count) for own in each] for each in patches
    ]
    for each, parts in zip(passes, zip(*drawn, strict=True), strict=True):
        features = np.concatenate(parts, dtype=np.float32)
        usual = Standardiser.of(features)
        standardised = (features - usual.mean) / usual.deviation
        vectors = np.linalg.eigh(standardised.T @ standardised)[1][:, ::-1]
        kept = plan.recipe.components * len(each.depths)
        kept = min(kept, _COMPONENTS_OF_NEIGHBOURS) if each.neighbours else kept
        # Adam moves every weight at one rate, so on the axes themselves it would soon learn the
        # faint ones by heart. Mixed by a rotation, each counts by its own size.
        rotation = np.linalg.qr(random.standard_normal((min(kept, len(vectors)),) * 2))[0]
        axes.append(vectors[:, :kept] @ rotation.astype(np.float32) / usual.deviation[:, None])
    return tuple(axes)


def as_bytes(parts: Iterable[Samples], standardiser: Standardiser) -> Samples:
    """Join samples with their features as bytes, without holding them all as floats."""
    return Samples.joined(
        replace(each, features=standardiser.quantised(each.features)) for each in parts
    )


def _tiled_side(plan: Plan) -> float:
    return float(np.clip(_MAGNIFICATION * plan.long_side, _SHORTEST_SEEN, LONGEST_TILED))


def _samples(
    image: int,
    description: Features,
    drawn: np.ndarray,
    labels: np.ndarray,
    pixels: np.ndarray,
    turns: int = 0,
) -> Samples:
    columns = description.at(drawn), np.tile(_TURNS[turns], (len(drawn), 1))
    return Samples(np.hstack(columns, dtype=np.float16), labels, np.full(len(drawn), image), pixels)
