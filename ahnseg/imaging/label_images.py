"""Label maps: one class number a pixel."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image

from ahnseg.imaging.classes import ClassTable


@dataclass(frozen=True)
class LabelEncoding:
    """How a user's mask writes classes: number n is `values[n]`. With no palette, it is RGB."""

    values: np.ndarray
    palette: np.ndarray | None
    first_is_clear: bool = False

    def png(self, numbers: np.ndarray, classes: ClassTable) -> bytes:
        if self.palette is None:
            colours = np.array(classes.colours, np.uint8)
            if self.first_is_clear:
                colours = np.insert(colours, 3, 255, axis=1)
                colours[0] = 0
            return png_bytes(Image.fromarray(colours[numbers]))
        image = Image.fromarray(self.values[numbers])
        if self.values.dtype == np.uint8:
            image.putpalette(self.palette.tobytes())
        return png_bytes(image)


def label_png(labels: np.ndarray, classes: ClassTable) -> bytes:
    image = Image.fromarray(labels)
    # A full palette keeps the file at 8 bits a pixel, which every reader understands.
    image.putpalette(np.array(classes.colours, np.uint8).tobytes().ljust(768, b"\0"))
    return png_bytes(image)


def label_shares(labels: np.ndarray) -> dict[int, float]:
    """The fraction of pixels that each uint8 label has, largest first; none that is absent."""
    counts = np.array(Image.fromarray(labels).histogram())
    order = np.argsort(-counts, kind="stable").tolist()
    return {label: float(counts[label] / labels.size) for label in order if counts[label]}


def png_bytes(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=6 if image.width * image.height < 4e6 else 1)
    return buffer.getvalue()
