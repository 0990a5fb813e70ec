"""The Model type: a trained classifier with its classes, its scale and its weights."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ahnseg.backbones.backbone import Backbone
from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.config import FEATURES, Weights
from ahnseg.image.classes import ClassTable
from ahnseg.image.label_maps import LabelEncoding, plain_encoding
from ahnseg.image.preprocessing import Preprocessing
from ahnseg.objects.finder import ObjectFinder
from ahnseg.unaries.classifiers import Stacker
from ahnseg.unaries.source import EvidenceSource


@dataclass(frozen=True)
class TrainingScale:
    """How large the training images were, and how they were scaled.

    Attributes:
        default: "fit" or "native", for images that are segmented with no scale.
        factor: Working pixels for each pixel of a training image.
        window: The (height, width) that was learned from, in working pixels.
        image_shape: The (height, width) of a middling training image, in its own pixels.
        pixel_size: The side of a training image's pixel in metres, if they all stated it.
        long_sides: Those of the smallest and the largest training image. They are None if the
            user chose the scale, which then holds for an image of any size.
    """

    default: str
    factor: float
    window: tuple[int, int]
    image_shape: tuple[int, int]
    pixel_size: float | None = None
    long_sides: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """Everything that `segment` needs. Get one from `load_model` or `train`.

    The public attributes are `class_names`, `colours`, `object_classes`, `seen_images` and
    `fingerprint`. docs/formats.md describes the others. `stackers` and `weights` are keyed by the
    choices of features that its `sources` allow, and `stored` is what `save_model` writes. One that
    was just trained knows the folders that it `learned_from`. `load_backbone` sets the last two.
    """

    name: str
    fingerprint: str
    long_side: int
    scale: TrainingScale
    classes: ClassTable
    backbone: Backbone | None
    sources: dict[str, EvidenceSource]
    stackers: dict[str, Stacker]
    partitions: dict[str, Any]
    weights: dict[str, dict[str, Weights]]
    emphasis: np.ndarray
    preprocessing: Preprocessing
    training: dict[str, Any]
    solved_whole: bool
    keeps_values: bool
    stored: dict[str, np.ndarray]
    finder: ObjectFinder | None = None
    is_bundled: bool = False
    learned_from: str = ""
    dinov2: Dinov2 | None = None
    fallback: str | None = None

    def __repr__(self) -> str:
        return f"Model(name={self.name!r}, fingerprint={self.fingerprint!r})"

    def identity(self) -> dict[str, Any]:
        """Describe the model for a report."""
        backbone = self.backbone and asdict(self.backbone)
        return {
            "name": self.name,
            "fingerprint": self.fingerprint,
            "backbone": backbone,
            "fallback": self.fallback,
        }

    @property
    def encoding(self) -> LabelEncoding:
        """Labels count the classes from 0, unless it `keeps_values` as it was given them."""
        return plain_encoding(self.classes, self.classes.indices if self.keeps_values else None)

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.classes.names

    @property
    def colours(self) -> tuple[tuple[int, int, int], ...]:
        return self.classes.colours

    @property
    def object_classes(self) -> tuple[str, ...]:
        """The names of the classes whose objects it tells apart. Most models have none."""
        numbers = sorted(self.finder.settings.classes) if self.finder else []
        return tuple(self.classes.names[number] for number in numbers)

    @property
    def seen_images(self) -> tuple[str, ...]:
        """The names of the images that it was fitted or tuned on."""
        return tuple(image["name"] for image in self.training["images"])


def features_within(sources: tuple[str, ...]) -> list[str]:
    """List the choices of features that need no other source, the richest first."""
    return [features for features, needed in FEATURES.items() if set(needed) <= set(sources)]
