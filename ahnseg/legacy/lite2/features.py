"""The backbone's maps that the classifier reads. Every map's corners are the photo's."""

import numpy as np

from ahnseg.imaging.scaling import resize_photo
from ahnseg.legacy.lite2.checkpoint import LITE2
from ahnseg.legacy.lite2.network import load_lite2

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
