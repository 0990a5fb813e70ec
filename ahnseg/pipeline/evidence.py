"""Gathering the class evidence for every layer from a model."""

import numpy as np

from ahnseg.config import FEATURES, Config
from ahnseg.hierarchy.evidence import Evidence, mean_scores
from ahnseg.hierarchy.layers import find_layers
from ahnseg.imaging.picture import Picture
from ahnseg.pipeline.model import Model
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.source import RegionSource


def learned_evidence(picture: Picture, model: Model, config: Config, watch: Stopwatch) -> Evidence:
    """`config` must be settled for the model."""
    sources = [model.sources[name] for name in FEATURES[config.features]]
    with watch("features"):
        # A second look is worth its time only for the strongest source.
        descriptions = [s.describe(picture, config.mirror and s is sources[0]) for s in sources]
    with watch("unaries"):
        opinions = [s.pixel_scores(d) for s, d in zip(sources, descriptions, strict=True)]
        blend = model.blends.get(config.features)
        pixel_scores = blend.log_probabilities(np.stack(opinions)) if blend else opinions[0]
    with watch("superpixels"):
        probabilities = np.exp(pixel_scores)
        layers = find_layers(picture, probabilities, config, quick=model.version > 1)
    with watch("regions"):
        if model.version == 1 and isinstance(sources[0], RegionSource):
            layer_scores = tuple(
                sources[0].region_scores(descriptions[0], pixel_scores, layer, depth)
                for depth, layer in enumerate(layers)
            )
        else:
            layer_scores = mean_scores(layers, probabilities)
    return Evidence(picture, pixel_scores, layers, layer_scores, model.emphasis)
