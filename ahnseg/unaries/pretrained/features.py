"""The backbone's maps that the classifier reads. Every map's corners are the photo's."""

import numpy as np

from ahnseg.imaging.scaling import resize_photo
from ahnseg.unaries.pretrained.checkpoint import LITE2
from ahnseg.unaries.pretrained.lite2 import load_lite2

Maps = tuple[np.ndarray, ...]
# By block: whether its expanded input or its output is taken, and a gain to a mean square near
# one half. The narrow outputs classify better than the wide maps between them, at far less cost.
_TAPS = {
    4: (True, 0.43),
    6: (False, 0.088),
    14: (False, 0.113),
    19: (False, 0.123),
    20: (False, 0.33),
}


def magnification_for(long_side: int) -> float:
    """ImageNet's objects fill more pixels than a scene's do, so photos are enlarged."""
    return float(np.clip(1.4 * long_side, 224, max(576, long_side)) / long_side)


def feature_maps(rgb: np.ndarray, magnification: float) -> Maps:
    """(rows, columns, channels) maps at strides 4, 8, 16, 32 and 32."""
    shape = tuple(
        max(round(side * magnification / LITE2.stride), 1) * LITE2.stride + 1
        for side in rgb.shape[:2]
    )
    maps = []
    for block, (expanded, output) in enumerate(load_lite2().activations(resize_photo(rgb, shape))):
        if block in _TAPS:
            wide, gain = _TAPS[block]
            maps.append((expanded if wide else output) * np.float32(gain))
    return tuple(maps)


def features_at(maps: Maps, shape: tuple[int, int], pixels: np.ndarray) -> np.ndarray:
    """(pixels, channels of all maps), for row-major pixel numbers in a photo of this shape."""
    down, across = (
        (position / max(side - 1, 1)).astype(np.float32)
        for position, side in zip(np.divmod(pixels, shape[1]), shape, strict=True)
    )
    return np.hstack([_bilinear(each, down, across) for each in maps])


def _bilinear(values: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    rows, columns = down * (values.shape[0] - 1), across * (values.shape[1] - 1)
    y = np.minimum(rows.astype(np.int16), values.shape[0] - 2)
    x = np.minimum(columns.astype(np.int16), values.shape[1] - 2)
    lower, right = (rows - y)[:, None], (columns - x)[:, None]
    top, bottom = (values[v, x] * (1 - right) + values[v, x + 1] * right for v in (y, y + 1))
    return top * (1 - lower) + bottom * lower
