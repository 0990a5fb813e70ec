"""The pipeline as far as the network: photo → unaries → hierarchy → network."""

from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ahnseg.config import FEATURES, Config, Weights
from ahnseg.hierarchy.building import build_network
from ahnseg.hierarchy.evidence import Evidence, mean_scores
from ahnseg.hierarchy.layers import find_layers, layers_from
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.partition import Layer
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_photo, resize_strokes, restore_labels, scaled_shape
from ahnseg.network.network import Network
from ahnseg.pipeline.memory import require_room
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.settings import suited_to_strokes
from ahnseg.pipeline.small_things import Guard
from ahnseg.pipeline.task import Setup, Subject
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.strokes.correcting import corrected_scores
from ahnseg.unaries.strokes.describing import describe
from ahnseg.unaries.strokes.scores import stroke_scores

# Far more than all of a pixel's edges and links can weigh.
_HELD = 2000


@dataclass(frozen=True)
class PreparedPhoto:
    """What the network of a photo, or of one window, is made from."""

    photo: np.ndarray
    evidence: Evidence
    config: Config
    weights: Weights
    guard: Guard | None = None

    @property
    def working_photo(self) -> np.ndarray:
        return self.evidence.picture.rgb

    def network(self) -> Network:
        return build_network(self.evidence, self.config.structure, self.weights)

    def label_map(self, labels: np.ndarray) -> np.ndarray:
        """The labels of the network's nodes, as a map of the photo's own size."""
        small = self.working_photo
        return restore_labels(base_labels(labels, small.shape), small, self.photo)

    def unary_map(self) -> np.ndarray:
        """The same, if each pixel simply took its best class."""
        return self.label_map(self.evidence.pixel_scores.argmax(axis=-1))


def prepare(setup: Setup, subject: Subject, watch: Stopwatch) -> PreparedPhoto:
    with watch("reading"):
        picture = working_picture(setup, subject)
    with one_thread():
        if not setup.model:
            return _prepare_without_model(picture, setup, subject, watch)
        scores, descriptions = learned_scores(picture, setup.model, setup.config, watch)
        if setup.model.region_classifiers and subject.strokes is None:
            evidence = _with_region_classifiers(picture, scores, descriptions[0], setup, watch)
        else:
            evidence = corrected_evidence(picture, scores, setup, subject, watch)
    return PreparedPhoto(subject.photo, evidence, setup.config, setup.weights)


def working_picture(setup: Setup, subject: Subject) -> Picture:
    shape = scaled_shape(subject.photo.shape, setup.factor)
    require_room(setup, prod(shape), from_strokes=subject.imported is None)
    extent = max(shape) / setup.model.long_side if setup.model else 1.0
    return Picture(resize_photo(subject.photo, shape), extent)


def learned_scores(
    picture: Picture, model: Model, config: Config, watch: Stopwatch
) -> tuple[np.ndarray, list]:
    """The pixels' log-probabilities, and each source's description of the picture."""
    sources = [model.sources[name] for name in FEATURES[config.features]]
    with watch("features"):
        # A second look is worth its time only for the strongest source.
        descriptions = [
            s.describe(picture, config.mirror and s is sources[0], model.network) for s in sources
        ]
    with watch("unaries"):
        opinions = [s.pixel_scores(d) for s, d in zip(sources, descriptions, strict=True)]
        blend = model.blends.get(config.features)
        stacked = np.stack(opinions) if len(opinions) > 1 else opinions[0][None]  # saves a copy
        return blend.log_probabilities(stacked) if blend else opinions[0], descriptions


def evidence_from(
    picture: Picture,
    scores: np.ndarray,
    config: Config,
    watch: Stopwatch,
    emphasis: np.ndarray | float = 1.0,
) -> Evidence:
    """With regions that believe the mean of what their pixels believe."""
    with watch("superpixels"):
        probabilities = np.exp(scores)
        layers = find_layers(picture, probabilities, config)
    with watch("regions"):
        return Evidence(picture, scores, layers, mean_scores(layers, probabilities), emphasis)


def corrected_evidence(
    picture: Picture, scores: np.ndarray, setup: Setup, subject: Subject, watch: Stopwatch
) -> Evidence:
    """From scores that any strokes have yet to correct."""
    emphasis = setup.model.emphasis if setup.model else 1.0
    if subject.strokes is None:
        return evidence_from(picture, scores, setup.config, watch, emphasis)
    strokes = resize_strokes(subject.strokes, picture.shape)
    if strokes.min() != VOID:  # a window may have none
        with watch("features"):
            appearance = describe(picture, setup.stroke_network)
        with watch("unaries"):
            scores, _ = corrected_scores(scores, appearance, strokes)
    return _held(evidence_from(picture, scores, setup.config, watch, emphasis), strokes)


def _with_region_classifiers(
    picture: Picture, scores: np.ndarray, description: Any, setup: Setup, watch: Stopwatch
) -> Evidence:
    assert setup.model
    with watch("superpixels"):
        layers = find_layers(picture, np.exp(scores), setup.config)
    with watch("regions"):
        layer_scores = tuple(
            classifier.scores(description, scores, layer)
            for classifier, layer in zip(setup.model.region_classifiers, layers, strict=False)
        )
    return Evidence(picture, scores, layers, layer_scores, setup.model.emphasis)


def _prepare_without_model(
    picture: Picture, setup: Setup, subject: Subject, watch: Stopwatch
) -> PreparedPhoto:
    config = setup.config
    if subject.imported is None:
        return _prepare_from_strokes(picture, setup, subject, watch)
    with watch("unaries"):
        scores = subject.imported.log_probabilities(picture.shape)
    before = None if subject.strokes is None else scores.argmax(axis=2)
    evidence, guard = corrected_evidence(picture, scores, setup, subject, watch), None
    if config.keep_small and config.structure != "unaries":
        with watch("unaries"):
            guard = Guard(evidence, subject.imported)
            if before is not None:
                after = evidence.pixel_scores
                guard.leave_alone((after.argmax(axis=2) != before) | (after.min(axis=2) == -_HELD))
            guard.hold_thin_parts()
    return PreparedPhoto(subject.photo, evidence, config, setup.weights, guard)


def _prepare_from_strokes(
    picture: Picture, setup: Setup, subject: Subject, watch: Stopwatch
) -> PreparedPhoto:
    assert subject.strokes is not None
    with watch("features"):
        appearance = describe(picture, setup.stroke_network)
    with watch("unaries"):
        strokes = resize_strokes(subject.strokes, picture.shape)
        scores, compactness = stroke_scores(appearance, strokes, len(setup.classes))
    del appearance  # before the regions are found
    evidence = _held(evidence_from(picture, scores, setup.config, watch), strokes)
    weights = suited_to_strokes(setup.config, compactness, strokes.size)
    return PreparedPhoto(subject.photo, evidence, setup.config, weights)


def network_for_strokes(
    picture: Picture,
    segments: Layer | None,
    scores: np.ndarray,
    strokes: np.ndarray,
    compactness: float,
    config: Config,
) -> Network:
    """For a photo that is solved again and again, so that its `segments` are found only once."""
    probabilities = np.exp(scores)
    layers = layers_from(segments, picture, probabilities, config) if segments else ()
    evidence = Evidence(picture, scores.copy(), layers, mean_scores(layers, probabilities))
    weights = suited_to_strokes(config, compactness, strokes.size)
    return build_network(_held(evidence, strokes), config.structure, weights)


def _held(evidence: Evidence, strokes: np.ndarray) -> Evidence:
    """The same evidence, in which a painted pixel can now take no other class."""
    scores, painted = evidence.pixel_scores, strokes != VOID
    scores[painted] = -_HELD * (np.arange(scores.shape[2]) != strokes[painted][:, None])
    return evidence


def base_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return labels.ravel()[: shape[0] * shape[1]].reshape(shape[:2]).astype(np.uint8)
