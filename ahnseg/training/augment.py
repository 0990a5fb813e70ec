"""Augment a training image: mirror, turn, crop, rescale and re-expose it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ahnseg.geometry import NEAR_CUBIC
from ahnseg.image.image import Image
from ahnseg.image.normalize import Rendering
from ahnseg.image.resample import resize_bytes, resize_nearest, working_shape
from ahnseg.training.plan import Plan
from ahnseg.training.recipe import limit_budget
from ahnseg.unaries.mlp_training import draw_by_class

_TEXTON_LOG_SCALES = (0, 0, -0.28, 0.26, 0.13, -0.14, -0.4, 0.36)
_BAND_GAIN, _CONTRAST = 0.14, 0.1
# Quarter turns, by view.
_TURNS = (0, 1, 3, 2, 0, 0, 1, 3, 2, 0, 0)


@dataclass(frozen=True)
class Augmentation:
    """An altered copy of a training image, with its labels."""

    image: Image
    labels: np.ndarray
    quarter_turns: int = 0


def texton_view_count(plan: Plan) -> int:
    recipe = plan.recipe.textons
    even_share = round(limit_budget(recipe.views, plan.long_side) / len(plan.images))
    return int(np.clip(even_share, 1, recipe.views_per_image))


def texton_views(
    plan: Plan, image: np.ndarray, labels: np.ndarray, random: np.random.Generator
) -> Iterator[Augmentation]:
    """Yield the image, its mirror image, and then versions at other scales and exposures."""
    for number in range(texton_view_count(plan)):
        across = slice(None, None, -1 if number % 2 else 1)
        pixels = image[:, across]
        if number >= 2:
            pixels = _expose(pixels, random)
            scale = np.exp(_TEXTON_LOG_SCALES[number] + 0.05 * random.normal())
            side = max(image.shape[:2]) * scale
            pixels = resize_bytes(pixels, working_shape(image.shape, side))
        yield Augmentation(
            Image.of(np.ascontiguousarray(pixels)), resize_nearest(labels[:, across], pixels.shape)
        )


def pretrained_view(
    image: Image, labels: np.ndarray, number: int, crop_side: int, random: np.random.Generator
) -> Augmentation:
    """Cut a crop around a labelled pixel.

    The first is only mirrored; later ones are altered too.
    """
    window, rendering = _window(labels, crop_side, random), image.rendering
    values = image.values[window] if rendering else image.guide[window]
    if image.beside:  # which must be altered just as the slice is
        values = np.concatenate([values[:, :, None], image.beside.values[window]], axis=2)
    labels, turns = labels[window], _TURNS[number % len(_TURNS)]
    expose = partial(_brighten, rendering) if rendering else _expose
    if number % 2 == 0:
        values, labels = values[:, ::-1], labels[:, ::-1]
    else:
        values = _expose_in_quarters(values, expose, random)
    shape = labels.shape
    if number > 0:
        values, labels = np.rot90(expose(values, random), turns), np.rot90(labels, turns)
        scale = float(np.exp(random.uniform(-0.2, 0.15)))
        shape = working_shape(labels.shape, scale * max(labels.shape))
    if rendering and not rendering.is_picture:  # resizing would only mix an instrument's pixels
        shape = labels.shape
    channels = np.ascontiguousarray(values).reshape(*labels.shape, -1)
    view = Image.of(channels, rendering=rendering).resized(shape)
    if image.beside:
        values = view.values.reshape(*shape, *values.shape[2:])
        # Thick slices drift in a way that no other volume shares. Thin ones show a body's front.
        is_reversed = number % 3 != 2 and image.beside.reaches[0] > NEAR_CUBIC
        order = np.arange(values.shape[2] - 1) ^ is_reversed
        sides = replace(image.beside, values=values[:, :, 1 + order])
        view = replace(view, values=values[:, :, 0].copy(), beside=sides)
    return Augmentation(view, resize_nearest(labels, shape), turns)


def _brighten(
    rendering: Rendering, components: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Multiply all the bands by one random gain.

    A picture's contrast changes too, as by another gamma.
    """
    black, middle = rendering.black.astype(np.float32), rendering.middle.astype(np.float32)
    brighter = black + (components - black) * np.float32(np.exp(_BAND_GAIN * random.normal()))
    if not rendering.is_picture:
        return np.asarray(brighter)
    contrast = np.exp(random.normal(0, _CONTRAST, len(middle))).astype(np.float32)
    return np.asarray(middle + (brighter - middle) * contrast)


def _window(labels: np.ndarray, side: int, random: np.random.Generator) -> tuple[slice, slice]:
    """Choose a crop of up to `side` squared pixels.

    Its centre is drawn by class, so that rare classes are seen.
    """
    height, width = labels.shape
    candidates, _ = draw_by_class(labels.ravel(), 50, random)
    if not len(candidates):
        return np.s_[:side, :side]
    row, column = divmod(int(random.choice(candidates)), width)
    tall = min(height, max(side, side * side // width))
    wide = min(width, side * side // tall)
    top = int(np.clip(row - tall // 2, 0, height - tall))
    left = int(np.clip(column - wide // 2, 0, width - wide))
    return np.s_[top : top + tall, left : left + wide]


def _expose(image: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Apply another gain and gamma, with a slight tint unless the image is grey."""
    is_grey = np.array_equal(image[..., 0], image[..., 1])
    gain = np.exp(0.1 * random.normal() + random.normal(0, 0 if is_grey else 0.03, 3))
    levels = gain[:, None] * np.linspace(0, 1, 256) ** np.exp(0.15 * random.normal())
    tables = np.rint(255 * np.clip(levels, 0, 1)).astype(np.uint8)
    return np.dstack([tables[channel][image[..., channel]] for channel in range(3)])


def _expose_in_quarters(
    image: np.ndarray, expose: Callable[..., np.ndarray], random: np.random.Generator
) -> np.ndarray:
    """Expose each quarter differently.

    Brightness jumps where a mosaic's tiles meet, and must not be taken for an outline.
    """
    row, column = (round(side * random.uniform(0.3, 0.7)) for side in image.shape[:2])
    uneven = image.copy()
    for rows in (slice(None, row), slice(row, None)):
        for columns in (slice(None, column), slice(column, None)):
            uneven[rows, columns] = expose(image[rows, columns], random)
    return uneven
