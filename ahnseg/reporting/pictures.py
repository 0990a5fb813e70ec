"""Overlays, legends and sheets of pictures."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ahnseg.imaging.classes import VOID, ClassTable, Colour
from ahnseg.imaging.label_images import label_shares, looked_up, png_bytes
from ahnseg.runtime.blocks import row_blocks

_TITLE, _GAP = 22, 6


def overlay_png(photo: np.ndarray, labels: np.ndarray, classes: ClassTable) -> bytes:
    """The photo tinted by class, with a legend of the classes found at its right."""
    tinted = paint(labels, classes)
    for rows in row_blocks(photo):
        tinted[rows] = photo[rows] // 2 + tinted[rows] // 2
    tinted[outlines(labels)] = 255
    return png_bytes(with_legend(Image.fromarray(tinted), labels, classes))


def paint(labels: np.ndarray, classes: ClassTable) -> np.ndarray:
    """Pixels with no data are black, and so are nodes that are FREE."""
    colours = np.zeros((VOID + 1, 3), np.uint8)
    colours[: len(classes)] = classes.colours
    return looked_up(colours, labels)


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
    entries = [
        (f"{classes.names[n]}  {share:.1%}", classes.colours[n]) for n, share in shares.items()
    ]
    return with_entries(image, entries, size or max(min(image.size) // 28, 12))


def with_entries(
    image: Image.Image, entries: Sequence[tuple[str, Colour]], size: int
) -> Image.Image:
    """A legend at the image's right."""
    typeface, line = font(size), round(1.5 * size)
    texts = [text.replace("\n", " ") for text, _ in entries]
    width = round(max(map(typeface.getlength, texts), default=0)) + 3 * size
    height = max(image.height, line * len(texts) + size)
    canvas = Image.new("RGB", (image.width + width, height), "white")
    canvas.paste(image)
    draw = ImageDraw.Draw(canvas)
    for row, (text, (_, colour)) in enumerate(zip(texts, entries, strict=True)):
        x, y = image.width + size // 2, size // 2 + row * line
        draw.rectangle((x, y, x + size, y + size), colour, "black")
        draw.text((x + line, y + size // 2), text, "black", typeface, anchor="lm")
    return canvas


def hatched(pixels: np.ndarray, where: np.ndarray) -> np.ndarray:
    stripes = np.where(np.indices(where.shape).sum(axis=0) % 6 < 2, 120, 255)
    return np.where(where[..., None], stripes[..., None], pixels).astype(np.uint8)


def sheet_of(panels: list[tuple[str, np.ndarray]], most_columns: int, width: int) -> Image.Image:
    """Titled pictures in a grid."""
    columns, typeface = min(len(panels), most_columns), font(12)
    step_x, step_y = width + _GAP, max(len(pixels) for _, pixels in panels) + _TITLE + _GAP
    sheet = Image.new("RGB", (columns * step_x, -(-len(panels) // columns) * step_y), "white")
    draw = ImageDraw.Draw(sheet)
    for index, (title, pixels) in enumerate(panels):
        x, y = index % columns * step_x + _GAP, index // columns * step_y
        draw.text((x, y + 4), title.encode(errors="replace").decode(), "black", typeface)
        sheet.paste(Image.fromarray(pixels), (x, y + _TITLE))
    return sheet


def font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's DejaVu Sans, as Pillow's own font lacks most accented letters."""
    import matplotlib

    return ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", size)
