"""Write the data sets of docs/accuracy.md that are cut from Stanford Background, or made up.

Usage: python scripts/make_datasets.py STANFORD OUTPUT
"""

import shutil
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.draw import ellipse

import ahnseg

Pair = tuple[np.ndarray, np.ndarray]


def mottle(random: np.random.Generator, shape: tuple[int, ...], grain: float) -> np.ndarray:
    noise = ndimage.gaussian_filter(random.normal(size=shape), grain)
    return noise / noise.std()


def street(random: np.random.Generator) -> Pair:
    """Sky, road, houses and trees, behind poles 2 to 5 pixels wide."""
    labels, horizon = np.zeros((360, 480), np.uint8), random.integers(190, 250)
    labels[horizon:] = 1
    for left in random.integers(420, size=3):
        labels[random.integers(40, 150) : horizon, left : left + random.integers(60, 160)] = 2
    for centre in random.integers(480, size=2):
        tall, wide = random.integers(25, 60, 2)
        labels[ellipse(horizon - 60, centre, tall, wide, labels.shape)] = 3
    for left in random.integers(475, size=4):
        top, foot = random.integers(30, 140), horizon + random.integers(10, 80)
        labels[top:foot, left : left + random.integers(2, 6)] = 4
    looks = np.array([[165, 185, 215], [105, 105, 110], [140, 115, 100], [80, 105, 70], [75] * 3])
    photo = (looks + random.normal(0, 12, (5, 1)) + random.normal(0, 5, (5, 3)))[labels]
    for label, (grain, depth) in enumerate([(40, 8), (1, 7), (6, 18), (2, 22), (3, 6)]):
        photo += ((labels == label) * depth * mottle(random, labels.shape, grain))[..., None]
    return ndimage.gaussian_filter(photo, (0.7, 0.7, 0)) + random.normal(0, 4, photo.shape), labels


def cells(random: np.random.Generator) -> Pair:
    """Grey cells and their nuclei, unevenly lit and noisy."""
    labels = np.zeros((256, 256), np.uint8)
    for y, x in random.integers(256, size=(12, 2)):
        (tall, wide), turn = random.uniform(12, 28, 2), random.uniform(0, np.pi)
        labels[ellipse(y, x, tall, wide, labels.shape, turn)] = 1
        labels[ellipse(y, x, 0.4 * tall, 0.4 * wide, labels.shape, turn)] = 2
    texture = 8 * (labels > 0) * mottle(random, labels.shape, 1.5)
    light = np.array([70, 95, 130])[labels] + texture + 10 * mottle(random, labels.shape, 40)
    return ndimage.gaussian_filter(light, 1) + random.normal(0, 9, labels.shape), labels


def save(folder: Path, name: str, photo: Image.Image, mask: Image.Image) -> None:
    for kind, image in (("images", photo), ("masks", mask)):
        (folder / kind).mkdir(parents=True, exist_ok=True)
        image.save(folder / kind / f"{name}.png", compress_level=1)


def made_up(root: Path, draw: Callable[[np.random.Generator], Pair]) -> None:
    for seed in range(24):
        photo, labels = draw(np.random.default_rng(seed))
        images = map(Image.fromarray, (np.clip(photo, 0, 255).astype(np.uint8), labels))
        save(root / ("train" if seed < 12 else "test"), str(seed), *images)


def stanford_part(source: Path, root: Path, count: int, size: tuple[int, int] | None) -> None:
    """A seeded draw of the training images. Unless they are resized, the test images come too."""
    train = ahnseg.open_dataset("folder", source).split("train")
    for number in np.random.default_rng(0).permutation(len(train))[:count]:
        photo, mask = Image.open(train[number].image.path), Image.open(train[number].mask.path)
        resized = photo.resize(size or photo.size), mask.resize(size or mask.size, 0)
        save(root / "train", train[number].image.path.stem, *resized)
    shutil.copy(source / "classes.csv", root)
    if size is None:
        shutil.copytree(source / "test", root / "test", dirs_exist_ok=True)


if __name__ == "__main__":
    stanford, output = map(Path, sys.argv[1:])
    made_up(output / "poles", street)
    made_up(output / "cells", cells)
    stanford_part(stanford, output / "stanford-10", 10, None)
    stanford_part(stanford, output / "stanford-50", 50, None)
    stanford_part(stanford, output / "stanford-large", 468, (480, 360))
