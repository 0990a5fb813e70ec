"""Compute the features of any of an image's pixels, at its own resolution, however large it is.

They are the same from the middle of an object to its outline, so a stroke fills it and stops there.

Fine filters are computed when they are asked for. All the others come from a small copy.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy import linalg

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.image.edge_aware import smooth_within_edges
from ahnseg.image.feature_maps import FeatureMap, enlarge, features_at, map_covering
from ahnseg.image.image import Image
from ahnseg.image.resample import shape_within
from ahnseg.paint.two_tones import LocalContrast, is_grey
from ahnseg.unaries.filters import (
    CONTRAST,
    EDGES,
    RIDGES,
    TINT,
    blur,
    halve,
    responses,
    with_squares,
)
from ahnseg.unaries.random_walk import step_weights
from ahnseg.unaries.scribble_classifier import Appearance, describe

_EMBEDDING_COMPONENTS, _WALK_MODES = 24, 16
# How many descriptors each group has, in their order.
AREA_GROUPS = {
    "embeddings": _EMBEDDING_COMPONENTS,
    "walk": _WALK_MODES,
    "area lightness": 1,
    "area colour": 2,
    "area contrast": 4,
    "area edges": 4,
    "area ridges": 8,
}
# An area's width as a share of the image's side, and how hard an edge is to cross.
_AREA_REACH, _BARRIER, _GUIDE_SIGMA = 1 / 12, 6.0, 0.5
# It keeps a part that no walk ever leaves from outweighing all else.
_LEAST_DECAY = 0.02
SAMPLED_PIXELS = 3000
_SMALL_PIXELS = 400_000
_COLOUR_SIGMA, _FINE_SIGMAS = 1.0, (0.7, 1.4)
# The fine filters read this far from a pixel.
_REACH = 5
_MOST_PIXELS_FILTERED = 500_000
# Columns of `filters`. Each scale has the eleven responses of the filter bank.
_FINE, _MIDDLE, _WIDE = (3, 14), (28, 39), (50, 61)


def area_descriptors(image: Image, appearance: Appearance) -> np.ndarray:
    """Average features within the image's edges, as a map of half its size."""
    shape = tuple(ceil(side / 2) for side in image.shape)
    by_patch = np.dstack([_leading_embeddings(appearance.patches), _walk_modes(appearance.patches)])
    lab = halve(image.lab)
    # The four finest scales of the filter bank follow its two maps of colour.
    scales = [each.shrunk(2).resized(shape) for each in appearance.pixels.responses[2:6]]
    parts = [enlarge(by_patch, shape), lab]
    parts += [each[..., CONTRAST] for each in scales]
    parts += [each[..., EDGES] for each in scales[:2]]
    parts += [each[..., RIDGES] for each in scales]
    descriptors = np.ascontiguousarray(np.concatenate(parts, axis=2, dtype=np.float32))
    sigma = _AREA_REACH * (shape[0] * shape[1]) ** 0.5
    smooth_within_edges(descriptors, blur(lab, _GUIDE_SIGMA), sigma, _BARRIER)
    return descriptors


def _leading_embeddings(patches: np.ndarray) -> np.ndarray:
    """Compute the principal components of the patch embeddings."""
    vectors = patches.reshape(-1, patches.shape[2])
    centred = vectors - vectors.mean(axis=0)
    values, modes = _leading_modes(centred @ centred.T, _EMBEDDING_COMPONENTS)
    return (modes * np.sqrt(np.maximum(values, 0))).reshape(*patches.shape[:2], -1)


def _walk_modes(patches: np.ndarray) -> np.ndarray:
    """Compute a diffusion map, in which patches are close if a random walk soon joins them."""
    weights = step_weights(patches)
    roots = np.sqrt(weights.sum(axis=1, keepdims=True) + 1e-30)
    values, modes = _leading_modes((weights / roots / roots.T).astype(np.float32), _WALK_MODES + 1)
    modes = modes / roots / np.sqrt(1 - values + _LEAST_DECAY)
    return np.asarray(modes[:, :-1].reshape(*patches.shape[:2], -1))  # the last one is constant


def _leading_modes(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest eigenvalues and their vectors, largest last.

    A tiny image's are made up with zeros.
    """
    size = len(matrix)
    values, modes = linalg.eigh(matrix, subset_by_index=[max(size - count, 0), size - 1])
    missing = count - len(values)
    return np.pad(values, (missing, 0)), np.pad(modes, ((0, 0), (missing, 0)))


def _columns(scales: tuple[int, ...], kinds: tuple[int, ...]) -> list[int]:
    return [first + kind for first in scales for kind in kinds]


_FILTER_GROUPS = {
    "lightness": [0],
    "colour": [1, 2],
    "fine contrast": _columns(_FINE, CONTRAST),
    "fine tint": _columns(_FINE, TINT),
    "fine edges": _columns(_FINE, EDGES),
    "fine ridges": _columns(_FINE, RIDGES),
    "middle contrast": _columns(_MIDDLE, CONTRAST),
    "middle tint": _columns(_MIDDLE, TINT),
    "middle edges": _columns(_MIDDLE, EDGES),
    "middle ridges": _columns(_MIDDLE, RIDGES),
    "wide contrast": _columns(_WIDE, CONTRAST + TINT),
    "wide edges": _columns(_WIDE, EDGES),
}
GROUPS = (*_FILTER_GROUPS, *AREA_GROUPS, "place")
# A variance that is added to each group's, so that the colour of a grey image is not blown up.
_FLOORS = dict.fromkeys(("lightness", "colour", "area lightness", "area colour"), 1.0)
_FLOORS |= dict.fromkeys(("embeddings", "walk"), 1e-9)
_USUAL_FLOOR = 0.05


@dataclass(frozen=True)
class Pixels:
    """Some pixels with their features.

    Strokes are spread by the `descriptors`: (pixels, descriptors), each group with a variance of 1.
    """

    rows: np.ndarray
    columns: np.ndarray
    filters: np.ndarray
    descriptors: np.ndarray


class Features:
    """Computes an image's features at any pixels.

    `groups` names the group of each descriptor. `sample` has the descriptors of pixels from all
    over. `rows` and `columns` are maps of the preview's lattice.
    """

    def __init__(
        self, image: Image, dinov2: Dinov2 | None, rows: np.ndarray, columns: np.ndarray
    ) -> None:
        self._image, self._values, self.shape = image, np.asarray(image.values), image.shape
        small = image.resized(shape_within(self.shape, _SMALL_PIXELS))
        appearance = describe(small, dinov2)
        down, across = np.divide(self.shape, small.shape)
        self._context = [
            FeatureMap(each.values, each.cell_height * down, each.cell_width * across)
            for each in appearance.pixels.responses
            if each.cell_height > 1
        ]
        self.embeddings = map_covering(appearance.pixels.embeddings.values, self.shape)
        self._by_area = FeatureMap(area_descriptors(small, appearance), 2 * down, 2 * across)
        lab = small.lab
        self.contrast = LocalContrast(lab, self.shape, rows, columns) if is_grey(lab) else None
        self._bands = self._values.shape[2] if image.rendering else 0
        widths = {name: len(group) for name, group in _FILTER_GROUPS.items()}
        widths |= {"bands": self._bands, **AREA_GROUPS, "place": 2}
        self.groups = np.repeat(list(widths), list(widths.values()))
        lattice = rows.ravel(), columns.ravel()
        filters = self._filters(*lattice)
        descriptors = self._raw_descriptors(*lattice, filters)
        has_data = None if image.valid is None else image.valid[lattice]
        usual = descriptors[has_data] if has_data is not None and has_data.any() else descriptors
        self._mean, self._gain = usual.mean(axis=0), self._gains(usual.var(axis=0))
        self.lattice = Pixels(*lattice, filters, (descriptors - self._mean) * self._gain)
        drawn = np.random.default_rng(0).integers(len(usual), size=SAMPLED_PIXELS)
        self.sample = (usual[drawn] - self._mean) * self._gain

    def of(self, rows: np.ndarray, columns: np.ndarray) -> Pixels:
        rows, columns = rows.astype(np.int32), columns.astype(np.int32)
        filters = self._filters(rows, columns)
        descriptors = self._raw_descriptors(rows, columns, filters)
        descriptors -= self._mean
        descriptors *= self._gain
        return Pixels(rows, columns, filters, descriptors)

    def colours(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the pixels' lightly smoothed Lab."""
        return self._filters(rows.astype(np.int32), columns.astype(np.int32))[:, :3]

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """Return a classifier's input for row-major pixel numbers.

        It means the same in every image.
        """
        rows, columns = (each.astype(np.int32) for each in np.divmod(pixels, self.shape[1]))
        return np.hstack(
            [features_at([self.embeddings], rows, columns), self._filters(rows, columns)]
        )

    def _gains(self, variances: np.ndarray) -> np.ndarray:
        gains = np.ones(len(variances), np.float32)
        for name in set(self.groups.tolist()) - {"place"}:
            own = self.groups == name
            gains[own] = (variances[own].sum() + _FLOORS.get(name, _USUAL_FLOOR)) ** -0.5
        # As in a square of the same area, so that a strip is not taken for a short one.
        gains[self.groups == "place"] = (6 / (self.shape[0] * self.shape[1])) ** 0.5
        return gains

    def _raw_descriptors(
        self, rows: np.ndarray, columns: np.ndarray, filters: np.ndarray
    ) -> np.ndarray:
        width = filters.shape[1]
        chosen = np.concatenate([*_FILTER_GROUPS.values(), range(width - self._bands, width)])
        descriptors = np.zeros((len(rows), len(self.groups)), np.float32)
        descriptors[:, : len(chosen)] = filters.take(chosen.astype(int), axis=1)
        self._by_area.add_to(descriptors, rows, columns, first=len(chosen))
        descriptors[:, -2], descriptors[:, -1] = rows, columns
        return descriptors

    def _filters(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return Lab, the fine responses, the background, the wider responses, and any bands."""
        context = features_at(self._context, rows, columns)
        fine = self._fine(rows, columns, background=context[:, :3])
        of_bands = fine.shape[1] - self._bands
        return np.hstack([fine[:, :of_bands], context, fine[:, of_bands:]])

    def _fine(self, rows: np.ndarray, columns: np.ndarray, background: np.ndarray) -> np.ndarray:
        """Compute the fine filter responses: on the pixels' box, or on a patch around each."""
        if not len(rows):
            return self._fine(np.zeros(1, int), np.zeros(1, int), np.zeros((1, 3)))[:0]
        top, left = max(rows.min() - _REACH, 0), max(columns.min() - _REACH, 0)
        box = self._values[top : rows.max() + _REACH + 1, left : columns.max() + _REACH + 1]
        offsets = np.arange(-_REACH, _REACH + 1)
        in_box, in_patches = box.shape[0] * box.shape[1], len(rows) * len(offsets) ** 2
        if min(in_box, in_patches) > _MOST_PIXELS_FILTERED:
            halves = np.array_split(np.arange(len(rows)), 2)
            return np.vstack([self._fine(rows[n], columns[n], background[n]) for n in halves])
        if in_box <= in_patches:
            return self._filtered(box, rows - top, columns - left, background)
        ys = np.clip(rows[:, None, None] + offsets[:, None], 0, self.shape[0] - 1)
        xs = np.clip(columns[:, None, None] + offsets, 0, self.shape[1] - 1)
        patches = self._values[ys, xs].reshape(-1, len(offsets), self._values.shape[2])
        centres = np.arange(len(rows)) * len(offsets) + _REACH
        return self._filtered(patches, centres, np.full(len(rows), _REACH), background)

    def _filtered(
        self, values: np.ndarray, rows: np.ndarray, columns: np.ndarray, background: np.ndarray
    ) -> np.ndarray:
        lab = Image.of(values, rendering=self._image.rendering).lab
        around, squared = np.zeros_like(lab), with_squares(lab)
        around[rows, columns] = background
        maps = [blur(lab, _COLOUR_SIGMA)]
        maps += [responses(squared, around, sigma) for sigma in _FINE_SIGMAS]
        maps += [blur(np.arcsinh(values), _COLOUR_SIGMA)] if self._bands else []
        exact = [FeatureMap(each, 1, 1) for each in maps]
        return features_at(exact, rows.astype(np.int32), columns.astype(np.int32))
