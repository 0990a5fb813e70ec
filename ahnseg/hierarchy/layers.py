"""The auxiliary layers that a config asks for."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ahnseg.config import Config
from ahnseg.hierarchy.colour_cells import colour_cells
from ahnseg.hierarchy.super_segments import find_super_segments
from ahnseg.hierarchy.superpixels import felzenszwalb_segments, slic_segments
from ahnseg.imaging.image import Image
from ahnseg.imaging.partition import Layer, Partition, stacked
from ahnseg.runtime.threads import side_by_side


class Kind(NamedTuple):
    """`find(image, scales, shrink)` gives a partition for each scale that the config `key` lists.

    If `shrink`, it may work on a smaller copy. One that `has_depth` also cuts cubic voxels in 3-D.
    """

    title: str
    key: str
    find: Callable[[Image, Sequence[float], bool], list[Partition]]
    connected: bool = True
    has_depth: bool = True

    def scales(self, config: Config) -> list[float]:
        return sorted(config.scales(self.key))


KINDS = (
    Kind("SLIC", "slic_sizes", slic_segments),
    Kind("Felzenszwalb", "felzenszwalb_scales", felzenszwalb_segments, has_depth=False),
    Kind("colour cells", "colour_cell_sizes", colour_cells, connected=False),
)


def auxiliary_layers(structure: str) -> int:
    return {"full": 2, "two-layer": 1, "robust-pn": 1}.get(structure, 0)


def segment_scales(config: Config) -> list[tuple[Kind, float]]:
    """The kind and scale of each partition of the segment layer, finest first within a kind."""
    return [(kind, scale) for kind in KINDS for scale in kind.scales(config)]


def find_segments(image: Image, config: Config) -> Layer:
    def find(kind: Kind) -> list[Partition]:
        how = kind.scales(config), config.shrink_superpixels
        if not image.grid.is_stack or (kind.has_depth and image.grid.is_near_cubic):
            return kind.find(image, *how)
        slices = map(Image.from_forms, image.guide, image.lab)
        by_scale = zip(*(kind.find(each, *how) for each in slices), strict=True)
        return list(map(stacked, by_scale))

    return Layer(tuple(chain(*side_by_side(find, KINDS))))


def find_layers(
    image: Image, probabilities: np.ndarray, config: Config, segments: Layer | None = None
) -> tuple[Layer, ...]:
    """The `segments` do not depend on the probabilities, so earlier ones may be given."""
    if auxiliary_layers(config.structure) == 0:
        return ()
    segments = segments or find_segments(image, config)
    if auxiliary_layers(config.structure) == 1:
        return (segments,)
    kinds = [kind for kind, _ in segment_scales(config)]
    finest = tuple(kinds.index(kind) for kind in dict.fromkeys(kinds) if kind.connected)
    shrink = config.shrink_superpixels
    return segments, find_super_segments(segments, finest, image, probabilities, shrink)
