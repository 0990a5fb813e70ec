"""Pictures for people: overlays with legends, sheets of masks, and how an answer came about."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ahnseg.hierarchy.layers import segment_scales
from ahnseg.imaging.classes import VOID, ClassTable, Colour
from ahnseg.imaging.label_images import label_shares, looked_up, png_bytes
from ahnseg.imaging.partition import GIVEN, UNCOVERED
from ahnseg.imaging.scaling import resize_nearest, resize_photo, working_shape
from ahnseg.network.network import FREE
from ahnseg.pipeline.result import Segmentation
from ahnseg.runtime.blocks import row_blocks
from ahnseg.runtime.text import printable

_TITLE, _GAP = 22, 6
# A panel's long side, and the panels in a row: of a contact sheet, and of an explanation.
_CONTACT_PANEL, _CONTACT_COLUMNS = 200, 6
_PANEL, _COLUMNS = 320, 4
_TITLES_BY_KIND = {"super_segment": "super-segments", GIVEN: "your regions"}


def overlay_png(photo: np.ndarray, labels: np.ndarray, classes: ClassTable) -> bytes:
    """The photo tinted by class, with a legend of the classes found at its right."""
    return png_bytes(with_legend(Image.fromarray(tinted(photo, labels, classes)), labels, classes))


def tinted(photo: np.ndarray, labels: np.ndarray, classes: ClassTable) -> np.ndarray:
    picture = paint(labels, classes)
    for rows in row_blocks(photo):
        picture[rows] = photo[rows] // 2 + picture[rows] // 2
    picture[outlines(labels)] = 255
    return picture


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
    texts = [printable(text) for text, _ in entries]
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
        draw.text((x, y + 4), printable(title), "black", typeface)
        sheet.paste(Image.fromarray(pixels), (x, y + _TITLE))
    return sheet


def font(size: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's DejaVu Sans, as Pillow's own font lacks most accented letters."""
    import matplotlib

    return ImageFont.truetype(f"{matplotlib.get_data_path()}/fonts/ttf/DejaVuSans.ttf", size)


def contact_sheet_png(
    examples: list[tuple[str, np.ndarray, np.ndarray]], classes: ClassTable
) -> bytes:
    """Each example is a name, a photo and its class numbers."""
    panels = []
    for name, photo, truth in examples:
        shape = working_shape(photo.shape, _CONTACT_PANEL)
        labels = resize_nearest(truth, shape)
        mask = hatched(paint(np.where(labels == VOID, 0, labels), classes), labels == VOID)
        panels += [(name[-28:], resize_photo(photo, shape)), ("", mask)]
    entries = [*zip(classes.names, classes.colours, strict=True), ("hatched: ignored", (255,) * 3)]
    return png_bytes(with_entries(sheet_of(panels, _CONTACT_COLUMNS, _CONTACT_PANEL), entries, 13))


def explanation_png(result: Segmentation) -> bytes:
    """A volume's is of its middle slice."""
    prepared, classes = result.whole.prepared, result.classes
    shape, shown = working_shape(result.image.shape[-2:], _PANEL), _shown_slice(result)
    scores = resize_nearest(prepared.evidence.pixel_scores[shown], shape)
    unaries, final = (
        scores.argmax(axis=-1).astype(np.uint8),
        resize_nearest(result.numbers[shown], shape),
    )
    panels = [
        ("photo", resize_photo(prepared.evidence.image.guide[shown], shape)),
        ("unaries", paint(unaries, classes)),
        *_layer_panels(result, shape),
        ("result", paint(final, classes)),
    ]
    sheet = sheet_of(panels, _COLUMNS, _PANEL)
    return png_bytes(with_legend(sheet, final, classes, also=unaries, size=14))


def _shown_slice(result: Segmentation) -> tuple[int, ...]:
    return tuple(side // 2 for side in result.image.shape[:-2])


def _layer_panels(result: Segmentation, shape: tuple[int, int]) -> list[tuple[str, np.ndarray]]:
    panels, prepared = [], result.whole.prepared
    titles = [f"{kind.title} {scale:g}" for kind, scale in segment_scales(prepared.config)]
    layer_labels = result.network.split(result.solution.labels)[1:]
    for layer, labels in zip(prepared.evidence.layers, layer_labels, strict=True):
        for index, partition in enumerate(layer.partitions):
            own = labels[layer.starts[index] : layer.starts[index + 1]]
            ids = resize_nearest(partition.ids[_shown_slice(result)], shape)
            pixels = hatched(paint(own[ids], result.classes), own[ids] == FREE)
            pixels[ids == UNCOVERED] = 255
            if partition.kind != "colour_cell":
                pixels[outlines(ids)] = 230
            else:  # outlines would cover such scattered regions, so each gets its own shade
                shades = np.random.default_rng(0).uniform(0.55, 1, len(own))
                pixels = (pixels * shades[ids][..., None]).astype(np.uint8)
            title = _TITLES_BY_KIND.get(partition.kind) or titles[index]
            panels.append((f"{title}: {(own == FREE).sum()} of {len(own)} free (hatched)", pixels))
    return panels
