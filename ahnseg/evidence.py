"""Gathering the class evidence for every layer, from a model or from imported scores."""

import numpy as np

from ahnseg.colour import to_lab
from ahnseg.config import Config
from ahnseg.hierarchy.classifier import region_opinions, region_scores
from ahnseg.hierarchy.layers import find_layers
from ahnseg.hierarchy.potentials import Evidence, auxiliary_layers
from ahnseg.inference.solve import memory_needed
from ahnseg.limits import require_memory
from ahnseg.model import Learned
from ahnseg.timing import Stopwatch
from ahnseg.unaries.imported import Scores, read_scores, to_log_probabilities
from ahnseg.unaries.textons import encode_both_ways


def learned_evidence(
    photo: np.ndarray, learned: Learned, config: Config, watch: Stopwatch
) -> Evidence:
    with watch("features"):
        textons, mirrored = encode_both_ways(to_lab(photo), learned.dictionaries, config.mirror)
    with watch("unaries"):
        opinions = learned.first.opinions(textons, mirrored)
        pixel_scores = learned.stack.log_probabilities(opinions, textons.filters)
    with watch("superpixels"):
        layers = find_layers(photo, textons.lab, pixel_scores, config)
    with watch("regions"):
        layer_scores = []
        for layer, classifier in zip(layers, learned.regions, strict=False):
            own = region_scores(classifier.perceptron, layer, textons, mirrored)
            views = region_opinions(own, layer, pixel_scores, opinions.scene)
            layer_scores.append(classifier.calibration.log_probabilities(views))
    return Evidence(textons.lab, pixel_scores, layers, tuple(layer_scores), learned.emphasis)


def imported_evidence(
    photo: np.ndarray,
    scores: Scores,
    hints: tuple[str | None, str | None, str | None],
    config: Config,
    watch: Stopwatch,
) -> Evidence:
    """With no classifier of their own, regions take the mean of their pixels' probabilities."""
    kind, layout, key = hints
    with watch("unaries"):
        raw = read_scores(scores, photo.shape, layout, key)
        _require_room(photo.shape[0] * photo.shape[1], max(raw.shape[2], 2), config)
        pixel_scores = to_log_probabilities(raw, photo.shape, kind)
    with watch("superpixels"):
        lab = to_lab(photo)
        layers = find_layers(photo, lab, pixel_scores, config)
    with watch("regions"):
        probabilities = np.exp(pixel_scores)
        layer_scores = tuple(np.log(layer.means(probabilities)) for layer in layers)
    return Evidence(lab, pixel_scores, layers, layer_scores)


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
