"""Photo → unaries → hierarchy → network → labels."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ahnseg.classes import numbered_classes
from ahnseg.config import Config, Weights
from ahnseg.errors import about
from ahnseg.evidence import imported_evidence, learned_evidence
from ahnseg.files.photos import Photo, read_photo
from ahnseg.files.reading import Source
from ahnseg.hierarchy.potentials import Evidence, build_network
from ahnseg.inference.solve import Solution
from ahnseg.model import Model, load_model
from ahnseg.network.network import Network
from ahnseg.scaling import resize_photo, restore_labels, working_shape
from ahnseg.segmentation import Segmentation, Trace
from ahnseg.solving import solve_as_configured
from ahnseg.timing import Stopwatch, one_thread
from ahnseg.unaries.imported import Scores

# Gentle enough to keep the small objects that a neural net finds; see docs/refining.md.
IMPORTED_WEIGHTS = Weights(
    pairwise=0.1,
    contrast=2.0,
    segment=0.15,
    segment_edge=0.2,
    segment_truncation=0.45,
    super_segment=0.02,
    super_segment_edge=0.2,
    super_segment_truncation=0.45,
)


def segment(photo: Photo, model: Model | None = None, config: Config | None = None) -> Segmentation:
    """Label every pixel of a photo, given as a path, a Pillow image or an array.

    The model defaults to the bundled MSRC-21 one, and the config to the full hierarchy.
    """
    model, config, watch = model or load_model(), config or Config(), Stopwatch()
    with watch("reading"):
        full = read_photo(photo)
        small = resize_photo(full, working_shape(full.shape, model.long_side))
    with one_thread():
        evidence = learned_evidence(small, model.learned, config, watch)
    weights = replace(model.weights[config.structure], **config.weights)
    network, solution = _build_and_solve(evidence, weights, config, watch)
    with watch("upsampling"):
        labels = restore_labels(base_labels(solution, small), small, full)
    trace = Trace(full, small, evidence, model.classes, model, config, weights)
    return Segmentation(labels, network, solution, watch.seconds, trace)


def refine(
    photo: Photo,
    scores: Scores,
    *,
    kind: str | None = None,
    layout: str | None = None,
    key: str | None = None,
    config: Config | None = None,
) -> Segmentation:
    """Sharpen another system's class scores, at the photo's resolution and with no model.

    Args:
        scores: An array, or the path of an .npy or .npz file.
        kind: "probabilities", "logits" or "costs". Needed unless the scores are normalised.
        layout: "hwc" or "chw". Needed only if the shapes leave it open.
        key: Which array to take from an .npz file that holds several.
    """
    config, watch = config or Config(), Stopwatch()
    with watch("reading"):
        full = read_photo(photo)
    with one_thread(), about(scores if isinstance(scores, str | Path | Source) else "scores"):
        evidence = imported_evidence(full, scores, (kind, layout, key), config, watch)
    weights = replace(IMPORTED_WEIGHTS, **config.weights)
    network, solution = _build_and_solve(evidence, weights, config, watch)
    trace = Trace(
        full, full, evidence, numbered_classes(network.label_count), None, config, weights
    )
    return Segmentation(base_labels(solution, full), network, solution, watch.seconds, trace)


def _build_and_solve(
    evidence: Evidence, weights: Weights, config: Config, watch: Stopwatch
) -> tuple[Network, Solution]:
    with watch("network"):
        network = build_network(evidence, config.structure, weights)
    with watch("inference"):
        return network, solve_as_configured(network, config)


def base_labels(solution: Solution, photo: np.ndarray) -> np.ndarray:
    height, width = photo.shape[:2]
    return solution.labels[: height * width].reshape(height, width).astype(np.uint8)
