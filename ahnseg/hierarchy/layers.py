"""The auxiliary layers that a config asks for."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ahnseg.config import Config
from ahnseg.hierarchy.colour_cells import colour_cells
from ahnseg.hierarchy.super_segments import find_super_segments
from ahnseg.hierarchy.superpixels import felzenszwalb_segments, slic_segments
from ahnseg.imaging.partition import Layer, Partition
from ahnseg.imaging.picture import Picture


class Kind(NamedTuple):
    """`find(picture, scales, shrink)` gives a partition for each scale that the config `key` lists.

    If `shrink`, it may work on a smaller copy.
    """

    title: str
    key: str
    find: Callable[[Picture, Sequence[float], bool], list[Partition]]
    connected: bool = True

    def scales(self, config: Config) -> list[float]:
        return sorted(getattr(config, self.key))


# Connected kinds come first.
KINDS = (
    Kind("SLIC", "slic_sizes", slic_segments),
    Kind("Felzenszwalb", "felzenszwalb_scales", felzenszwalb_segments),
    Kind("colour cells", "colour_cell_sizes", colour_cells, connected=False),
)


def auxiliary_layers(structure: str) -> int:
    return {"full": 2, "two-layer": 1, "robust-pn": 1}.get(structure, 0)


def segment_scales(config: Config) -> list[tuple[Kind, float]]:
    """The kind and scale of each partition of the segment layer, finest first within a kind."""
    return [(kind, scale) for kind in KINDS for scale in kind.scales(config)]


def find_segments(picture: Picture, config: Config) -> Layer:
    shrink = config.shrink_superpixels
    partitions = [p for kind in KINDS for p in kind.find(picture, kind.scales(config), shrink)]
    scattered = sum(not kind.connected for kind, _ in segment_scales(config))
    return Layer(tuple(partitions), scattered=scattered)


def cluster_segments(
    segments: Layer, picture: Picture, probabilities: np.ndarray, config: Config
) -> Layer:
    """Super-segments, from the finest partition of each connected kind."""
    kinds = [kind for kind, _ in segment_scales(config) if kind.connected]
    finest = tuple(map(kinds.index, dict.fromkeys(kinds)))
    return find_super_segments(segments, finest, picture, probabilities, config.shrink_superpixels)


def find_layers(picture: Picture, probabilities: np.ndarray, config: Config) -> tuple[Layer, ...]:
    if auxiliary_layers(config.structure) == 0:
        return ()
    return layers_from(find_segments(picture, config), picture, probabilities, config)


def layers_from(
    segments: Layer, picture: Picture, probabilities: np.ndarray, config: Config
) -> tuple[Layer, ...]:
    if auxiliary_layers(config.structure) == 1:
        return (segments,)
    return segments, cluster_segments(segments, picture, probabilities, config)
