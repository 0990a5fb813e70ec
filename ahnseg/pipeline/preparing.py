"""The pipeline as far as the network: photo → unaries → hierarchy → network."""

from dataclasses import dataclass
from math import prod

import numpy as np

from ahnseg.config import FEATURES, Config, Weights
from ahnseg.hierarchy.building import build_network
from ahnseg.hierarchy.evidence import Evidence, mean_scores
from ahnseg.hierarchy.layers import find_layers
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_photo, restore_labels, scaled_shape
from ahnseg.network.network import Network
from ahnseg.pipeline.memory import require_room
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.small_things import Guard
from ahnseg.pipeline.task import Setup, Subject
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch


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
        if setup.model:
            evidence, guard = _learned_evidence(picture, setup.model, setup.config, watch), None
        else:
            evidence, guard = _imported_evidence(picture, subject, setup.config, watch)
    return PreparedPhoto(subject.photo, evidence, setup.config, setup.weights, guard)


def working_picture(setup: Setup, subject: Subject) -> Picture:
    shape = scaled_shape(subject.photo.shape, setup.factor)
    require_room(setup, prod(shape))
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


def _learned_evidence(picture: Picture, model: Model, config: Config, watch: Stopwatch) -> Evidence:
    scores, descriptions = learned_scores(picture, model, config, watch)
    if not model.region_classifiers:
        return evidence_from(picture, scores, config, watch, model.emphasis)
    with watch("superpixels"):
        layers = find_layers(picture, np.exp(scores), config)
    with watch("regions"):
        layer_scores = tuple(
            classifier.scores(descriptions[0], scores, layer)
            for classifier, layer in zip(model.region_classifiers, layers, strict=False)
        )
    return Evidence(picture, scores, layers, layer_scores, model.emphasis)


def _imported_evidence(
    picture: Picture, subject: Subject, config: Config, watch: Stopwatch
) -> tuple[Evidence, Guard | None]:
    assert subject.imported
    with watch("unaries"):
        scores = subject.imported.log_probabilities(picture.shape)
    evidence = evidence_from(picture, scores, config, watch)
    if not config.keep_small or config.structure == "unaries":
        return evidence, None
    with watch("unaries"):
        guard = Guard(evidence, subject.imported)
        guard.hold_thin_parts()
    return evidence, guard


def base_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return labels.ravel()[: shape[0] * shape[1]].reshape(shape[:2]).astype(np.uint8)
