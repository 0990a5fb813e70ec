"""How much effort each stage of training spends.

Budgets are totals over the data set, so time and memory stay bounded as it grows.
"""

from dataclasses import dataclass, field, replace

from ahnseg.unaries.dinov2.network import DEPTHS
from ahnseg.unaries.fitting import Schedule

# Budgets in images are for photos of this long side, and shrink as photos grow.
_USUAL_SIDE = 320
_LEAST_AFFORDABLE = 12
# With fewer images, textons add little to DINOv2, and a long search for weights only fits noise.
_MANY_IMAGES = 100
_PRETRAINED_SCHEDULE = Schedule(
    hidden=128,
    epochs=6,
    rate=3e-3,
    decay=1.0,
    input_dropout=0.3,
    hidden_dropout=0,
    least_steps=300,
    balance=0,
    wide_gain=0.6,
    smoothing=0.1,
)


@dataclass(frozen=True)
class TextonRecipe:
    """The textons read an overview with a long side of at most `long_side` pixels."""

    long_side: int = _USUAL_SIDE
    views: int = 2_700
    views_per_image: int = 8
    samples: int = 100_000
    descriptors: int = 50_000
    cells: int = 80_000
    layout_features: int = 1_200
    boosting_rounds: int = 300
    pixels: int = 400_000
    schedule: Schedule = field(default_factory=Schedule)


@dataclass(frozen=True)
class PretrainedRecipe:
    """DINOv2 sees the photo enlarged by `magnification`, up to `longest_overview` pixels.

    Each image gives itself, and `crops` altered views over the square root of the number of images.
    The classifiers that only serve cross-validation get `fold_epochs`.
    """

    magnification: float = 1.4
    longest_overview: int = 728
    depths: tuple[float, ...] = (0.5, 1.0)
    crops: int = 20
    samples: int = 240_000
    mirror: bool = True
    schedule: Schedule = _PRETRAINED_SCHEDULE
    fold_epochs: int = 3


@dataclass(frozen=True)
class Recipe:
    """`tuning_pixels` are solved in each trial, and `checked_pixels` once more at full size.

    The model's other choices of features start from the first one's weights, on `guided_pixels`.
    Structures other than the default are checked on a share of the pixels, `others_checked`.
    """

    pretrained: PretrainedRecipe = PretrainedRecipe()
    textons: TextonRecipe = TextonRecipe()
    held_out_images: int = 340
    blend_samples: int = 80_000
    tuning_pixels: int = 1_000_000
    guided_pixels: int = 200_000
    tuning_rounds: int = 1
    checked_pixels: int = 5_000_000
    others_checked: float = 0.25


_LIGHT_TEXTONS = TextonRecipe(
    views=200,
    views_per_image=2,
    samples=8_000,
    descriptors=4_000,
    cells=12_000,
    layout_features=200,
    boosting_rounds=60,
    pixels=40_000,
    schedule=Schedule(hidden=32, least_steps=60, batch=128, rate=2e-3),
)
_QUICK = Recipe(
    pretrained=PretrainedRecipe(
        longest_overview=518,
        crops=5,
        samples=60_000,
        mirror=False,
        schedule=replace(_PRETRAINED_SCHEDULE, hidden=64, epochs=4),
        fold_epochs=2,
    ),
    textons=_LIGHT_TEXTONS,
    held_out_images=90,
    blend_samples=24_000,
    tuning_pixels=400_000,
    tuning_rounds=0,
    checked_pixels=1_200_000,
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
        views, samples = (affordable(n, long_side) for n in (textons.views, textons.samples))
        textons = replace(textons, views=views, samples=samples)
    return replace(_for_strokes(recipe) if from_strokes else recipe, textons=textons)


def _for_strokes(recipe: Recipe) -> Recipe:
    """Strokes touch few of DINOv2's patches, which a classifier would soon know by heart."""
    schedule = replace(
        recipe.pretrained.schedule, input_dropout=0.6, wide_gain=0.3, epochs=2, least_steps=400
    )
    return replace(recipe, pretrained=replace(recipe.pretrained, schedule=schedule, fold_epochs=1))


def _for_many_images(recipe: Recipe, long_side: int, quick: bool) -> Recipe:
    # So many examples make up for a coarser overview, which is quicker to train and to use.
    pretrained = replace(recipe.pretrained, magnification=1.0, longest_overview=518)
    if quick:
        return replace(recipe, pretrained=pretrained)
    # They can also bear more of DINOv2's features, at their full weight.
    schedule = replace(_PRETRAINED_SCHEDULE, hidden=96, wide_gain=1.0)
    return replace(
        recipe,
        pretrained=replace(pretrained, depths=DEPTHS, schedule=schedule, fold_epochs=6),
        tuning_pixels=2_500_000,
        guided_pixels=affordable(2_500_000, long_side),
        tuning_rounds=2,
        checked_pixels=7_000_000,
        others_checked=1.0,
    )


def affordable(budget: int, long_side: int) -> int:
    """A budget of images or samples, for photos of this size."""
    return max(int(budget / max(long_side / _USUAL_SIDE, 1) ** 2), _LEAST_AFFORDABLE)
