"""Overlays and legends."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ahnseg.imaging.classes import ClassTable
from ahnseg.imaging.label_maps import label_shares, png_bytes


def overlay_png(photo: np.ndarray, labels: np.ndarray, classes: ClassTable) -> bytes:
    """The photo tinted by class, with a legend of the classes found at its right."""
    tinted = photo // 2 + paint(labels, classes) // 2
    tinted[outlines(labels)] = 255
    return png_bytes(with_legend(Image.fromarray(tinted), labels, classes))


def paint(labels: np.ndarray, classes: ClassTable) -> np.ndarray:
    return np.array(classes.colours, np.uint8)[labels]


def outlines(ids: np.ndarray) -> np.ndarray:
    edge = np.zeros(ids.shape, np.bool_)
    edge[1:] = ids[1:] != ids[:-1]
    edge[:, 1:] |= ids[:, 1:] != ids[:, :-1]
    return edge


def with_legend(
    image: Image.Image,
    labels: np.ndarray,
    classes: ClassTable,
    also: np.ndarray | None = None,
    size: int = 0,
) -> Image.Image:
    """List the classes in `labels` by share, and then any others in `also`."""
    shares = label_shares(labels)
    if also is not None:
        shares |= {label: 0.0 for label in np.unique(also).tolist() if label not in shares}
    found = list(shares)
    size = size or max(min(image.size) // 28, 12)
    typeface, line = font(size), round(1.5 * size)
    texts = [f"{classes.names[label]}  {shares[label]:.1%}".replace("\n", " ") for label in found]
    width = round(max(typeface.getlength(text) for text in texts)) + 3 * size
    height = max(image.height, line * len(found) + size)
    canvas = Image.new("RGB", (image.width + width, height), "white")
    canvas.paste(image)
    draw = ImageDraw.Draw(canvas)
    for row, (label, text) in enumerate(zip(found, texts, strict=True)):
        x, y = image.width + size // 2, size // 2 + row * line
        draw.rectangle((x, y, x + size, y + size), classes.colours[label], "black")
        draw.text((x + line, y + size // 2), text, "black", typeface, anchor="lm")
    return canvas


def font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's DejaVu Sans, as Pillow's own font lacks most accented letters."""
    import matplotlib

    return ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", size)
