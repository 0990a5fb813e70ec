"""All that is computed once for a photo, as it does not depend on the strokes."""

import io
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import PIL.Image

from ahnseg import __version__
from ahnseg.config import Config
from ahnseg.errors import AhnsegError
from ahnseg.files.identity import digest
from ahnseg.hierarchy.layers import auxiliary_layers, find_segments
from ahnseg.imaging.bands import EVERY_BAND, BandChoice
from ahnseg.imaging.image import Image
from ahnseg.imaging.intake import BandIntake
from ahnseg.imaging.label_images import looked_up
from ahnseg.imaging.partition import Layer
from ahnseg.imaging.photos import image_from, own_intake, require_flat, shown_as
from ahnseg.imaging.scaling import resize_nearest, resize_photo, scaled_shape, shape_within
from ahnseg.imaging.stored import Photo, stored_bands
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.opening import Given
from ahnseg.pipeline.segment import segment_photo
from ahnseg.runtime.lazy import cached_property
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.strokes.describing import Appearance, describe

# A preview is solved with the first number of pixels, and its outlines are drawn with the second.
PREVIEW_PIXELS, _OVERLAY_PIXELS = 80_000, 1_000_000
_MOST_PIXELS_SHOWN = 24_000_000
_LONGEST_SIDE_SHOWN = 16_000


@dataclass(frozen=True)
class Tools:
    """`model_numbers[n]` is the project's number for the model's class n.

    With no model, images that have the bands of the `intake` share its components.
    """

    config: Config
    network: Dinov2 | None
    model: Model | None = None
    model_numbers: np.ndarray | None = None
    bands: BandChoice = EVERY_BAND
    intake: BandIntake | None = None
    rgb: tuple[str, ...] = ()

    @cached_property
    def identity(self) -> str:
        """It changes with anything that the features or the model's answers depend on."""
        backbone = self.network.backbone if self.network else None
        model = (self.model.fingerprint, self.config) if self.model else None
        return digest(repr((__version__, backbone, model, self.bands, self.intake)).encode())

    def read(self, photo: Photo) -> Image:
        intake = self.model.intake if self.model else None
        stored = require_flat(stored_bands(photo, self.bands, intake))
        if self.model:
            return image_from(stored, intake)
        fits = self.intake and stored.names == self.intake.names and not stored.is_photo
        return image_from(stored, self.intake if fits else None)

    def shown(self, photo: Photo) -> np.ndarray:
        return shown_as(photo, self.rgb, self.bands) if self.rgb else self.read(photo).guide

    def suited_to(self, first: Photo) -> "Tools":
        """Strokes on one image can teach the others only if their components mean the same."""
        with suppress(AhnsegError):  # the page reports a file that cannot be read
            if not self.model and not (stored := stored_bands(first, self.bands)).is_photo:
                return replace(self, intake=own_intake(stored))
        return self


@dataclass(frozen=True)
class Canvas:
    """`shape` is the photo's own. `picture` is the small copy on which previews are solved.

    `overlay_photo` and `valid` have the size of the overlay. `answer` has the model's labels, at
    full size.
    """

    shape: tuple[int, ...]
    picture: Image
    appearance: Appearance
    segments: Layer | None
    overlay_photo: Image
    valid: np.ndarray | None
    answer: np.ndarray | None


def prepare_canvas(given: Photo, tools: Tools) -> Canvas:
    photo, answer = tools.read(given), None
    shape = photo.shape
    if tools.model and tools.model_numbers is not None:
        numbers = segment_photo(photo, Given(tools.model), tools.config).numbers
        answer = looked_up(tools.model_numbers, numbers)
    picture = photo.resized(shape_within(shape, PREVIEW_PIXELS))
    has_regions = auxiliary_layers(tools.config.structure) > 0
    overlay_shape = shape_within(shape, _OVERLAY_PIXELS)
    return Canvas(
        shape=shape,
        picture=picture,
        appearance=describe(picture, tools.network),
        segments=find_segments(picture, tools.config) if has_regions else None,
        overlay_photo=photo.resized(overlay_shape),
        valid=None if photo.valid is None else resize_nearest(photo.valid, overlay_shape),
        answer=answer,
    )


def browser_picture(photo: np.ndarray) -> bytes:
    """A JPEG of the photo as ahnseg reads it: upright, in 8 bits, and small enough to show."""
    shape = shape_within(photo.shape, _MOST_PIXELS_SHOWN)
    shape = scaled_shape(shape, min(_LONGEST_SIDE_SHOWN / max(shape), 1))
    buffer = io.BytesIO()
    PIL.Image.fromarray(resize_photo(photo, shape)).save(buffer, "JPEG", quality=95, subsampling=0)
    return buffer.getvalue()
