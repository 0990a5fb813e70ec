"""Make a result follow the outlines of a grey image that has a dark phase and a bright one.

Strokes lie in the middle of regions, where two phases can look alike. Beside an outline, local
contrast tells them apart. It is added to the scores only if that fits the outlines much better,
because it could also pick out texture.
"""

import numpy as np
from scipy import ndimage

from ahnseg.image.feature_maps import features_at, map_covering

# Gaussians' widths in pixels: the two whose difference is the contrast, and that of an outline.
_NEAR, _FAR, _OUTLINE = 1.5, 12.0, 2.0
# In a grey image, colour varies by less than this share of what lightness does.
_MOST_COLOUR = 0.1
# Contrast counts for nothing at the first figure of each pair, and in full at the second.
_SHARE_OF_TWO_CLASSES = 0.88, 0.94
_FIRST_CORRELATION, _CORRELATION = (0.1, 0.2), (0.68, 0.74)
_GROWTH_IN_STEP, _GROWTH_IN_LENGTH = (0.98, 1.08), (4.0, 3.3)
# At this correlation the outlines are so plain that they may be of any length.
_PLAIN = 0.80, 0.86


def is_grey(lab: np.ndarray) -> bool:
    spreads = lab.std(axis=(0, 1))
    return bool(spreads[1:].max() < _MOST_COLOUR * spreads[0])


class LocalContrast:
    """How much brighter each pixel is than its surroundings, with a variance of 1.

    `lab` may be a small copy of the image of this `shape`. Results are judged on a
    lattice of its pixels, whose `rows` and `columns` are given as maps.
    """

    def __init__(
        self, lab: np.ndarray, shape: tuple[int, ...], rows: np.ndarray, columns: np.ndarray
    ) -> None:
        lightness = lab[..., 0]
        near, far, smooth = (ndimage.gaussian_filter(lightness, s) for s in (_NEAR, _FAR, _OUTLINE))
        contrast = (near - far) / (np.std(near - far) + 1e-3)
        self._map = map_covering(np.dstack([contrast, smooth]), shape)
        sampled = features_at([self._map], rows.ravel(), columns.ravel())
        self._on_lattice, self._shape = sampled[:, :1], rows.shape
        self._blur = max(_OUTLINE * self._shape[0] / len(lightness), 0.5)
        self._gradient = _gradient(sampled[:, 1].reshape(self._shape))

    def at(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the contrast as (pixels, 1)."""
        return features_at([self._map], rows, columns)[:, :1]

    def fit_gains(self, scores: np.ndarray) -> np.ndarray:
        """Find how much contrast to add to each class's score.

        The `scores` are the lattice's, as (pixels, classes), with a mean margin of 1.
        """
        best = scores.argmax(axis=1)
        is_bright = np.array([self._judge(best == n)[0] > 0 for n in range(scores.shape[1])])
        gains = is_bright - np.float32(0.5)
        lean, step, length = self._judge(is_bright[best])
        followed = is_bright[(scores + self._on_lattice * gains).argmax(axis=1)]
        correlation, new_step, new_length = self._judge(followed)
        if step <= 0:
            return 0 * gains
        trust = min(
            _ramp(np.sort(np.bincount(best))[-2:].sum() / len(best), *_SHARE_OF_TWO_CLASSES),
            _ramp(lean, *_FIRST_CORRELATION),
            _ramp(correlation, *_CORRELATION),
            _ramp(new_step / step, *_GROWTH_IN_STEP),
            max(_ramp(new_length / length, *_GROWTH_IN_LENGTH), _ramp(correlation, *_PLAIN)),
        )
        return np.asarray(trust * gains, np.float32)

    def _judge(self, region: np.ndarray) -> tuple[float, float, float]:
        """Compare a region's outline with the image's gradient.

        Returns their correlation, the mean rise in lightness into the region, and the length.
        """
        inside = region.reshape(self._shape).astype(np.float32)
        normals = _gradient(ndimage.gaussian_filter(inside, self._blur))
        rise, length = float(np.vdot(normals, self._gradient)), float(np.hypot(*normals).sum())
        norms = float(np.linalg.norm(normals) * np.linalg.norm(self._gradient))
        return rise / (norms + 1e-9), rise / (length + 1e-9), length


def _gradient(values: np.ndarray) -> np.ndarray:
    return np.array([ndimage.correlate1d(values, [-1, 0, 1], axis) for axis in (0, 1)])


def _ramp(value: float, none: float, full: float) -> float:
    return min(max((value - none) / (full - none), 0), 1)
