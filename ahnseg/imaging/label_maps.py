"""Label maps: one class number a pixel."""

import io

import numpy as np
from PIL import Image

from ahnseg.imaging.classes import ClassTable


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
