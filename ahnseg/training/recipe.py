"""The one recipe of training: how much effort each stage spends, and how it regularises.

Its numbers follow the amount and the sparseness of the labels smoothly. Budgets are totals over the
data set, so time and memory stay bounded as it grows.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ahnseg.config import Config
from ahnseg.unaries.mlp_training import Schedule

# Budgets in images are for photos of this long side, and shrink as photos grow.
_USUAL_SIDE = 320
_LEAST_AFFORDABLE = 12
FEW_IMAGES, _MANY_IMAGES = 10, 300
# Shares of an image that are labelled: strokes have up to the first, and masks from the second on.
_STROKES, _MASKS = 0.06, 0.3
# The share of the budgets that a quick training spends.
_QUICK = 0.4
_LEAST_SIDE_FOR_LARGE = 256
# The most pixels on the long side of the enlarged copy that DINOv2 sees in tiles.
LONGEST_TILED = 728
# The settings that the MLP's tend to, as labels become sparse: on photos, and on maps or bands.
_ON_STROKES = Schedule(
    hidden=48, least_steps=500, rate=8e-3, decay=2, wide_gain=1.2, smoothing=0.2, noise=(0.4, 0.4)
)
_ON_SHAPES = Schedule(
    hidden=32, least_steps=500, rate=5e-3, decay=2, wide_gain=0.8, smoothing=0.1, noise=(1.0, 0.5)
)
_SMALL_REGIONS, _LARGE_REGIONS = (
    Config(slic_sizes=(side,), felzenszwalb_scales=(), colour_cell_sizes=(cell, cell))
    for side, cell in ((8, 40), (22, 120))
)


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


@dataclass(frozen=True)
class Recipe:
    """The budgets and settings of a whole training.

    Attributes:
        sparseness: From 0 for whole masks to 1 for strokes.
        is_spectral: A pixel's own values tell the most, as in a map or an image of many bands.
        longest_overview: The most pixels on the long side of DINOv2's overview.
        overview_depths: Where the backbone is read in the overview.
        components: How many principal components each depth gives the MLP.
        crops: Augmented views of each image, times the square root of the number of images. Fewer
            than FEW_IMAGES get as many views in all as those would.
        crop_side: Their side in pixels, where DINOv2 sees them largest.
        samples: The pixels that the MLP learns from, and `stacking_samples` those for later stages.
        tree_rounds: Of boosting, for each fold.
        tuning_pixels: Those that are solved in each trial of weights.
        checked_pixels: Those that are solved once more, at full size.
        search_rounds: Of the evolution strategy, which moves single weights.
        slices: The most that a volume's first stage learns from, within `pixels_in_slices`.
        held_out_voxels: Those that its later stages learn from.
    """

    sparseness: float
    is_spectral: bool
    longest_overview: int
    overview_depths: tuple[float, ...]
    components: int
    crops: int
    crop_side: int
    samples: int
    schedule: Schedule
    stacking_samples: int
    tree_rounds: int
    textons: TextonRecipe
    partitions: Config
    held_out_images: int
    tuning_pixels: int
    checked_pixels: int
    search_rounds: int
    slices: int
    pixels_in_slices: int
    held_out_voxels: int


def make_recipe(
    images: int, long_side: int, sparseness: float, is_spectral: bool, features: str, quick: bool
) -> Recipe:
    """Make the recipe for so many labelled images or windows."""
    amount, effort = _ramp(images, FEW_IMAGES, _MANY_IMAGES), _QUICK if quick else 1.0

    def budget(few: int, many: int) -> int:
        return round(effort * _between(few, many, amount))

    # Only many images can tell more kinds of region apart, or guide a search among the weights.
    search_rounds = 0 if quick else int(2.9 * amount**3)
    partitions = Config() if search_rounds else _LARGE_REGIONS
    return Recipe(
        sparseness=sparseness,
        is_spectral=is_spectral,
        longest_overview=448 if quick else 644,
        overview_depths=(0.5, 0.75, 1.0) if search_rounds else (0.5, 1.0),
        components=round(_between(80, 192, amount * effort)),
        crops=round(budget(10, 20) * (1 - sparseness * is_spectral)),
        crop_side=364,
        samples=budget(80_000, 240_000),
        schedule=_schedule(images, amount * effort, effort, sparseness, is_spectral),
        stacking_samples=budget(60_000, 80_000),
        tree_rounds=round(16 * effort**0.5),
        textons=_texton_recipe(search_rounds > 0, long_side, features, quick),
        partitions=_SMALL_REGIONS if is_spectral else partitions,
        held_out_images=round(effort * 340),
        tuning_pixels=budget(1_000_000, 6_500_000),
        checked_pixels=budget(1_000_000, 7_000_000),
        search_rounds=search_rounds,
        slices=round(effort * 200),
        pixels_in_slices=round(effort * 5_000_000),
        held_out_voxels=round(effort * 12_000_000),
    )


def adapt_to_volumes(recipe: Recipe, long_side: int, is_near_cubic: bool) -> Recipe:
    """Adapt a recipe to slices.

    Their filters across slices take longer to learn, and they are too alike to guide a search.
    """
    more = _between(1.6, 1, recipe.sparseness)
    schedule = replace(
        recipe.schedule,
        hidden=8 * round(more * recipe.schedule.hidden / 8),
        least_steps=round(more * recipe.schedule.least_steps),
        decay=recipe.schedule.decay / more,
        smoothing=recipe.schedule.smoothing / more**2,
    )
    is_large = long_side >= _LEAST_SIDE_FOR_LARGE and not is_near_cubic
    return replace(
        recipe,
        components=round(more * recipe.components),
        crops=round(recipe.crops / more),  # as each shows a whole slice
        crop_side=LONGEST_TILED,
        schedule=schedule,
        partitions=_LARGE_REGIONS if is_large else _SMALL_REGIONS,
        search_rounds=0,
    )


def _schedule(
    images: int, amount: float, effort: float, sparseness: float, is_spectral: bool
) -> Schedule:
    """Set the MLP's size and regularisation.

    More labels bear a larger network and less noise. Strokes touch few of DINOv2's patches, which
    the MLP would soon know by heart, as it would one scene of a map. So those trust DINOv2 less.
    """
    gain, decay = _between(4, 5, amount), _between(1.2, 1, amount)
    noise = _between(1.0, 0.3, amount), _between(0.1, 0.3, amount)
    on_strokes = _ON_SHAPES if is_spectral else _ON_STROKES
    if is_spectral:
        gain, decay = min(images**0.5, gain), _between(2, 1, amount)
        noise = 1.6 * noise[0], _between(0.25, 0.3, amount)

    def towards_strokes(for_masks: float, for_strokes: float) -> float:
        return _between(for_masks, for_strokes, sparseness)

    steps = _between(towards_strokes(1000, on_strokes.least_steps), 4000, amount)
    return Schedule(
        hidden=8 * round(_between(towards_strokes(48, on_strokes.hidden), 64, amount) / 8),
        epochs=0,
        least_steps=round(effort**0.5 * steps),
        rate=towards_strokes(_between(5e-3, 3e-3, amount), on_strokes.rate),
        decay=towards_strokes(decay, on_strokes.decay),
        input_dropout=0,
        hidden_dropout=0,
        balance=0.3 * is_spectral * (1 - sparseness),
        wide_gain=towards_strokes(gain, on_strokes.wide_gain),
        smoothing=towards_strokes(0.1, on_strokes.smoothing),
        noise=(
            towards_strokes(noise[0], on_strokes.noise[0]),
            towards_strokes(noise[1], on_strokes.noise[1]),
        ),
    )


def _texton_recipe(has_many: bool, long_side: int, features: str, quick: bool) -> TextonRecipe:
    full = _LIGHT_TEXTONS if quick else TextonRecipe()
    if features == "textons":  # nothing else sees the detail
        return replace(full, long_side=512)
    if not has_many:  # from few images, they add little to DINOv2
        return _LIGHT_TEXTONS
    # The larger the photos, the less an overview of them is worth.
    views, samples = (limit_budget(each, long_side) for each in (full.views, full.samples))
    return replace(full, views=views, samples=samples)


def sparseness_of(labelled_share: float) -> float:
    """Rate labels that cover this share of their image, from 0 for masks to 1 for strokes."""
    return 1 - _ramp(labelled_share, _STROKES, _MASKS)


def limit_budget(budget: int, long_side: int) -> int:
    """Cut a budget of images or samples to suit images of this size."""
    return max(int(budget / max(long_side / _USUAL_SIDE, 1) ** 2), _LEAST_AFFORDABLE)


def _ramp(value: float, low: float, high: float) -> float:
    """Rise from 0 at `low` to 1 at `high`, on a logarithmic scale."""
    return float(np.log(np.clip(value, low, high) / low) / np.log(high / low))


def _between(start: float, end: float, share: float) -> float:
    """Interpolate on a logarithmic scale."""
    return float(start * (end / start) ** share)
