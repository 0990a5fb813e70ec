"""Made-up particles that touch, and how well they are found."""

import numpy as np
from PIL import Image

from ahnseg.analysis.counts import count_matches
from ahnseg.datasets.particles import picture_particles, pile_particles

# Trainings that need no download, and take a second or two.
LIGHT = {"quick": True, "features": "textons"}


def particles(seed, shape=(72, 96), radius=7):
    """Grey values, and their instance map."""
    random = np.random.default_rng(seed)
    count = int(0.3 * np.prod(shape) / (1.7 * radius) ** len(shape))
    objects = pile_particles(random, shape, count, radius)
    return picture_particles(random, objects), objects


def write_particles(root, seeds, folders=("masks", "instances")):
    for seed in seeds:
        grey, objects = particles(seed)
        parts = {"images": grey, "masks": (objects > 0).astype(np.uint8), "instances": objects}
        for folder in ("images", *folders):
            (root / folder).mkdir(parents=True, exist_ok=True)
            Image.fromarray(parts[folder]).save(root / folder / f"p{seed}.png")
    return root


def f1(truth, found):
    true, count, matched, *_ = count_matches(truth, truth > 0, found, found > 0, 2)[1]
    return 2 * matched / (true + count)


def are_same_objects(one, other):
    """Whether two instance maps differ only in their numbers."""
    pairs = np.unique(np.stack([one.ravel(), other.ravel()]), axis=1)
    is_matched = pairs.shape[1] == len(np.unique(one)) == len(np.unique(other))
    return is_matched and np.array_equal(one > 0, other > 0)


# The (x, y) middles of the discs of `two_touch`.
LEFT, RIGHT, APART = (80, 100), (124, 100), (220, 60)


def two_touch():
    """Three discs of radius 24, of which the first two touch. Also returns the instance map."""
    rows, columns = np.mgrid[:200, :280] + 0.5
    distances = np.array([np.hypot(columns - x, rows - y) for x, y in (LEFT, RIGHT, APART)])
    objects = np.where(distances.min(axis=0) < 24, distances.argmin(axis=0) + 1, 0)
    grey = np.random.default_rng(0).normal(np.array([40, 140, 200, 170])[objects], 5)
    return grey.astype(np.uint8), objects


def iou(one, other):
    return np.sum(one & other) / np.sum(one | other)
