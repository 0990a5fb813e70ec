"""The pipeline as far as the network: photo → unaries → hierarchy → network."""

from dataclasses import dataclass
from math import prod

import numpy as np

from ahnseg.config import FEATURES, Config, Weights
from ahnseg.files.photos import Photo, read_photo
from ahnseg.hierarchy.building import build_network
from ahnseg.hierarchy.evidence import Evidence, mean_scores
from ahnseg.hierarchy.layers import find_layers
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.label_images import LabelEncoding
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_photo, restore_labels, working_shape
from ahnseg.network.network import Network
from ahnseg.pipeline.backbones import with_backbone
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.settings import resolve_settings
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch, clocks_stopped


@dataclass(frozen=True)
class PreparedPhoto:
    """What a photo's network is made from. Reports and pictures read it too."""

    photo: np.ndarray
    evidence: Evidence
    classes: ClassTable
    model: Model | None
    config: Config
    weights: Weights
    encoding: LabelEncoding | None = None

    @property
    def working_photo(self) -> np.ndarray:
        return self.evidence.picture.rgb

    def network(self) -> Network:
        return build_network(self.evidence, self.config.structure, self.weights)

    def label_map(self, labels: np.ndarray) -> np.ndarray:
        """The labels of the network's nodes, as a map of the photo's own size."""
        small = self.working_photo
        return restore_labels(base_labels(labels, small.shape), small, self.photo)


def prepare_with_model(
    photo: Photo, model: Model, config: Config, watch: Stopwatch
) -> PreparedPhoto:
    with clocks_stopped():  # loading is no part of a photo's time
        model = with_backbone(model, config)
    config, weights = resolve_settings(config, model)
    with watch("reading"):
        full = read_photo(photo, model.levels, model.own_levels_up_to)
        shape = working_shape(full.shape, model.long_side)
        require_memory(
            bytes_to_segment(prod(shape), len(model.classes)),
            f"segmenting at {model.long_side} pixels",
            "train the model with a smaller --size",
        )
        picture = Picture(resize_photo(full, shape))
    with one_thread():
        evidence = learned_evidence(picture, model, config, watch)
    return PreparedPhoto(full, evidence, model.classes, model, config, weights)


def learned_evidence(picture: Picture, model: Model, config: Config, watch: Stopwatch) -> Evidence:
    """`config` must be resolved for the model."""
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
        pixel_scores = blend.log_probabilities(stacked) if blend else opinions[0]
    with watch("superpixels"):
        probabilities = np.exp(pixel_scores)
        layers = find_layers(picture, probabilities, config)
    with watch("regions"):
        if model.region_classifiers:
            layer_scores = tuple(
                classifier.scores(descriptions[0], pixel_scores, layer)
                for classifier, layer in zip(model.region_classifiers, layers, strict=False)
            )
        else:
            layer_scores = mean_scores(layers, probabilities)
    return Evidence(picture, pixel_scores, layers, layer_scores, model.emphasis)


def bytes_to_segment(pixels: int, classes: int) -> int:
    """Roughly the memory that a model's features, scores and network take at this working size."""
    return pixels * (400 + 24 * classes)


def base_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return labels.ravel()[: shape[0] * shape[1]].reshape(shape[:2]).astype(np.uint8)
