import numpy as np

from ahnseg.image.image import Image
from ahnseg.training.augment import pretrained_view


def views_of_a_flat_photo(number):
    photo, labels = np.full((60, 80, 3), 128, np.uint8), np.ones((60, 80), np.uint8)
    views = [
        pretrained_view(Image.of(photo), labels, number, 100, np.random.default_rng(seed))
        for seed in range(10)
    ]
    assert (photo == 128).all()
    return views


def spread(view):
    return int(np.ptp(view.image.guide))


def test_some_views_show_a_jump_in_exposure_within_one_class():
    views = views_of_a_flat_photo(1)
    assert np.median([spread(view) for view in views]) > 15
    assert all((view.labels == 1).all() for view in views)


def test_the_other_views_are_evenly_exposed():
    for number in (0, 2):
        assert max(spread(view) for view in views_of_a_flat_photo(number)) <= 1
