"""The features of a photo that strokes are drawn on. They do not depend on the strokes."""

from dataclasses import dataclass

import numpy as np

from ahnseg.imaging.feature_maps import covering, every_pixel, features_at
from ahnseg.imaging.image import Image
from ahnseg.imaging.scaling import scaled_shape
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.filter_bank import detail_maps
from ahnseg.unaries.fitting import Standardiser
from ahnseg.unaries.pretrained import Description

_PATCHES = 1000
_DEPTHS = (0.75, 1.0)
# Without DINOv2, a patch is described by the filters at this many points along each side.
_POINTS = 4
# It is added to those, so that two plain patches point the same way.
_COMMON_PART = 12.0


@dataclass(frozen=True)
class Appearance:
    """`pixels` is for the classifier. `patches` are (rows, columns, channels) unit vectors."""

    pixels: Description
    patches: np.ndarray


def describe(image: Image, network: Dinov2 | None) -> Appearance:
    detail, (height, width) = detail_maps(image), image.shape
    # A strip gets fewer patches, as it must have at least one row of them.
    patches_a_pixel = min((_PATCHES / (height * width)) ** 0.5, _PATCHES / max(height, width), 0.25)
    if network:
        side = network.backbone.stride * patches_a_pixel * max(height, width)
        patches = network.features(image.guide, side, _DEPTHS)
        meaning = np.split(patches, len(_DEPTHS), axis=2)[-1]
    else:
        grid = scaled_shape(image.shape, patches_a_pixel)
        rows, columns = every_pixel((_POINTS * grid[0], _POINTS * grid[1]))
        rows = ((rows + 0.5) * height / (_POINTS * grid[0])).astype(np.int32)
        columns = ((columns + 0.5) * width / (_POINTS * grid[1])).astype(np.int32)
        points = features_at(detail, rows, columns)
        usual = Standardiser.of(points)
        meaning = points.reshape(grid[0], _POINTS, grid[1], _POINTS, -1).mean(axis=(1, 3))
        standardised = (meaning - usual.mean) / usual.deviation
        patches = np.dstack([standardised, np.full(grid, _COMMON_PART, np.float32)])
    units = patches / np.linalg.norm(patches, axis=2, keepdims=True)
    return Appearance(Description(image.shape, covering(meaning, image.shape), detail), units)
