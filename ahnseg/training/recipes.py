"""How much effort each stage of training spends.

Budgets are totals over the data set, so time and memory stay bounded as it grows.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ahnseg.config import Config
from ahnseg.unaries.mlp_training import Schedule

# Budgets in images are for photos of this long side, and shrink as photos grow.
_USUAL_SIDE = 320
_LEAST_AFFORDABLE = 12
# With fewer images, textons add little to DINOv2, and a long search for weights only fits noise.
_MANY_IMAGES = 100
_FIRST_STAGE = Schedule(
    hidden=64,
    epochs=0,
    rate=5e-3,
    decay=2.0,
    input_dropout=0,
    hidden_dropout=0,
    least_steps=480,
    balance=0,
    wide_gain=4,
    smoothing=0.1,
    noise=(1.0, 0.4),
)
_SECOND_STAGE = replace(_FIRST_STAGE, hidden=32, least_steps=400, noise=(0, 0.25))
# The filters across slices take longer to learn. Many slices need less noise, too.
_FOR_FEW_SLICES = replace(_FIRST_STAGE, hidden=96, least_steps=1500, decay=1.0, noise=(1.0, 0.2))
_FOR_MANY_SLICES = replace(
    _FIRST_STAGE, hidden=96, least_steps=3000, decay=0.5, noise=(0.6, 0.05), smoothing=0.03
)
_MANY_SLICES = 60
# More kinds of region pay only once there are images enough to tune them.
_FEW_PARTITIONS = Config(felzenszwalb_scales=(), colour_cell_sizes=(120, 120))


@dataclass(frozen=True)
class TextonRecipe:
    """The budgets of the texton classifier.

    The textons read an overview with a long side of at most `long_side` pixels.
    """

    long_side: int = _USUAL_SIDE
    views: int = 2_700
    views_per_image: int = 8
    samples: int = 100_000
    descriptors: int = 50_000
    cells: int = 80_000
    layout_features: int = 1_200
    boosting_rounds: int = 300
    pixels: int = 400_000
    detail_steps: int = 500
    schedule: Schedule = field(default_factory=Schedule)


@dataclass(frozen=True)
class PretrainedRecipe:
    """The budgets of the classifier on DINOv2 and the filters.

    DINOv2's overview is the image at half its size, within `overview_sides`, and never enlarged.
    Its tiles are of the image enlarged by `magnification`, up to `longest_tiled` pixels. Each depth
    that is read gives the classifier so many principal `components`. Each image gives itself, and
    `crops` altered views over the square root of the number of images. Those have `crop_side`
    pixels a side where DINOv2 sees them largest. With `tries_parts`, held-out labels choose among
    the passes, the mirror image and the second stage. The classifier that is kept gets at least
    `final_steps`, and is the mean of so many `members`. If it `guesses_labels`, it learns from
    unlabelled pixels too. A `texture_schedule` is tried beside the usual one, for bands whose
    classes differ more in texture and shape than in their values.
    """

    overview_sides: tuple[int, int] = (448, 644)
    overview_depths: tuple[float, ...] = (0.5, 1.0)
    magnification: float = 1.4
    longest_tiled: int = 728
    tile_depths: tuple[float, ...] = (0.25, 0.5)
    tile: int = 16
    components: int = 144
    crops: int = 13
    crop_side: int = 364
    samples: int = 90_000
    schedule: Schedule = _FIRST_STAGE
    second_stage: Schedule = _SECOND_STAGE
    final_steps: int = 1200
    tries_parts: bool = True
    may_drop_dinov2: bool = False
    guesses_labels: bool = False
    members: int = 1
    texture_schedule: Schedule | None = None


@dataclass(frozen=True)
class Recipe:
    """The budgets of a whole training.

    `tuning_pixels` are solved in each trial, and `checked_pixels` once more at full size. The
    textons alone are tuned on any `fallback_pixels`. If it `searches`, single weights move.
    Structures other than the default are checked on a share of the pixels, `others_checked`. If it
    `is_spectral`, the bands count most, and held-out labels choose the regions' size too. For
    volumes, the first stage learns from so many `slices`, within `pixels_in_slices`, and the later
    ones from sub-volumes of `held_out_voxels`.
    """

    pretrained: PretrainedRecipe = PretrainedRecipe()
    textons: TextonRecipe = TextonRecipe()
    partitions: Config = _FEW_PARTITIONS
    held_out_images: int = 340
    stacking_samples: int = 80_000
    tuning_pixels: int = 1_000_000
    fallback_pixels: int = 0
    searches: bool = False
    checked_pixels: int = 1_000_000
    others_checked: float = 0.25
    is_spectral: bool = False
    slices: int = 200
    pixels_in_slices: int = 5_000_000
    held_out_voxels: int = 12_000_000


_LIGHT_TEXTONS = TextonRecipe(
    long_side=192,
    views=100,
    views_per_image=1,
    samples=8_000,
    descriptors=2_000,
    cells=6_000,
    layout_features=200,
    boosting_rounds=30,
    pixels=20_000,
    detail_steps=200,
    schedule=Schedule(hidden=32, least_steps=40, batch=96, rate=3e-3),
)
_QUICK = Recipe(
    pretrained=PretrainedRecipe(
        overview_sides=(448, 448),
        longest_tiled=518,
        tile_depths=(0.25,),
        components=64,
        crops=4,
        samples=40_000,
        schedule=replace(_FIRST_STAGE, least_steps=400),
        final_steps=600,
        tries_parts=False,
    ),
    textons=_LIGHT_TEXTONS,
    held_out_images=90,
    stacking_samples=24_000,
    tuning_pixels=400_000,
    checked_pixels=600_000,
)


def choose_recipe(
    images: int, long_side: int, features: str, quick: bool, from_strokes: bool
) -> Recipe:
    recipe = _QUICK if quick else Recipe()
    if images >= _MANY_IMAGES:
        recipe = _for_many_images(recipe, long_side, quick)
    textons = recipe.textons
    if features == "textons":  # nothing else sees the detail
        textons = replace(textons, long_side=512)
    elif images < _MANY_IMAGES:
        textons = _LIGHT_TEXTONS
    else:  # the larger the photos, the less an overview of them is worth
        views, samples = (limit_budget(n, long_side) for n in (textons.views, textons.samples))
        textons = replace(textons, views=views, samples=samples)
    return replace(_for_strokes(recipe) if from_strokes else recipe, textons=textons)


def spectral_recipe(images: int, quick: bool, is_sparse: bool) -> Recipe:
    """Make the recipe for maps and many bands, whose values tell the most.

    DINOv2 is trusted more as the images grow in number, as it soon knows one scene by heart.
    """
    recipe = _QUICK if quick else Recipe()
    gain = float(np.clip(images**0.5, 1, _FIRST_STAGE.wide_gain))
    schedule = replace(recipe.pretrained.schedule, noise=(1.6, 0.25), wide_gain=gain, balance=0.3)
    as_for_photos = None if is_sparse else recipe.pretrained.schedule
    pretrained = replace(
        recipe.pretrained, schedule=schedule, tries_parts=True, texture_schedule=as_for_photos
    )
    if is_sparse:
        schedule = replace(
            schedule, noise=(1.0, 0.5), wide_gain=0.8, least_steps=300, balance=0, hidden=32
        )
        pretrained = replace(
            pretrained,
            schedule=schedule,
            final_steps=600,
            crops=0,
            guesses_labels=True,
            members=2 if quick else 6,
        )
    return replace(recipe, pretrained=pretrained, is_spectral=True)


def volume_recipe(slices: int, is_spectral: bool, quick: bool, from_strokes: bool) -> Recipe:
    """Make the recipe for volumes, of which so many `slices` have labels."""
    recipe = _QUICK if quick else Recipe()
    if is_spectral:
        recipe = spectral_recipe(slices, quick, from_strokes)
    elif from_strokes:
        recipe = _for_strokes(recipe)
    elif not quick:
        schedule = _FOR_MANY_SLICES if slices >= _MANY_SLICES else _FOR_FEW_SLICES
        pretrained = PretrainedRecipe(components=96, crop_side=728, schedule=schedule, members=2)
        recipe = replace(recipe, pretrained=pretrained)
    if quick:
        recipe = replace(recipe, slices=40, pixels_in_slices=2_000_000, held_out_voxels=4_000_000)
    return recipe


def _for_strokes(recipe: Recipe) -> Recipe:
    """Adapt a recipe to scribbles.

    Strokes touch few of DINOv2's patches, which a classifier would soon know by heart. They also
    avoid the outlines, at which a part would have to prove its worth.
    """
    schedule = replace(
        recipe.pretrained.schedule,
        wide_gain=1.2,
        noise=(0.4, 0.4),
        smoothing=0.2,
        rate=8e-3,
        least_steps=400,
    )
    return replace(
        recipe,
        pretrained=replace(
            recipe.pretrained,
            schedule=schedule,
            final_steps=600,
            tries_parts=False,
            guesses_labels=True,
        ),
    )


def _for_many_images(recipe: Recipe, long_side: int, quick: bool) -> Recipe:
    # So many examples make up for the tiles, which leaves a model that is quicker to use.
    pretrained = replace(recipe.pretrained, overview_sides=(518, 518), tile_depths=())
    if quick:
        return replace(recipe, pretrained=pretrained)
    # They can also bear more of DINOv2's features, with less noise.
    schedule = replace(
        _FIRST_STAGE, least_steps=4000, rate=3e-3, decay=1.0, wide_gain=5, noise=(0.3, 0.3)
    )
    return replace(
        recipe,
        pretrained=replace(
            pretrained,
            overview_depths=(0.5, 0.75, 1.0),
            components=192,
            crops=20,
            samples=240_000,
            schedule=schedule,
        ),
        partitions=Config(),
        tuning_pixels=6_500_000,
        fallback_pixels=limit_budget(2_500_000, long_side),
        searches=True,
        checked_pixels=7_000_000,
        others_checked=1.0,
    )


def limit_budget(budget: int, long_side: int) -> int:
    """Cut a budget of images or samples to suit images of this size."""
    return max(int(budget / max(long_side / _USUAL_SIDE, 1) ** 2), _LEAST_AFFORDABLE)
