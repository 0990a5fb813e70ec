import numpy as np
import pytest
from scipy import ndimage
from skimage.draw import ellipse

import ahnseg


def particles(seed, spacing, radii, count=200, overlap=(0.7, 0.97)):
    """Discs or balls. A sixth are each put against another, so that a third touch."""
    random, axes = np.random.default_rng(seed), len(spacing)
    side = 2.1 * radii[1] * (count * (2.5 if axes == 2 else 3)) ** (1 / axes)
    centres, sizes = np.zeros((0, axes)), np.zeros(0)
    while len(sizes) < count:
        radius, centre = random.uniform(*radii), random.uniform(0, side, axes)
        others = np.ones(len(sizes), bool)
        if len(sizes) >= count - count // 6:
            partner, way = random.integers(len(sizes)), random.normal(size=axes)
            reach = random.uniform(*overlap) * (radius + sizes[partner])
            centre, others[partner] = centres[partner] + reach * way / np.linalg.norm(way), False
        gaps = np.linalg.norm(centres - centre, axis=1) - sizes - radius
        if (gaps[others] > 2 * max(spacing)).all() and 0 <= centre.min() <= centre.max() < side:
            centres, sizes = np.vstack([centres, centre]), np.append(sizes, radius)
    labels = np.zeros([int(side / step) for step in spacing], np.uint8)
    for centre, radius in zip(centres, sizes, strict=True):
        starts = np.maximum((centre - radius) // spacing, 0).astype(int)
        box = labels[tuple(map(slice, starts, ((centre + radius) // spacing + 2).astype(int)))]
        places = (np.moveaxis(np.indices(box.shape), 0, -1) + starts) * spacing
        box[np.linalg.norm(places - centre, axis=-1) <= radius] = 1
    return labels


def count(labels, **options):
    return ahnseg.measure(labels, **options).classes[1]["objects"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("spacing", "radii"),
    [
        ((1, 1), (4, 8)),
        ((1, 1), (8, 20)),
        ((2, 1), (8, 14)),
        ((1, 1, 1), (4, 7)),
        ((2.5, 1, 1), (6, 9)),
    ],
)
def test_200_discs_or_balls_are_counted_within_3_percent(seed, spacing, radii):
    labels = particles(seed, spacing, radii)
    assert count(labels, spacing=spacing) <= 170
    assert abs(count(labels, spacing=spacing, split=True) - 200) <= 6


@pytest.mark.parametrize("seed", range(3))
def test_long_objects_stay_whole_even_if_they_are_rough(seed):
    random, labels = np.random.default_rng(seed), np.zeros((700, 700), np.uint8)
    for row, column in np.ndindex(10, 10):
        centre = 70 * np.array([row, column]) + 35 + random.random(2)
        labels[ellipse(*centre, random.uniform(4, 10), 30, rotation=random.uniform(0, 3))] = 1
    assert count(labels, split=True) == 100
    noise = ndimage.gaussian_filter(random.normal(0, 0.3, labels.shape), 1)
    rough = ndimage.gaussian_filter(labels.astype(float), 1.5) + noise > 0.5
    rough = ndimage.binary_opening(ndimage.binary_fill_holes(rough), iterations=2)
    assert 100 <= count(rough, split=True) <= 105


def test_splitting_loses_no_pixel_and_does_not_depend_on_blocks(monkeypatch):
    labels = particles(0, (1, 1), (5, 9), 60)
    whole = ahnseg.measure(labels, split=True, only=1)
    assert np.array_equal(whole.object_numbers > 0, labels > 0)
    assert np.bincount(whole.object_numbers.ravel())[1:].tolist() == [
        row["pixels"] for row in whole.objects
    ]
    monkeypatch.setattr("ahnseg.analysis.objects.PIXELS_IN_A_BLOCK", 900)
    assert np.array_equal(
        ahnseg.measure(labels, split=True, only=1).object_numbers, whole.object_numbers
    )


@pytest.mark.parametrize(
    ("values", "classes", "whole"),
    [((0, 1), None, 0), ((1, 0), ["grain", "Background"], 1)],
)
def test_the_background_is_not_split_and_is_named(values, classes, whole, caplog):
    labels = np.array(values)[particles(0, (1, 1), (5, 9), 60)]
    rows = ahnseg.measure(labels, split=True, classes=classes).classes
    assert (rows[whole]["objects"] < 4, rows[1 - whole]["objects"]) == (True, 60)
    assert f"{rows[whole]['class']!r} is taken for the background" in caplog.text
