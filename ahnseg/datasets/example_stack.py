"""The walk-through's stack: made-up cell nuclei under a microscope, with three labelled slices."""

import io
from pathlib import Path

import numpy as np
from scipy import ndimage

from ahnseg.files.atomic import write_atomically
from ahnseg.imaging.classes import VOID

# Along Z, Y and X. The steps are in micrometres.
_SHAPE, _STEPS = (24, 96, 96), (1.0, 0.5, 0.5)
_NUCLEI, _LABELLED = 24, [6, 12, 18]
_CLASSES = "name,index,color\nbackground,0,#000000\nnucleus,1,#f2a03d\n"


def write_example_stack(folder: Path) -> None:
    random = np.random.default_rng(0)
    nuclei = _nuclei(random)
    brightness = np.append(0, random.uniform(60, 140, _NUCLEI))[nuclei]
    haze = np.linspace(20, 80, _SHAPE[2])
    photons = random.poisson(ndimage.gaussian_filter(brightness, 0.7) + haze)
    labels = np.full(_SHAPE, VOID, np.uint8)
    labels[_LABELLED] = nuclei[_LABELLED] > 0
    write_atomically(folder / "nuclei.tif", _imagej_stack(photons.astype(np.uint16)))
    write_atomically(folder / "three-slices.tif", _imagej_stack(labels))
    write_atomically(folder / "classes.csv", _CLASSES.encode())


def _nuclei(random: np.random.Generator) -> np.ndarray:
    """Each voxel's ball, or 0. Some balls touch, and none reaches the edge."""
    places = np.moveaxis(np.indices(_SHAPE), 0, -1) * _STEPS
    numbers, balls = np.zeros(_SHAPE, np.uint8), list[tuple[np.ndarray, float]]()
    while len(balls) < _NUCLEI:
        radius = random.uniform(3, 5)
        centre = random.uniform(radius + 1, places[-1, -1, -1] - radius - 1)
        if all(np.linalg.norm(centre - other) > 0.9 * (radius + own) for other, own in balls):
            balls.append((centre, radius))
            numbers[np.linalg.norm(places - centre, axis=-1) < radius] = len(balls)
    return numbers


def _imagej_stack(voxels: np.ndarray) -> bytes:
    import tifffile

    buffer, said = io.BytesIO(), {"axes": "ZYX", "spacing": _STEPS[0], "unit": "um"}
    resolution = 1 / _STEPS[2], 1 / _STEPS[1]
    tifffile.imwrite(buffer, voxels, imagej=True, resolution=resolution, metadata=said)
    return buffer.getvalue()
