"""The filters that reach across a volume's slices: on its values, and on class probabilities.

Distances are in pixels, by the true spacing. A wider reach is seen on a smaller copy, so that the
filters are about as wide as they are deep.
"""

from math import ceil, log2

import numpy as np

from ahnseg.grid import NEAR_CUBIC
from ahnseg.imaging.feature_maps import FeatureMap
from ahnseg.imaging.image import Beside, Image
from ahnseg.unaries.filter_bank import blurred, halvings, responses, with_squares

_LONGEST_REACH, _SIGMA, _LEVELS = 11, 1.3, 5
_LAB_A_DEVIATION, _LEAST_PROBABILITY = 17, 0.01


def reaches_for(thickness: float) -> np.ndarray:
    """From the next slice on, each twice as far as the last."""
    reaches = max(thickness, 1) * 2.0 ** np.arange(4)
    return reaches[: max(np.count_nonzero(reaches <= _LONGEST_REACH), 2)]


def slices_reached(reaches: np.ndarray, thickness: float) -> int:
    """On each side."""
    return ceil(_distances(reaches[-1] / thickness)[-1] - 1e-3)


def beside(values: np.ndarray, number: int, thickness: float, reaches: np.ndarray) -> Beside:
    """For one of a volume's (slices, height, width, channels) values. Its end slices repeat."""
    most = slices_reached(reaches, thickness)
    near = np.arange(max(number - most, 0), min(number + most + 1, len(values)))
    weights = []
    for reach in reaches:
        for sign in (-1, 1):
            places = np.clip(number + sign * _distances(reach / thickness), near[0], near[-1])
            weights.append(np.maximum(1 - np.abs(places[:, None] - near), 0).mean(axis=0))
    sides = np.tensordot(np.array(weights, np.float32), values[near[0] : near[-1] + 1], 1)
    return Beside(np.moveaxis(sides, 0, 2), reaches)


def _distances(reach: float) -> np.ndarray:
    """In slices. A side is the mean over these, so that the reaches leave no slice out."""
    spread = max(reach - 1, 0) / 3
    return np.linspace(reach - spread, reach + spread, 9)


def _levels(reaches: np.ndarray, number: int, cell: int = 1) -> range:
    """How often a side is halved. Nothing nearer than a thick slice shows the finer shapes."""
    own = int(np.clip(round(log2(reaches[number] / cell)) - 1, 0, _LEVELS - 2))
    return range(own if number else min(own, 1), own + 1 + (reaches[number] > _LONGEST_REACH / 2))


def maps_across(image: Image) -> list[FeatureMap]:
    """How each side differs from the slice itself, and what shapes it has."""
    assert image.beside
    reaches, maps = image.beside.reaches, []
    own = halvings(_like_lab(np.asarray(image.values)), _LEVELS)
    around = [blurred(copy, _SIGMA) for copy in own]
    for side, values in enumerate(np.moveaxis(image.beside.values, 2, 0)):
        levels = _levels(reaches, side // 2)
        copies = halvings(with_squares(_like_lab(values)), levels.stop)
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


def context_maps(
    probabilities: np.ndarray, number: int, thickness: float, reaches: np.ndarray, cell: int
) -> list[FeatureMap]:
    """What was found around each pixel of one slice, from a volume's probabilities by `cell`.

    Thick slices are seldom of a body with a front and a back, so their directions are left out.
    """
    maps, has_directions = [], reaches[0] <= NEAR_CUBIC
    for level, copy in enumerate(halvings(probabilities[number], _LEVELS)):
        logs = _logarithm(copy)
        if has_directions:
            padded = np.pad(logs, ((1, 1), (1, 1), (0, 0)), mode="edge")
            slopes = padded[2:, 1:-1] - padded[:-2, 1:-1], padded[1:-1, 2:] - padded[1:-1, :-2]
            logs = np.dstack([logs, *slopes])
        maps.append(FeatureMap(logs, cell << level, cell << level))
    sides = np.moveaxis(beside(probabilities, number, thickness, reaches).values, 2, 0)
    if not has_directions:
        before, after = sides[::2].copy(), sides[1::2].copy()
        sides[::2], sides[1::2] = np.minimum(before, after), np.maximum(before, after)
    for side, values in enumerate(sides):
        levels = _levels(reaches, side // 2, cell)
        copies = halvings(values, levels.stop)
        maps += [FeatureMap(_logarithm(copies[n]), cell << n, cell << n) for n in levels]
    return maps


def _logarithm(probabilities: np.ndarray) -> np.ndarray:
    return np.log(blurred(probabilities, _SIGMA) + np.float32(_LEAST_PROBABILITY))
