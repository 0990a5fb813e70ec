import numpy as np
from scipy import ndimage

from ahnseg.image.resample import resize_bytes, restore_labels, stretch


def test_labels_come_back_along_the_photos_edges():
    rows, columns = np.indices((400, 400))
    disc = (rows - 197) ** 2 + (columns - 203) ** 2 < 120**2
    photo = np.uint8([[30, 120, 40], [200, 60, 60]])[disc.astype(int)]
    coarse = disc[5::10, 5::10].astype(np.uint8)
    wrong = (restore_labels(coarse, resize_bytes(photo, (40, 40)), photo) != disc).sum()
    assert wrong < (coarse.repeat(10, 0).repeat(10, 1) != disc).sum() / 20


def test_stretching_is_bilinear_with_corners_on_corners():
    values = np.random.default_rng(0).random((4, 6, 2), np.float32)
    expected = ndimage.zoom(values, (13 / 4, 9 / 6, 1), order=1)
    assert np.allclose(stretch(values, (13, 9)), expected, atol=1e-6)
