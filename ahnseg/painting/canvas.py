"""All that is computed once for a photo, as it does not depend on the strokes."""

import io
from dataclasses import dataclass

import numpy as np
import PIL.Image

from ahnseg import __version__
from ahnseg.config import Config
from ahnseg.files.identity import digest
from ahnseg.hierarchy.layers import auxiliary_layers, find_segments
from ahnseg.imaging.image import Image
from ahnseg.imaging.label_images import looked_up
from ahnseg.imaging.partition import Layer
from ahnseg.imaging.photos import Photo, decode_photo
from ahnseg.imaging.scaling import resize_nearest, resize_photo, scaled_shape, shape_within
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
    """`model_numbers[n]` is the project's number for the model's class n."""

    config: Config
    network: Dinov2 | None
    model: Model | None = None
    model_numbers: np.ndarray | None = None

    @cached_property
    def identity(self) -> str:
        """It changes with anything that the features or the model's answers depend on."""
        backbone = self.network.backbone if self.network else None
        model = (self.model.fingerprint, self.config) if self.model else None
        return digest(repr((__version__, backbone, model)).encode())

    def read(self, photo: Photo) -> Image:
        if self.model:
            return decode_photo(photo, self.model.levels, self.model.own_levels_up_to)
        return decode_photo(photo)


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
    picture = photo.guide_at(shape_within(shape, PREVIEW_PIXELS))
    has_regions = auxiliary_layers(tools.config.structure) > 0
    overlay_shape = shape_within(shape, _OVERLAY_PIXELS)
    return Canvas(
        shape=shape,
        picture=picture,
        appearance=describe(picture, tools.network),
        segments=find_segments(picture, tools.config) if has_regions else None,
        overlay_photo=photo.guide_at(overlay_shape),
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
