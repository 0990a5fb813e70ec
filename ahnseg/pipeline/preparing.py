"""The pipeline as far as the network: photo → unaries → hierarchy → network."""

from dataclasses import dataclass

import numpy as np

from ahnseg.config import Config, Weights
from ahnseg.files.photos import HIGH_BYTE, Photo, read_photo
from ahnseg.hierarchy.building import build_network
from ahnseg.hierarchy.evidence import Evidence
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.label_images import LabelEncoding
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_photo, restore_labels, working_shape
from ahnseg.network.network import Network
from ahnseg.pipeline.evidence import learned_evidence
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.settings import resolve_settings
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch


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
    config, weights = resolve_settings(config, model)
    with watch("reading"):
        full = read_photo(
            photo, *((HIGH_BYTE, True) if model.version == 1 else (model.levels, False))
        )
        picture = Picture(resize_photo(full, working_shape(full.shape, model.long_side)))
    with one_thread():
        evidence = learned_evidence(picture, model, config, watch)
    return PreparedPhoto(full, evidence, model.classes, model, config, weights)


def base_labels(labels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return labels.ravel()[: shape[0] * shape[1]].reshape(shape[:2]).astype(np.uint8)
