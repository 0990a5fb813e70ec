"""The auxiliary layers that a config asks for."""

import numpy as np

from ahnseg.config import Config
from ahnseg.hierarchy.potentials import auxiliary_layers
from ahnseg.hierarchy.regions import Layer
from ahnseg.hierarchy.super_segments import find_super_segments
from ahnseg.hierarchy.superpixels import find_segments


def find_layers(
    photo: np.ndarray, lab: np.ndarray, pixel_scores: np.ndarray, config: Config
) -> tuple[Layer, ...]:
    count = auxiliary_layers(config.structure)
    if count == 0:
        return ()
    slic, felzenszwalb = sorted(config.slic_sizes), sorted(config.felzenszwalb_scales)
    segments = find_segments(photo, slic, felzenszwalb)
    if count == 1:
        return (segments,)
    finest_of_each_kind = (0, len(slic)) if slic and felzenszwalb else (0,)
    return segments, find_super_segments(segments, finest_of_each_kind, lab, np.exp(pixel_scores))
