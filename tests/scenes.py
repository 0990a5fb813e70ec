"""Made-up scenes: streets with sky, road, a block of houses and thin poles; cracks; and cells."""

import numpy as np
from PIL import Image
from scipy import ndimage

NAMES = ("sky", "road", "house", "pole")
COLOURS = np.array([[70, 130, 180], [128, 64, 128], [70, 70, 70], [250, 170, 30]], np.uint8)
_LOOKS = np.array([[140, 180, 235], [105, 105, 110], [170, 95, 70], [45, 55, 45]])


def street(seed, height=54, width=72):
    random = np.random.default_rng(seed)
    labels = np.zeros((height, width), np.uint8)
    horizon, left = int(height * random.uniform(0.5, 0.7)), random.integers(width // 2)
    labels[horizon:] = 1
    labels[height // 4 : horizon, left : left + width // 3] = 2
    for column in random.integers(width - 2, size=2):
        labels[height // 8 : -height // 6, column : column + 2] = 3
    photo = _LOOKS[labels] * random.uniform(0.9, 1.1) + random.normal(0, 7, (height, width, 3))
    return np.clip(photo, 0, 255).astype(np.uint8), labels


def street_mosaic(rows, columns, first_seed=20):
    """Streets side by side, less a strip at the top and the left. Also returns the labels."""
    seeds = first_seed + np.arange(rows * columns).reshape(rows, columns)
    return tuple(
        np.vstack([np.hstack([street(seed)[kind] for seed in row]) for row in seeds])[6:, 24:]
        for kind in (0, 1)
    )


def crack(seed, depth=25):
    """Grainy grey with a winding dark line, two pixels thick. Also returns the labels."""
    rows, columns = np.mgrid[:80, :120]
    labels = (np.abs(rows - 45 - 12 * np.sin(columns / 15 + seed)) < 1).astype(np.uint8)
    grey = np.random.default_rng(seed).normal(140.0 - depth * labels, 5)
    return np.dstack([grey.astype(np.uint8)] * 3), labels


def cells(seed):
    """Grainy grey with 24 bright discs that do not touch. Also returns the labels."""
    rows, columns = np.mgrid[:120, :180]
    labels = (np.hypot(rows % 30 - 15, columns % 30 - 15) < 5).astype(np.uint8)
    grey = np.random.default_rng(seed).normal(70.0 + 90 * labels, 8)
    return np.dstack([grey.astype(np.uint8)] * 3), labels


def strokes_on(labels, unpainted=255):
    """For each class, a thin cross through its deepest pixel."""
    strokes = np.full_like(labels, unpainted)
    rows, columns = np.indices(labels.shape)
    for label in np.unique(labels):
        depth = ndimage.distance_transform_edt(np.pad(labels == label, 1))[1:-1, 1:-1]
        row, column = np.unravel_index(depth.argmax(), depth.shape)
        down, across = np.abs(rows - row), np.abs(columns - column)
        cross = (np.minimum(down, across) <= 1) & (np.maximum(down, across) <= 20)
        strokes[cross & (depth >= min(depth.max(), 2))] = label
    return strokes


def write_pair(folder, name, photo, mask):
    for kind, pixels in (("images", photo), ("masks", mask)):
        (folder / kind).mkdir(parents=True, exist_ok=True)
        image = pixels if isinstance(pixels, Image.Image) else Image.fromarray(pixels)
        image.save(folder / kind / f"{name}.png")


def write_streets(folder, seeds):
    for seed in seeds:
        write_pair(folder, f"s{seed}", *street(seed))


def write_photos(folder, names):
    for seed, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(street(100 + seed)[0]).save(folder / name)


def read_labels(path):
    with Image.open(path) as image:
        assert image.mode == "P"
        return np.asarray(image)


def write_scores(folder, scores, seeds, lead=3.0, noise=1.5):
    """Streets, and noisy logits for them."""
    write_streets(folder, seeds)
    scores.mkdir(exist_ok=True)
    for seed in seeds:
        logits = lead * np.eye(4)[street(seed)[1]]
        np.save(scores / f"s{seed}", np.random.default_rng(seed).normal(logits, noise))


BAND_NAMES = ("blue", "green", "red", "nir", "swir1", "swir2")
COVERS = ("crop", "forest", "water")


def fields(seed, height=60, width=80):
    """Six 16-bit bands of land in three covers, which look alike in the first three. And labels."""
    random = np.random.default_rng(seed)
    parcels = random.permutation(12).reshape(3, 4) % 3
    labels = parcels[np.arange(height)[:, None] * 3 // height, np.arange(width) * 4 // width]
    spectra = np.array([[9, 10, 11, 30, 22, 12], [9, 10, 11, 30, 14, 6], [9, 10, 11, 8, 14, 12]])
    values = random.normal(100 * spectra[labels], 150)
    return np.clip(values, 1, None).astype(np.uint16), labels.astype(np.uint8)
