"""The classic way to count objects: Otsu's threshold, then a watershed on the distance to it."""

import numpy as np
from scipy import ndimage
from skimage.color import rgb2gray
from skimage.feature import peak_local_max
from skimage.filters import threshold_otsu
from skimage.segmentation import watershed

# Whether the objects are the bright side, the blur, and the least distance between two centres.
Settings = tuple[bool, float, int]
CHOICES: list[Settings] = [
    (bright, blur, apart) for bright in (True, False) for blur in (1, 2) for apart in (3, 5, 8, 14)
]


def find_objects(rgb: np.ndarray, settings: Settings) -> np.ndarray:
    bright, blur, apart = settings
    grey = ndimage.gaussian_filter(rgb2gray(rgb), blur)
    inside = ndimage.binary_fill_holes((grey > threshold_otsu(grey)) == bright)
    distance = ndimage.gaussian_filter(ndimage.distance_transform_edt(inside), 1)
    peaks = peak_local_max(distance, apart, threshold_abs=apart / 4, exclude_border=False)
    markers = np.zeros(grey.shape, np.int32)
    markers[tuple(peaks.T)] = np.arange(1, len(peaks) + 1)
    return np.asarray(watershed(-distance, markers, mask=inside))
