"""What `ahnseg paint` was started with, and how it reads an image."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ahnseg import __version__
from ahnseg.config import Config
from ahnseg.errors import AhnsegError
from ahnseg.files.identity import digest
from ahnseg.imaging.bands import EVERY_BAND, BandChoice
from ahnseg.imaging.image import Image
from ahnseg.imaging.intake import BandIntake
from ahnseg.imaging.photos import image_from, own_intake
from ahnseg.imaging.stored import Photo, stored_bands
from ahnseg.pipeline.model import Model
from ahnseg.runtime.lazy import cached_property
from ahnseg.unaries.dinov2.network import Dinov2


@dataclass(frozen=True)
class Tools:
    """`model_numbers[n]` is the project's number for the model's class n.

    With no model, images that have the bands of the `intake` share its components. `train_flags`
    make training read the images as they are read here.
    """

    config: Config
    network: Dinov2 | None
    model: Model | None = None
    model_numbers: np.ndarray | None = None
    bands: BandChoice = EVERY_BAND
    intake: BandIntake | None = None
    rgb: tuple[str, ...] = ()
    train_flags: tuple[str, ...] = ()

    @cached_property
    def identity(self) -> str:
        """It changes with anything that the features or the model's answers depend on."""
        backbone = self.network.backbone if self.network else None
        model = (self.model.fingerprint, self.config) if self.model else None
        return digest(repr((__version__, backbone, model, self.bands, self.intake)).encode())

    def read(self, photo: Photo) -> Image:
        intake = self.model.intake if self.model else None
        bands = replace(self.bands, arranging=replace(self.bands.arranging, keeps_slices=True))
        stored = stored_bands(photo, bands, intake)
        if self.model:
            return image_from(stored, intake)
        fits = self.intake and stored.names == self.intake.names and not stored.is_photo
        return image_from(stored, self.intake if fits else None)

    def suited_to(self, first: Photo) -> "Tools":
        """Strokes on one image can teach the others only if their components mean the same."""
        with suppress(AhnsegError):  # the page reports a file that cannot be read
            if not self.model and not (stored := stored_bands(first, self.bands)).is_photo:
                return replace(self, intake=own_intake(stored))
        return self
