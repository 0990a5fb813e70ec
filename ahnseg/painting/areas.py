"""Traits that are averaged over the area around a pixel, as far as the image's edges.

They are the same from the middle of an object to its outline, so a stroke fills it and stops there.
"""

from math import ceil

import numpy as np
from scipy import linalg

from ahnseg.imaging.edge_aware import smooth_within_edges
from ahnseg.imaging.feature_maps import enlarged
from ahnseg.imaging.image import Image
from ahnseg.unaries.filter_bank import CONTRAST, EDGES, RIDGES, blurred, halved
from ahnseg.unaries.strokes.describing import Appearance
from ahnseg.unaries.strokes.walking import step_weights

_MEANINGS, _WALK_MODES = 24, 16
# How many traits each group has, in their order.
AREA_GROUPS = {
    "meaning": _MEANINGS,
    "walk": _WALK_MODES,
    "area lightness": 1,
    "area colour": 2,
    "area contrast": 4,
    "area edges": 4,
    "area ridges": 8,
}
# An area's width as a share of the image's side, and how hard an edge is to cross.
_REACH, _BARRIER, _GUIDE_SIGMA = 1 / 12, 6.0, 0.5
# It keeps a part that no walk ever leaves from outweighing all else.
_LEAST_DECAY = 0.02


def area_traits(image: Image, appearance: Appearance) -> np.ndarray:
    """(rows, columns, traits), for each square of four pixels."""
    shape = tuple(ceil(side / 2) for side in image.shape)
    by_patch = np.dstack([_leading_meanings(appearance.patches), _walk_modes(appearance.patches)])
    lab = halved(image.lab)
    # The four finest scales of the filter bank follow its two maps of colour.
    scales = [each.shrunk(2).resized(shape) for each in appearance.pixels.detail[2:6]]
    parts = [enlarged(by_patch, shape), lab]
    parts += [each[..., CONTRAST] for each in scales]
    parts += [each[..., EDGES] for each in scales[:2]]
    parts += [each[..., RIDGES] for each in scales]
    traits = np.ascontiguousarray(np.concatenate(parts, axis=2, dtype=np.float32))
    sigma = _REACH * (shape[0] * shape[1]) ** 0.5
    smooth_within_edges(traits, blurred(lab, _GUIDE_SIGMA), sigma, _BARRIER)
    return traits


def _leading_meanings(patches: np.ndarray) -> np.ndarray:
    """The patches' principal components."""
    vectors = patches.reshape(-1, patches.shape[2])
    centred = vectors - vectors.mean(axis=0)
    values, modes = _leading_modes(centred @ centred.T, _MEANINGS)
    return (modes * np.sqrt(np.maximum(values, 0))).reshape(*patches.shape[:2], -1)


def _walk_modes(patches: np.ndarray) -> np.ndarray:
    """A diffusion map: patches are close in it if a random walk soon gets from one to the other."""
    weights = step_weights(patches)
    roots = np.sqrt(weights.sum(axis=1, keepdims=True) + 1e-30)
    values, modes = _leading_modes((weights / roots / roots.T).astype(np.float32), _WALK_MODES + 1)
    modes = modes / roots / np.sqrt(1 - values + _LEAST_DECAY)
    return np.asarray(modes[:, :-1].reshape(*patches.shape[:2], -1))  # the last one is constant


def _leading_modes(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and their vectors, largest last. A tiny image's are made up with zeros."""
    size = len(matrix)
    values, modes = linalg.eigh(matrix, subset_by_index=[max(size - count, 0), size - 1])
    missing = count - len(values)
    return np.pad(values, (missing, 0)), np.pad(modes, ((0, 0), (missing, 0)))
