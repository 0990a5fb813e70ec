"""A trained model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ahnseg.config import FEATURES, Weights
from ahnseg.files.levels import Levels
from ahnseg.imaging.classes import ClassTable
from ahnseg.unaries.blend import Blend
from ahnseg.unaries.source import EvidenceSource


@dataclass(frozen=True, eq=False)
class Model:
    """Everything that `segment` needs. Get one from `load_model` or `train`.

    The public attributes are `class_names`, `colours`, `seen_images` and `fingerprint`.
    `blends` and `weights` are keyed by the choices of features that its `sources` allow.
    """

    name: str
    fingerprint: str
    version: int = field(repr=False)
    long_side: int = field(repr=False)
    classes: ClassTable = field(repr=False)
    sources: dict[str, EvidenceSource] = field(repr=False)
    blends: dict[str, Blend] = field(repr=False)
    weights: dict[str, dict[str, Weights]] = field(repr=False)
    emphasis: np.ndarray = field(repr=False)
    training: dict[str, Any] = field(repr=False)

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.classes.names

    @property
    def colours(self) -> tuple[tuple[int, int, int], ...]:
        return self.classes.colours

    @property
    def levels(self) -> Levels | None:
        """How its training photos were scaled, if they had over 8 bits."""
        return Levels(**self.training["levels"]) if self.training.get("levels") else None

    @property
    def seen_images(self) -> tuple[str, ...]:
        """The names of the images that it was fitted or tuned on."""
        return tuple(image["name"] for image in self.training["images"])


def features_within(sources: tuple[str, ...]) -> list[str]:
    """The choices of features that need no other source, the richest first."""
    return [features for features, needed in FEATURES.items() if set(needed) <= set(sources)]
