"""A photo that has been opened, with all that is needed to segment it."""

from dataclasses import dataclass

import numpy as np

from ahnseg.config import Config, Weights
from ahnseg.files.geotiff import MapPlace
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.label_images import LabelEncoding
from ahnseg.imaging.windows import Window
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.scale import Scaling
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.imported.rough_labels import RoughLabels
from ahnseg.unaries.imported.scores import ScoreGrid


@dataclass(frozen=True)
class Setup:
    """What is the same for every window. `factor` is working pixels for each of the photo's."""

    config: Config
    weights: Weights
    classes: ClassTable
    factor: float
    model: Model | None = None
    stroke_network: Dinov2 | None = None


@dataclass(frozen=True)
class Subject:
    """What is known pixel by pixel: of a whole photo, or of one window in it.

    `strokes` has class numbers where the user painted, and VOID elsewhere.
    """

    photo: np.ndarray
    imported: ScoreGrid | RoughLabels | None = None
    strokes: np.ndarray | None = None

    def crop(self, window: Window) -> "Subject":
        photo = np.ascontiguousarray(self.photo[window.slices])
        strokes = None if self.strokes is None else self.strokes[window.slices].copy()
        return Subject(photo, self.imported and self.imported.crop(window), strokes)


@dataclass(frozen=True)
class Task:
    """`name` is for messages, as is `unpainted`, which says how any strokes were read.

    `encoding`, `no_data` and `place` say how the result is to be written.
    """

    name: str
    setup: Setup
    subject: Subject
    scaling: Scaling
    encoding: LabelEncoding
    no_data: np.ndarray | None
    place: MapPlace | None
    unpainted: str | None = None
