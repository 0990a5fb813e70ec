import numpy as np

from ahnseg.imaging.scaling import resize_photo, restore_labels


def test_labels_come_back_along_the_photos_edges():
    rows, columns = np.indices((400, 400))
    disc = (rows - 197) ** 2 + (columns - 203) ** 2 < 120**2
    photo = np.uint8([[30, 120, 40], [200, 60, 60]])[disc.astype(int)]
    coarse = disc[5::10, 5::10].astype(np.uint8)
    wrong = (restore_labels(coarse, resize_photo(photo, (40, 40)), photo) != disc).sum()
    assert wrong < (coarse.repeat(10, 0).repeat(10, 1) != disc).sum() / 20
