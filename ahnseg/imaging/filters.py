"""Edge filters."""

import numpy as np
from scipy import ndimage


def edge_responses(light: np.ndarray) -> np.ndarray:
    """TextonBoost's eight Laplacian and derivative responses, as (height, width, 8)."""
    smooth = {s: ndimage.gaussian_filter(light, s, truncate=3) for s in (0.7, 2, 4, 8)}
    edges = [s * s * ndimage.laplace(image) for s, image in smooth.items()]
    edges += [s * derivative(smooth[s], axis) for s in (2, 4) for axis in (0, 1)]
    return signed_log(np.stack(edges, axis=-1) / 2)


def derivative(image: np.ndarray, axis: int) -> np.ndarray:
    return ndimage.correlate1d(image, [-0.5, 0, 0.5], axis=axis, mode="nearest")


def signed_log(values: np.ndarray) -> np.ndarray:
    return np.copysign(np.log1p(np.abs(values)), values)
