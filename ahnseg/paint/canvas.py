"""Read an image for painting, and compute all that does not depend on its strokes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np

from ahnseg import __version__
from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.config import Config
from ahnseg.datasets.painted import grid_for_painting
from ahnseg.errors import AhnsegError
from ahnseg.image.bands import EVERY_BAND, BandChoice
from ahnseg.image.image import Image
from ahnseg.image.label_maps import look_up
from ahnseg.image.load import bands_to_show, every_band, fit_own_preprocessing, preprocess
from ahnseg.image.preprocessing import BandPreprocessing
from ahnseg.image.stored import read_bands
from ahnseg.io.align import align
from ahnseg.io.digests import digest
from ahnseg.io.raster import Raster
from ahnseg.io.read import ImageLike
from ahnseg.paint.features import Features
from ahnseg.pipeline.inputs import open_inputs
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.options import Inputs, SegmentOptions
from ahnseg.pipeline.segment import label_image
from ahnseg.pipeline.windows import Executor
from ahnseg.runtime.cached import cached_property
from ahnseg.runtime.limits import require_memory

_PREVIEW_PIXELS, _IMAGES_TRIED = 40_000, 10
# For each pixel, beside its values: the picture, and a few maps of labels. Three may be held.
_BYTES_A_PIXEL, _HELD = 12, 3


@dataclass(frozen=True)
class Tools:
    """What every image of a painting session is labelled with.

    `model_numbers[n]` is the project's number for the model's class n. With no model, images that
    have the bands of the `preprocessing` share its components. `reading` has the user's options
    for reading images, from which `bands` was made.
    """

    config: Config
    dinov2: Dinov2 | None
    model: Model | None = None
    model_numbers: np.ndarray | None = None
    bands: BandChoice = EVERY_BAND
    preprocessing: BandPreprocessing | None = None
    rgb: tuple[str, ...] = ()
    reading: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def identity(self) -> str:
        """It changes with anything that the features or the model's answers depend on."""
        backbone = self.dinov2.backbone if self.dinov2 else None
        model = (self.model.fingerprint, self.config) if self.model else None
        return digest(repr((__version__, backbone, model, self.bands, self.preprocessing)).encode())

    def read(self, image: ImageLike) -> Image:
        """Read an image in the slices that are painted on, which no model may turn."""
        if self.model:
            stored = read_bands(image, self.bands, self.model.preprocessing)
            grid = grid_for_painting(stored.grid)
            stored = replace(stored, raster=align(stored.raster, grid, are_labels=False))
            return preprocess(stored, self.model.preprocessing)
        stored = read_bands(image, self.bands)
        fits = (
            self.preprocessing and stored.names == self.preprocessing.names and not stored.is_photo
        )
        return preprocess(stored, self.preprocessing if fits else None)

    def segment_options(self) -> SegmentOptions:
        """Return the options that the model labels with. This loads SAM, if they need it."""
        config = self.config
        if not (self.model and (self.model.finder or config.sam)):  # only the Object tool needs it
            config = replace(config, sam=False, sam_folder=None)
        return SegmentOptions(config, self.model).with_sam()

    def suited_to(self, images: Sequence[ImageLike]) -> "Tools":
        """Check the options on the first image that can be read, and take its preprocessing.

        Strokes on one image can teach the others only if their components mean the same. The page
        reports a damaged file, but if the first few all fail, the first one's error is raised.
        """
        errors, wanted = [], self.model.preprocessing if self.model else None
        for image in images[:_IMAGES_TRIED]:
            try:
                stored = read_bands(image, self.bands, wanted)
                if self.rgb:
                    bands_to_show(every_band(image, self.bands, stored.grid), self.rgb)
                if self.model or stored.is_photo:
                    return self
                return replace(self, preprocessing=fit_own_preprocessing(stored))
            except AhnsegError as error:
                errors.append(error)
        raise errors[0]


@dataclass(frozen=True)
class ModelLabels:
    """A model's `labels`, in the project's numbers, and its `confidence` in grey levels.

    A model of objects also gives its instance map.
    """

    labels: np.ndarray
    confidence: np.ndarray
    objects: np.ndarray | None = None

    def of_slice(self, number: int) -> "ModelLabels":
        objects = None if self.objects is None else self.objects[number]
        return ModelLabels(self.labels[number], self.confidence[number], objects)


@dataclass(frozen=True)
class Canvas:
    """An image with its features.

    A preview has one pixel from each square of `step` pixels: the features' lattice.
    """

    image: Image
    step: int
    features: Features
    answer: ModelLabels | None

    @property
    def preview_shape(self) -> tuple[int, ...]:
        return tuple(ceil(side / self.step) for side in self.image.shape)

    def on_lattice(self, values: np.ndarray) -> np.ndarray:
        lattice = self.features.lattice
        return np.asarray(values[lattice.rows, lattice.columns].reshape(self.preview_shape))


def prepare_canvas(image: Image, tools: Tools, answer: ModelLabels | None = None) -> Canvas:
    """Compute a flat image's features and the model's labels.

    The model's `answer` is found here, unless it is given.
    """
    height, width = image.shape
    needed = _HELD * height * width * (_BYTES_A_PIXEL + image.values.shape[2] * 4)
    require_memory(needed, f"{image.name}: painting on it", "cut out a part, and paint on that")
    step = ceil((height * width / _PREVIEW_PIXELS) ** 0.5)
    features = Features(image, tools.dinov2, *lattice(slice(0, height), slice(0, width), step))
    return Canvas(image, step, features, answer or model_answer(image, tools))


def model_answer(image: Image, tools: Tools) -> ModelLabels | None:
    if not tools.model or tools.model_numbers is None:
        return None
    opened = open_inputs(Inputs(image), tools.segment_options())
    result = label_image(opened, Executor(keeps_confidence=True))
    return ModelLabels(
        look_up(tools.model_numbers, result.numbers), result.confidence, result.object_numbers
    )


def volume_answer(path: ImageLike, tools: Tools) -> ModelLabels | None:
    """Label a volume as the model wants it cut, and turn the result to the painted slices."""
    assert tools.model
    preprocessing = tools.model.preprocessing
    image = preprocess(read_bands(path, tools.bands, preprocessing), preprocessing)
    if not (answer := model_answer(image, tools)):
        return None
    grid, maps = grid_for_painting(image.grid), (answer.labels, answer.confidence, answer.objects)
    rasters = [Raster(each[..., None]).on(image.grid) for each in maps if each is not None]
    return ModelLabels(*(np.asarray(align(each, grid).values)[..., 0] for each in rasters))


def lattice(rows: slice, columns: slice, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Map the row and the column of the middle of each square of `step` pixels in a box."""
    ys, xs = (
        np.minimum(
            np.arange(side.start, side.stop, step, dtype=np.int32) + step // 2, side.stop - 1
        )
        for side in (rows, columns)
    )
    down, across = np.meshgrid(ys, xs, indexing="ij")
    return down, across
