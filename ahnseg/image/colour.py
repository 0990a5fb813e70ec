"""Convert RGB to Lab, and find the strength of edges in it."""

import numpy as np
from scipy import ndimage

from ahnseg.io.lazy import row_blocks

# A table and float32 make this several times faster than scikit-image's general routine.
_LEVELS = np.arange(256) / 255
_LINEAR = np.where(_LEVELS > 0.04045, ((_LEVELS + 0.055) / 1.055) ** 2.4, _LEVELS / 12.92)
_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
) / np.array([[0.95047], [1.0], [1.08883]])


def to_lab(rgb: np.ndarray) -> np.ndarray:
    """Convert (..., 3) uint8 sRGB to float32 Lab under D65."""
    if rgb.size > _LEVELS.size * 3 and all(
        np.array_equal(rgb[..., 0], rgb[..., n]) for n in (1, 2)
    ):
        greys = np.arange(256, dtype=np.uint8).repeat(3).reshape(1, -1, 3)
        return to_lab(greys)[0].take(rgb[..., 0], axis=0)
    lab = np.empty(rgb.shape, np.float32)
    for rows in row_blocks(rgb):
        xyz = _LINEAR.astype(np.float32).take(rgb[rows]) @ _TO_XYZ.T.astype(np.float32)
        x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116), -1, 0)
        np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=-1, out=lab[rows])
    return lab


def edge_responses(light: np.ndarray) -> np.ndarray:
    """Compute textonBoost's eight Laplacian and derivative responses, as (height, width, 8)."""
    smooth = {s: ndimage.gaussian_filter(light, s, truncate=3) for s in (0.7, 2, 4, 8)}
    edges = [s * s * ndimage.laplace(image) for s, image in smooth.items()]
    edges += [s * derivative(smooth[s], axis) for s in (2, 4) for axis in (0, 1)]
    return signed_log(np.stack(edges, axis=-1) / 2)


def derivative(image: np.ndarray, axis: int) -> np.ndarray:
    return ndimage.correlate1d(image, [-0.5, 0, 0.5], axis=axis, mode="nearest")


def signed_log(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.log1p(np.abs(values)), values)
