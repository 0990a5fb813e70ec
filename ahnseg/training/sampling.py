"""Sample the features of labelled pixels, from each image and from its augmentations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ahnseg.geometry import NEAR_CUBIC
from ahnseg.image.classes import VOID
from ahnseg.image.feature_maps import map_covering
from ahnseg.training.augment import pretrained_view
from ahnseg.training.crops import LabelledImage
from ahnseg.training.plan import Plan
from ahnseg.training.stages import Pieces
from ahnseg.unaries.classifiers import MLP
from ahnseg.unaries.dinov2 import Dinov2
from ahnseg.unaries.mlp_training import Examples, Standardiser, draw_by_class
from ahnseg.unaries.pretrained import Features, Pass, description_from, on_one_grid

# The views that a sample can be from. In the second, the mirror image has been seen too.
WHOLE, MIRRORED, OTHER = range(3)
_MOST_CROPS, _MOST_SAMPLES_A_VIEW, _MOST_UNLABELLED = 16, 3000, 12_000
_SHORTEST_OVERVIEW, _PATCHES_FOR_AXES = 224, 8_000
# The leading components would not fit in bytes at their own size.
_COMPONENT_DEVIATION = 4
# Only the rough look of a thing lasts from one thick slice to the next.
_COMPONENTS_OF_NEIGHBOURS = 48
# Two more inputs say whether a view lies on its side, or is upside down. They are 0 for real
# images, so the classifier can learn from turned views and still tell directions apart.
_TURNS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.float32)


@dataclass(frozen=True)
class Patches:
    """An image's features from each pass: as it is, and averaged with its mirror image's."""

    plain: tuple[np.ndarray, ...]
    mirrored: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class DrawnPixels:
    """Sampled pixels.

    For each example: its image's number, its view, and how many `pixels` it stands for.
    """

    examples: Examples
    image: np.ndarray
    view: np.ndarray
    pixels: np.ndarray

    @classmethod
    def of(cls, image: int, view: int, examples: Examples, pixels: np.ndarray) -> "DrawnPixels":
        return cls(examples, np.full(len(pixels), image), np.full(len(pixels), view), pixels)

    def reading(self, columns: np.ndarray) -> "DrawnPixels":
        """Keep only the marked features."""
        features = self.examples.features.compress(columns, axis=1)
        return replace(self, examples=Examples(features, self.examples.labels))


@dataclass(frozen=True)
class Samples(DrawnPixels):
    """Sampled pixels whose features are bytes, from the `standardiser`."""

    standardiser: Standardiser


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
    axes: tuple[np.ndarray, ...]
    gains: np.ndarray

    @property
    def components(self) -> int:
        return sum(matrix.shape[1] for matrix in self.axes)

    def only(self, kept: list[int], width: int) -> tuple["Sampler", np.ndarray]:
        """Keep these passes alone. Also mark which of the `width` features that leaves."""
        marks = [np.full(matrix.shape[1], n in kept) for n, matrix in enumerate(self.axes)]
        other = replace(
            self, passes=[self.passes[n] for n in kept], axes=tuple(self.axes[n] for n in kept)
        )
        return other, np.concatenate([*marks, np.ones(width - self.components, np.bool_)])

    def by_texture(self, gains: np.ndarray) -> "Sampler":
        """Switch to these gains, and to the recipe's schedule for texture."""
        recipe = self.plan.recipe
        assert recipe.pretrained.texture_schedule
        pretrained = replace(recipe.pretrained, schedule=recipe.pretrained.texture_schedule)
        plan = replace(self.plan, recipe=replace(recipe, pretrained=pretrained))
        return replace(self, plan=plan, gains=gains)

    def whole(self, number: int, labelled: LabelledImage, patches: Patches) -> DrawnPixels:
        """Sample the image as it is, which counts as two views."""
        image = labelled.image
        labels = labelled.labels.ravel()
        random = self.plan.random("whole", number)
        description = description_from(self._projected(patches.plain), image)
        drawn, pixels = draw_by_class(labels, self._count * (1 if patches.mirrored else 2), random)
        parts = [DrawnPixels.of(number, WHOLE, _examples(description, drawn, labels), pixels)]
        if patches.mirrored:
            both = replace(
                description, embeddings=map_covering(self._projected(patches.mirrored), image.shape)
            )
            parts.append(DrawnPixels.of(number, MIRRORED, _examples(both, drawn, labels), pixels))
        if self.plan.recipe.pretrained.guesses_labels:
            even_share = self.plan.recipe.pretrained.samples // len(self.plan.images) + 1
            anywhere = random.integers(len(labels), size=min(even_share, _MOST_UNLABELLED))
            if image.valid is not None:
                anywhere = anywhere[image.valid.ravel()[anywhere]]
            unlabelled = _examples(description, anywhere, np.full_like(labels, VOID))
            parts.append(DrawnPixels.of(number, OTHER, unlabelled, np.zeros(len(anywhere))))
        return _join(parts)

    def all_views(
        self, number: int, labelled: LabelledImage, whole: DrawnPixels | None
    ) -> DrawnPixels:
        """Sample augmented crops, after the `whole` image if that is not yet drawn."""
        plan, random = self.plan, self.plan.random("crops", number)
        parts = [
            whole
            or self.whole(
                number, labelled, embed_patches(plan, self.passes, self.dinov2, number, labelled)
            )
        ]
        side = round(plan.recipe.pretrained.crop_side * plan.long_side / _tiled_side(plan))
        for crop in range(self._crops):
            view = pretrained_view(labelled.image, labelled.labels, crop, side, random)
            extent, labels = max(view.image.shape) / plan.long_side, view.labels.ravel()
            patches = [each.of_image(view.image, extent, self.dinov2) for each in self.passes]
            description = description_from(self._projected(patches), view.image)
            drawn, pixels = draw_by_class(labels, self._count, random)
            parts.append(
                DrawnPixels.of(
                    number, OTHER, _examples(description, drawn, labels, view.quarter_turns), pixels
                )
            )
        return _join(parts)

    def for_images(self, net: MLP) -> MLP:
        """Convert a classifier of samples into one for upright images' own features."""
        of_components, of_filters = np.split(
            net.hidden_weights[: -_TURNS.shape[1]], [self.components]
        )
        of_patches = block_diag(*self.axes) @ of_components if self.axes else of_components
        return replace(net, hidden_weights=np.vstack([of_patches, of_filters]))

    @property
    def _crops(self) -> int:
        return min(
            int(self.plan.recipe.pretrained.crops / len(self.plan.images) ** 0.5), _MOST_CROPS
        )

    @property
    def _count(self) -> int:
        """Samples from each view."""
        views = len(self.plan.images) * (self._crops + 2)
        return int(np.clip(self.plan.recipe.pretrained.samples // views, 1, _MOST_SAMPLES_A_VIEW))

    def _projected(self, by_pass: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(by_pass, self.axes, strict=True)
        return on_one_grid([np.tensordot(each.astype(np.float32), axes, 1) for each, axes in pairs])


def passes_for(plan: Plan) -> list[Pass]:
    recipe = plan.recipe.pretrained
    overview = np.clip(
        plan.long_side, _SHORTEST_OVERVIEW, np.clip(plan.long_side / 2, *recipe.overview_sides)
    )
    settings = (
        (overview, recipe.overview_depths, 0),
        (_tiled_side(plan), recipe.tile_depths, recipe.tile),
    )
    passes = [
        Pass(np.array(side), np.array(depths), np.array(tile))
        for side, depths, tile in settings
        if depths
    ]
    # Thin slices look so like their neighbours that those would tell DINOv2 nothing new.
    if plan.reaches is not None and plan.reaches[0] > NEAR_CUBIC and recipe.overview_depths:
        passes.insert(0, replace(passes[0], neighbours=(np.array(-1), np.array(1))))
    return passes


def embed_patches(
    plan: Plan, passes: list[Pass], dinov2: Dinov2 | None, number: int, labelled: LabelledImage
) -> Patches:
    rgb, extent = labelled.image.guide, max(labelled.image.shape) / plan.long_side
    plain, mirrored = [each.of_image(labelled.image, extent, dinov2) for each in passes], []
    if plan.tries_mirror and number in plan.held_out:
        mirrored = [
            each.with_mirror(p, rgb, extent, dinov2) for each, p in zip(passes, plain, strict=True)
        ]
    return Patches(*(tuple(each.astype(np.float16) for each in own) for own in (plain, mirrored)))


def principal_axes(
    plan: Plan, passes: list[Pass], patches: Pieces[Patches]
) -> tuple[np.ndarray, ...]:
    count, random, axes = _PATCHES_FOR_AXES // len(plan.held_out) + 1, plan.random("axes"), []
    drawn = [
        [random.choice(own.reshape(-1, own.shape[2]), count) for own in each.plain]
        for each in patches
    ]
    for each, parts in zip(passes, zip(*drawn, strict=True), strict=True):
        features = np.concatenate(parts, dtype=np.float32)
        usual = Standardiser.of(features)
        standardised = (features - usual.mean) / usual.deviation
        vectors = np.linalg.eigh(standardised.T @ standardised)[1][:, ::-1]
        kept = plan.recipe.pretrained.components * len(each.depths)
        kept = min(kept, _COMPONENTS_OF_NEIGHBOURS) if each.neighbours else kept
        axes.append(vectors[:, :kept] / usual.deviation[:, None])
    return tuple(axes)


def pool_samples(parts: Pieces[DrawnPixels], components: int, gains: np.ndarray) -> Samples:
    """Join samples as bytes, without holding them all as floats.

    The leading `components` keep their proportions.
    """
    standardiser = Standardiser.of(
        np.concatenate([each.examples.features[::9].copy() for each in parts])
    )
    standardiser.deviation[:components] = _COMPONENT_DEVIATION
    standardiser.deviation[components : components + len(gains)] /= gains
    as_bytes = [
        replace(
            each,
            examples=Examples(standardiser.quantised(each.examples.features), each.examples.labels),
        )
        for each in parts
    ]
    return Samples(**vars(_join(as_bytes)), standardiser=standardiser)


def _join(parts: list[DrawnPixels]) -> DrawnPixels:
    arrays = zip(*((each.image, each.view, each.pixels) for each in parts), strict=True)
    return DrawnPixels(
        Examples.joined(each.examples for each in parts), *map(np.concatenate, arrays)
    )


def _tiled_side(plan: Plan) -> float:
    recipe = plan.recipe.pretrained
    return float(
        np.clip(recipe.magnification * plan.long_side, _SHORTEST_OVERVIEW, recipe.longest_tiled)
    )


def _examples(
    description: Features, pixels: np.ndarray, labels: np.ndarray, turns: int = 0
) -> Examples:
    columns = description.at(pixels), np.tile(_TURNS[turns], (len(pixels), 1))
    return Examples(np.hstack(columns, dtype=np.float16), labels[pixels])
