import numpy as np
from skimage.color import rgb2lab

from ahnseg.image.colour import to_lab


def test_lab_agrees_with_scikit_image():
    rgb = np.random.default_rng(0).integers(256, size=(40, 40, 3), dtype=np.uint8)
    assert np.allclose(to_lab(rgb), rgb2lab(rgb), atol=0.01)
