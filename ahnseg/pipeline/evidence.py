"""Gathering the class evidence for every layer, from a model or from imported scores."""

import numpy as np

from ahnseg.config import FEATURES, Config
from ahnseg.hierarchy.evidence import Evidence, mean_scores
from ahnseg.hierarchy.layers import auxiliary_layers, find_layers, segment_scales
from ahnseg.imaging.picture import Picture
from ahnseg.inference.solve import memory_needed
from ahnseg.pipeline.model import Model
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.imported.scores import Scores, read_scores, to_log_probabilities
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


def imported_evidence(
    picture: Picture,
    scores: Scores,
    hints: tuple[str | None, str | None, str | None],
    config: Config,
    watch: Stopwatch,
) -> Evidence:
    kind, layout, key = hints
    with watch("unaries"):
        raw = read_scores(scores, picture.shape, layout, key)
        _require_room(picture.shape[0] * picture.shape[1], max(raw.shape[2], 2), config)
        pixel_scores = to_log_probabilities(raw, picture.shape, kind)
    with watch("superpixels"):
        probabilities = np.exp(pixel_scores)
        layers = find_layers(picture, probabilities, config, quick=False)
    with watch("regions"):
        layer_scores = mean_scores(layers, probabilities)
    return Evidence(picture, pixel_scores, layers, layer_scores)


def _require_room(pixels: int, classes: int, config: Config) -> None:
    partitions = len(segment_scales(config))
    edges = 4 * pixels * (config.structure != "unaries")
    links = pixels * partitions * bool(auxiliary_layers(config.structure))
    methods = {config.method, "trws" if config.certify else config.method}
    solver = max(memory_needed(method, pixels, classes, edges, links) for method in methods)
    require_memory(
        solver + 12 * pixels * classes + 20 * (edges + links),
        f"refining {pixels / 1e6:.1f} megapixels with {classes} classes",
        "scale the photo down, or use --config fast or --config pixel-crf",
    )
