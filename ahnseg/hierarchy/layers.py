"""The auxiliary layers that a config asks for."""

import numpy as np

from ahnseg.config import Config
from ahnseg.hierarchy.super_segments import find_super_segments
from ahnseg.hierarchy.superpixels import felzenszwalb_segments, slic_segments
from ahnseg.imaging.layer import Layer
from ahnseg.imaging.picture import Picture

# For each kind of partition: the config key that lists its scales, and its function.
KINDS = {
    "SLIC": ("slic_sizes", slic_segments),
    "Felzenszwalb": ("felzenszwalb_scales", felzenszwalb_segments),
}


def auxiliary_layers(structure: str) -> int:
    return {"full": 2, "two-layer": 1, "robust-pn": 1}.get(structure, 0)


def segment_scales(config: Config) -> list[tuple[str, float]]:
    """The kind and scale of each partition of the segment layer, finest first within a kind."""
    return [(kind, s) for kind, (key, _) in KINDS.items() for s in sorted(getattr(config, key))]


def find_layers(picture: Picture, pixel_scores: np.ndarray, config: Config) -> tuple[Layer, ...]:
    count = auxiliary_layers(config.structure)
    if count == 0:
        return ()
    scales = segment_scales(config)
    segments = Layer(tuple(KINDS[kind][1](picture, scale) for kind, scale in scales))
    if count == 1:
        return (segments,)
    kinds = [kind for kind, _ in scales]
    finest = tuple(map(kinds.index, dict.fromkeys(kinds)))
    return segments, find_super_segments(segments, finest, picture, np.exp(pixel_scores))
