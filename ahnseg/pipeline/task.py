"""A photo that has been opened, with all that is needed to segment it."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.config import Config, Weights
from ahnseg.files.geotiff import MapPlace
from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.label_images import LabelEncoding
from ahnseg.imaging.windows import Window
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.scale import Scaling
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


@dataclass(frozen=True)
class Subject:
    """What is known pixel by pixel: of a whole photo, or of one window in it."""

    photo: np.ndarray
    imported: ScoreGrid | RoughLabels | None = None

    def crop(self, window: Window) -> "Subject":
        photo = np.ascontiguousarray(self.photo[window.slices])
        return replace(self, photo=photo, imported=self.imported and self.imported.crop(window))


@dataclass(frozen=True)
class Task:
    """`name` is for messages. The last three say how the result is to be written."""

    name: str
    setup: Setup
    subject: Subject
    scaling: Scaling
    encoding: LabelEncoding
    no_data: np.ndarray | None
    place: MapPlace | None
