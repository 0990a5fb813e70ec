"""All that is computed once for a photo or a slice, as it does not depend on the strokes."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ahnseg.imaging.image import Image
from ahnseg.imaging.label_images import looked_up
from ahnseg.painting.features import Features
from ahnseg.painting.tools import Tools
from ahnseg.pipeline.opening import Given
from ahnseg.pipeline.segment import segment_photo
from ahnseg.pipeline.windowed import Spread
from ahnseg.runtime.limits import require_memory

_PREVIEW_PIXELS = 40_000
# For each pixel, beside its values: the picture, and a few maps of labels. Three may be held.
_BYTES_A_PIXEL, _HELD = 12, 3


@dataclass(frozen=True)
class Answer:
    """A model's `labels`, in the project's numbers, and its `confidence` in grey levels."""

    labels: np.ndarray
    confidence: np.ndarray


@dataclass(frozen=True)
class Canvas:
    """A preview has one pixel from each square of `step` pixels: the features' lattice."""

    image: Image
    step: int
    features: Features
    answer: Answer | None

    @property
    def preview_shape(self) -> tuple[int, ...]:
        return tuple(ceil(side / self.step) for side in self.image.shape)

    def on_lattice(self, values: np.ndarray) -> np.ndarray:
        lattice = self.features.lattice
        return np.asarray(values[lattice.rows, lattice.columns].reshape(self.preview_shape))


def prepare_canvas(image: Image, tools: Tools, answer: Answer | None = None) -> Canvas:
    """Of a flat image. The model's `answer` is found here, unless it is given."""
    height, width = image.shape
    needed = _HELD * height * width * (_BYTES_A_PIXEL + image.values.shape[2] * 4)
    require_memory(needed, f"{image.name}: painting on it", "cut out a part, and paint on that")
    step = ceil((height * width / _PREVIEW_PIXELS) ** 0.5)
    features = Features(image, tools.network, lattice(slice(0, height), slice(0, width), step))
    return Canvas(image, step, features, answer or model_answer(image, tools))


def model_answer(image: Image, tools: Tools) -> Answer | None:
    if not tools.model or tools.model_numbers is None:
        return None
    result = segment_photo(image, Given(tools.model), tools.config, Spread(keeps_confidence=True))
    assert result.solved.confidence is not None
    return Answer(looked_up(tools.model_numbers, result.numbers), result.solved.confidence)


def lattice(rows: slice, columns: slice, step: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the middle of each square of `step` pixels in a box, row by row."""
    ys, xs = (
        np.minimum(
            np.arange(side.start, side.stop, step, dtype=np.int32) + step // 2, side.stop - 1
        )
        for side in (rows, columns)
    )
    return ys.repeat(len(xs)), np.tile(xs, len(ys))
