"""The filter bank: responses at an image's own resolution, and across a volume's slices.

Wide filters are computed on halved copies, so the whole bank costs little more than its first two.

Distances are in pixels, by the true spacing. A wider reach is seen on a smaller copy, so that the
filters are about as wide as they are deep.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil, log2

import numpy as np

from ahnseg.geometry import NEAR_CUBIC
from ahnseg.image.feature_maps import FeatureMap
from ahnseg.image.image import Image, NeighbourSlices
from ahnseg.image.normalize import Rendering
from ahnseg.runtime.compiled import inlined, vector_kernel

# The widths of the Gaussians on each copy. In the image's pixels: 0.7, 1.4, 2.6, 5, 10 and 21.
_SIGMAS = ((0.7, 1.4), (1.3,), (1.3,), (1.3,), (1.3,))
_BACKGROUND_SIGMA = 2.0
_RESPONSES = 11
# `filter_maps` gives the background, the contrast with it, and each scale. Trees read the finest.
_FILTER_MAPS, _SHARP_SCALES = 2 + sum(map(len, _SIGMAS)), 4
# Their places among a scale's responses.
CONTRAST, TINT, EDGES, RIDGES = (0,), (1, 2), (3, 4), (5, 6)
# For the components of bands, which are also read as they are. In pixels: 1.2, 3.5 and 10.
_BAND_SIGMAS = ((1.2,), (1.7,), (), (1.2,))
_TEXTURED, _TEXTURE_SIGMA = 6, 1.0
# The gain of the less trusted kind of feature, and the powers by which a gain falls with a
# feature's cell, and with a component's number beyond the leading ones.
_LESSER_GAIN, _BY_CELL, _BY_NUMBER, _LEADING = 0.4, 0.8, 0.7, 3
_LONGEST_REACH, _SIGMA, _LEVELS = 11, 1.3, 5
_LAB_A_DEVIATION, _LEAST_PROBABILITY = 17, 0.01


def filter_responses(image: Image) -> list[FeatureMap]:
    """Compute the filter responses, which are all the features that need no backbone."""
    maps, rendering = filter_maps(image.lab), image.rendering
    if not rendering:
        return maps
    ranks = rendering.ranks(components := np.asarray(image.values))
    if rendering.is_picture:  # whose filters have seen its values already
        return maps + band_maps(ranks, _BAND_SIGMAS[:1])
    compressed = np.arcsinh(components)
    return [
        *maps,
        _texture_map(compressed),
        *band_maps(np.dstack([compressed, ranks])),
    ]


def _texture_map(components: np.ndarray) -> FeatureMap:
    """Compute the logarithm of each leading component's local deviation, on a halved copy."""
    leading = components[..., :_TEXTURED]
    mean, square = (blur(halve(each), _TEXTURE_SIGMA) for each in (leading, leading * leading))
    return FeatureMap(np.log(np.maximum(square - mean * mean, 0) + np.float32(1e-3)) / 2, 2, 2)


def response_gains(rendering: Rendering) -> np.ndarray:
    """Weigh each feature of `filter_responses`, for an image that is not grey or RGB.

    Where values tell the classes apart, wide filters get little trust: one scene shows few of their
    values, which would be learned by heart.
    """
    components = len(rendering.black)
    maps = filter_responses(Image.of(np.zeros((1, 1, components), np.float32), rendering=rendering))
    by_number = np.maximum(np.arange(1, components + 1) / _LEADING, 1) ** -_BY_NUMBER
    of_bands = np.append(by_number, np.ones(maps[-1].values.shape[2] - components))
    count = 1 + sum(map(len, _BAND_SIGMAS))
    *filters, texture = maps[:-count]

    def by_cell(each: FeatureMap) -> np.ndarray:
        return np.full(each.values.shape[2], each.cell_height**-_BY_CELL)

    bands = np.concatenate([of_bands * by_cell(each) for each in maps[-count:]])
    of_filters = np.concatenate([by_cell(each) for each in filters])
    return np.concatenate([_LESSER_GAIN * of_filters, by_cell(texture), bands])


def sharp_maps(image: Image, responses: list[FeatureMap]) -> list[FeatureMap]:
    """List the features that trees read: the colours themselves, and the finer `responses`.

    A tree tests one feature at a time, so it gains nothing by a contrast or by a direction.
    """
    _, _, *by_scale = responses[:_FILTER_MAPS]
    shapes = [
        replace(each, values=each.values.take(EDGES + RIDGES, axis=2))
        for each in by_scale[:_SHARP_SCALES]
    ]
    others = [each for each in responses[_FILTER_MAPS:] if each.cell_height == 1]
    return [*band_maps(image.lab, _SIGMAS[:2]), *shapes, *others]


def band_maps(
    features: np.ndarray, by_level: Sequence[Sequence[float]] = _BAND_SIGMAS
) -> list[FeatureMap]:
    """List the features as they are, and blurred by these widths on ever smaller copies."""
    maps = [FeatureMap(features, 1, 1)]
    for level, sigmas in enumerate(by_level):
        features = halve(features) if level else features
        maps += [FeatureMap(blur(features, sigma), 2**level, 2**level) for sigma in sigmas]
    return maps


def filter_maps(lab: np.ndarray) -> list[FeatureMap]:
    """Compute the background colour, and the `responses` against it at every scale."""
    copies = build_pyramid(with_squares(lab), len(_SIGMAS))
    widest = 2 ** (len(copies) - 1)
    background = FeatureMap(blur(copies[-1], _BACKGROUND_SIGMA)[..., :3].copy(), widest, widest)
    maps = [background]
    for level, (copy, sigmas) in enumerate(zip(copies, _SIGMAS, strict=True)):
        step = 2**level
        around = background.shrunk(step).resized(copy.shape)
        if level == 0:
            maps.append(FeatureMap(lab - around, 1, 1))
        maps += [FeatureMap(responses(copy, around, sigma), step, step) for sigma in sigmas]
    return maps


def with_squares(lab: np.ndarray) -> np.ndarray:
    """Add squared lightness to Lab.

    The fourth channel gives the local variance. Centring keeps float32 precise enough for it.
    """
    return np.dstack([lab, (lab[..., 0] - 50) ** 2])


def responses(copy: np.ndarray, around: np.ndarray, sigma: float) -> np.ndarray:
    """Filter a `copy` that is `with_squares`: its contrast with `around`, edges and ridges."""
    found = np.empty((*copy.shape[:2], _RESPONSES), np.float32)
    _respond(blur(copy, sigma), around, np.float32(sigma), found)
    return found


def build_pyramid(image: np.ndarray, count: int) -> list[np.ndarray]:
    """Build a pyramid of so many copies, from the image itself on, by halving."""
    copies = [image]
    while len(copies) < count:
        copies.append(halve(copies[-1]))
    return copies


def halve(image: np.ndarray) -> np.ndarray:
    height, width = image.shape[:2]
    even = np.pad(image, ((0, height % 2), (0, width % 2), (0, 0)), mode="edge")
    rows = even[::2] + even[1::2]
    return (rows[:, ::2] + rows[:, 1::2]) / 4


def blur(image: np.ndarray, sigma: float) -> np.ndarray:
    """Apply a Gaussian filter, in float32.

    SciPy's works in doubles, and is several times slower.
    """
    radius = round(3 * sigma)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return convolve(image, (taps / taps.sum()).astype(np.float32))


def convolve(image: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """Filter a (height, width, channels) image down and across. Its edges repeat."""
    height, width, depth = image.shape
    out = np.zeros((height, width * depth), np.float32)
    padded = np.empty((width + len(taps) - 1) * depth, np.float32)
    _convolve(np.ascontiguousarray(image, np.float32).reshape(out.shape), taps, depth, padded, out)
    return out.reshape(image.shape)


@vector_kernel
def _convolve(
    rows: np.ndarray, taps: np.ndarray, depth: int, padded: np.ndarray, out: np.ndarray
) -> None:
    (height, length), radius = rows.shape, len(taps) // 2
    middle = padded[radius * depth :]
    for y in range(height):
        for index in range(length):
            middle[index] = 0
        for tap in range(len(taps)):
            row, weight = rows[min(max(y + tap - radius, 0), height - 1)], taps[tap]
            for index in range(length):
                middle[index] += weight * row[index]
        for index in range(radius * depth):
            padded[index] = middle[index % depth]
            middle[length + index] = middle[length - depth + index % depth]
        total = out[y]
        for tap in range(len(taps)):
            row, weight = padded[tap * depth :], taps[tap]
            for index in range(length):
                total[index] += weight * row[index]


@inlined
def _compress(value: float) -> float:
    """Apply roughly a signed square root, so that strong edges do not drown faint ones."""
    return value / np.sqrt(abs(value) + np.float32(0.25))


@vector_kernel
def _respond(smooth: np.ndarray, around: np.ndarray, sigma: np.float32, out: np.ndarray) -> None:
    """Fill `out` from blurred Lab and squared lightness. Derivatives are scaled by `sigma`."""
    height, width = smooth.shape[:2]
    half, area = np.float32(0.5), sigma * sigma
    for y in range(height):
        above, here, below = smooth[max(y - 1, 0)], smooth[y], smooth[min(y + 1, height - 1)]
        for x in range(width):
            left, right, light = max(x - 1, 0), min(x + 1, width - 1), here[x, 0]
            dy = (below[x, 0] - above[x, 0]) * sigma * half
            dx = (here[right, 0] - here[left, 0]) * sigma * half
            dyy = (below[x, 0] + above[x, 0] - light - light) * area
            dxx = (here[right, 0] + here[left, 0] - light - light) * area
            corners = below[right, 0] + above[left, 0] - below[left, 0] - above[right, 0]
            dxy = corners * area * half * half
            # The Hessian's eigenvalues are mean ± spread.
            mean, unequal = (dyy + dxx) * half, (dyy - dxx) * half
            spread = np.sqrt(unequal * unequal + dxy * dxy)
            centred = light - np.float32(50)
            variance = max(here[x, 3] - centred * centred, np.float32(0))
            for channel in range(3):
                out[y, x, channel] = here[x, channel] - around[y, x, channel]
            out[y, x, 3], out[y, x, 4] = np.sqrt(dy * dy + dx * dx), np.sqrt(variance)
            out[y, x, 5], out[y, x, 6] = mean + spread, mean - spread
            out[y, x, 7], out[y, x, 8], out[y, x, 9], out[y, x, 10] = dy, dx, unequal, dxy
        row = out[y].reshape(-1)
        for index in range(len(row)):
            row[index] = _compress(row[index])


def reaches_for(thickness: float) -> np.ndarray:
    """List the distances at which other slices are read, each twice as far as the last."""
    reaches = max(thickness, 1) * 2.0 ** np.arange(4)
    return reaches[: max(np.count_nonzero(reaches <= _LONGEST_REACH), 2)]


def slices_reached(reaches: np.ndarray, thickness: float) -> int:
    """Count the slices that are read on each side."""
    return ceil(_distances(reaches[-1] / thickness)[-1] - 1e-3)


def neighbour_slices(
    values: np.ndarray, number: int, thickness: float, reaches: np.ndarray
) -> NeighbourSlices:
    """Average the slices beside one, from (slices, height, width, channels). End slices repeat."""
    most = slices_reached(reaches, thickness)
    near = np.arange(max(number - most, 0), min(number + most + 1, len(values)))
    weights = []
    for reach in reaches:
        for sign in (-1, 1):
            places = np.clip(number + sign * _distances(reach / thickness), near[0], near[-1])
            weights.append(np.maximum(1 - np.abs(places[:, None] - near), 0).mean(axis=0))
    sides = np.tensordot(np.array(weights, np.float32), values[near[0] : near[-1] + 1], 1)
    return NeighbourSlices(np.moveaxis(sides, 0, 2), reaches)


def _distances(reach: float) -> np.ndarray:
    """List the distances in slices that one side averages, so that no slice is left out."""
    spread = max(reach - 1, 0) / 3
    return np.linspace(reach - spread, reach + spread, 9)


def _levels(reaches: np.ndarray, number: int, cell: int = 1) -> range:
    """Choose how often a side is halved.

    Nothing nearer than a thick slice shows the finer shapes.
    """
    own = int(np.clip(round(log2(reaches[number] / cell)) - 1, 0, _LEVELS - 2))
    return range(own if number else min(own, 1), own + 1 + (reaches[number] > _LONGEST_REACH / 2))


def maps_across(image: Image) -> list[FeatureMap]:
    """Compute how each side differs from the slice itself, and what shapes it has."""
    assert image.beside
    reaches, maps = image.beside.reaches, []
    own = build_pyramid(_like_lab(np.asarray(image.values)), _LEVELS)
    around = [blur(copy, _SIGMA) for copy in own]
    for side, values in enumerate(np.moveaxis(image.beside.values, 2, 0)):
        levels = _levels(reaches, side // 2)
        copies = build_pyramid(with_squares(_like_lab(values)), levels.stop)
        sigma = min(0.7 * reaches[side // 2], _SIGMA)
        for level in levels:
            found = responses(copies[level], around[level], sigma)
            maps.append(FeatureMap(found, 2**level, 2**level))
    return maps


def _like_lab(components: np.ndarray) -> np.ndarray:
    lab, leading = np.zeros((*components.shape[:2], 3), np.float32), components[..., :3]
    lab[..., : leading.shape[2]] = _LAB_A_DEVIATION * np.clip(leading, -6, 6)
    lab[..., 0] += 50
    return lab


def context_pyramid(probabilities: np.ndarray, cell: int) -> list[FeatureMap]:
    """Compute auto-context features: probabilities by `cell`, blurred on ever smaller copies."""
    copies = build_pyramid(probabilities, _LEVELS)
    return [FeatureMap(_logarithm(copy), cell << n, cell << n) for n, copy in enumerate(copies)]


def context_maps(
    probabilities: np.ndarray, number: int, thickness: float, reaches: np.ndarray, cell: int
) -> list[FeatureMap]:
    """Compute one slice's auto-context features, from a volume's probabilities by `cell`.

    Thick slices are seldom of a body with a front and a back, so their directions are left out.
    """
    maps, has_directions = [], reaches[0] <= NEAR_CUBIC
    for level, around in enumerate(context_pyramid(probabilities[number], cell)):
        logs = around.values
        if has_directions:
            padded = np.pad(logs, ((1, 1), (1, 1), (0, 0)), mode="edge")
            slopes = padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]
            logs = np.dstack([logs, *slopes])
        maps.append(FeatureMap(logs, cell << level, cell << level))
    sides = np.moveaxis(neighbour_slices(probabilities, number, thickness, reaches).values, 2, 0)
    if not has_directions:
        before, after = sides[::2].copy(), sides[1::2].copy()
        sides[::2], sides[1::2] = np.minimum(before, after), np.maximum(before, after)
    for side, values in enumerate(sides):
        levels = _levels(reaches, side // 2, cell)
        copies = build_pyramid(values, levels.stop)
        maps += [FeatureMap(_logarithm(copies[n]), cell << n, cell << n) for n in levels]
    return maps


def _logarithm(probabilities: np.ndarray) -> np.ndarray:
    return np.log(blur(probabilities, _SIGMA) + np.float32(_LEAST_PROBABILITY))
