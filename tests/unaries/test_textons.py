import numpy as np

from ahnseg.training.boosting import Cells, boost, random_features, to_levels
from ahnseg.unaries.textons.classifier import layout_features, layout_integral
from ahnseg.unaries.textons.encoding import integral_image


def test_layout_features_are_densities_in_rectangles():
    random = np.random.default_rng(0)
    channels, features = random.random((7, 9, 5)), random_features(60, 2, 3, random)
    found = layout_features(integral_image(channels), features, np.arange(63))
    padded = np.pad(channels, ((60, 60), (60, 60), (0, 0)))
    for cell, index in np.ndindex(found.shape):
        channel, top, left, bottom, right = features[index]
        y, x = 60 + cell // 9, 60 + cell % 9
        expected = padded[y + top : y + bottom, x + left : x + right, channel].mean()
        assert abs(found[cell, index] - expected) < 1e-4


def test_boosting_learns_what_lies_above_what():
    """Class 1 looks like class 0, and is told only by the texton two cells below it."""
    random = np.random.default_rng(0)
    water = (random.random((10, 10, 1)) < 0.5).repeat(4, 0).repeat(4, 1)
    labels = np.vstack([water[2:], np.zeros((2, 40, 1))]).astype(np.uint8).ravel()
    integral = layout_integral(np.full((40, 40, 2), 0.5, np.float32), 9 * water)
    features = random_features(1200, 2, 1, random)
    levels = np.ascontiguousarray(to_levels(layout_features(integral, features, np.arange(1600))).T)
    cells = Cells(levels, np.zeros((1600, 2), np.float32), labels, np.ones(1600, np.float32))
    stumps, errors = boost(cells, np.arange(1600) // 40, features, np.arange(1200), 200, random)
    assert errors[-1] < errors[0] / 2
    assert (stumps.scores(integral).argmax(axis=2).ravel() == labels)[1200:].mean() > 0.85
