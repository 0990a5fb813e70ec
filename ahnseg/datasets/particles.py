"""Make up micrographs and volumes of round particles that touch, with their instance maps."""

import numpy as np
from scipy import ndimage

# Two particles' centres are this share of their radii apart when they touch, and never less.
_TOUCHING, _SHARE_TOUCHING, _TRIES = 0.88, 0.7, 50


def pile_particles(
    random: np.random.Generator, shape: tuple[int, ...], count: int, radius: float = 9
) -> np.ndarray:
    """Draw up to `count` numbered discs or balls of about this radius. Most touch another."""
    centres, radii = np.zeros((0, len(shape))), np.zeros(0)
    for _ in range(_TRIES * count):
        own, centre = radius * random.lognormal(0, 0.18), random.uniform(0, shape)
        if len(radii) and random.random() < _SHARE_TOUCHING:
            other, direction = random.integers(len(radii)), random.normal(size=len(shape))
            apart = (_TOUCHING + 0.01) * (own + radii[other])
            centre = centres[other] + apart * direction / np.linalg.norm(direction)
        is_free = (np.linalg.norm(centres - centre, axis=1) > _TOUCHING * (own + radii)).all()
        if is_free and len(radii) < count and ((centre > 0) & (centre < shape)).all():
            centres, radii = np.vstack([centres, centre]), np.append(radii, own)
    objects, nearest = np.zeros(shape, np.uint16), np.ones(shape)
    places = np.moveaxis(np.indices(shape), 0, -1)
    for number, (centre, own) in enumerate(zip(centres, radii, strict=True), 1):
        box = tuple(slice(max(int(each - own), 0), int(each + own) + 2) for each in centre)
        distance = np.linalg.norm(places[box] - centre, axis=-1) / own
        objects[box][distance < nearest[box]] = number
        nearest[box] = np.minimum(nearest[box], distance)
    return objects


def picture_particles(random: np.random.Generator, objects: np.ndarray) -> np.ndarray:
    """Picture an instance map in noisy grey. Each particle has its own brightness."""
    brightness = np.append(40, random.uniform(130, 190, objects.max()))[objects]
    seen = random.normal(ndimage.gaussian_filter(brightness, 0.9), 10)
    return np.asarray(np.clip(seen, 0, 255), np.uint8)
