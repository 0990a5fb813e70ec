"""Gathering the class evidence for every layer, from a model or from imported scores."""

import numpy as np

from ahnseg.config import Config
from ahnseg.hierarchy.evidence import Evidence
from ahnseg.hierarchy.layers import auxiliary_layers, find_layers
from ahnseg.imaging.picture import Picture
from ahnseg.inference.solve import memory_needed
from ahnseg.pipeline.model import Model
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.imported.scores import Scores, read_scores, to_log_probabilities


def learned_evidence(picture: Picture, model: Model, config: Config, watch: Stopwatch) -> Evidence:
    source = model.source
    with watch("features"):
        description = source.describe(picture, config.mirror)
    with watch("unaries"):
        pixel_scores = source.pixel_scores(description)
    with watch("superpixels"):
        layers = find_layers(picture, pixel_scores, config)
    with watch("regions"):
        layer_scores = tuple(
            source.region_scores(description, pixel_scores, layer, depth)
            for depth, layer in enumerate(layers)
        )
    return Evidence(picture, pixel_scores, layers, layer_scores, model.emphasis)


def imported_evidence(
    picture: Picture,
    scores: Scores,
    hints: tuple[str | None, str | None, str | None],
    config: Config,
    watch: Stopwatch,
) -> Evidence:
    """With no classifier of their own, regions take the mean of their pixels' probabilities."""
    kind, layout, key = hints
    with watch("unaries"):
        raw = read_scores(scores, picture.shape, layout, key)
        _require_room(picture.shape[0] * picture.shape[1], max(raw.shape[2], 2), config)
        pixel_scores = to_log_probabilities(raw, picture.shape, kind)
    with watch("superpixels"):
        layers = find_layers(picture, pixel_scores, config)
    with watch("regions"):
        probabilities = np.exp(pixel_scores)
        layer_scores = tuple(np.log(layer.means(probabilities)) for layer in layers)
    return Evidence(picture, pixel_scores, layers, layer_scores)


def _require_room(pixels: int, classes: int, config: Config) -> None:
    partitions = len(config.slic_sizes + config.felzenszwalb_scales)
    edges = 4 * pixels * (config.structure != "unaries")
    links = pixels * partitions * bool(auxiliary_layers(config.structure))
    methods = {config.method, "trws" if config.certify else config.method}
    solver = max(memory_needed(method, pixels, classes, edges, links) for method in methods)
    require_memory(
        solver + 12 * pixels * classes + 20 * (edges + links),
        f"refining {pixels / 1e6:.1f} megapixels with {classes} classes",
        "scale the photo down, or use --config fast or --config pixel-crf",
    )
