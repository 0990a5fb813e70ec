"""Draw labels over images: overlays with legends, contact sheets, and sections of a volume."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import PIL.Image
from PIL import ImageDraw

from ahnseg.analysis.drawing import (
    add_scale_bar,
    contrast_table,
    font,
    overlay_colours,
    stretch_contrast,
    tint,
    true_width,
    write_numbers,
)
from ahnseg.geometry import Grid, Span, Window
from ahnseg.hierarchy.layers import segment_scales
from ahnseg.image.classes import VOID, ClassTable, Colour
from ahnseg.image.image import Image
from ahnseg.image.label_maps import label_counts, label_shares, look_up, png_bytes
from ahnseg.image.partition import GIVEN, UNCOVERED
from ahnseg.image.resample import resize_bytes, resize_nearest, working_shape
from ahnseg.io.lazy import copy_window
from ahnseg.network.network import FREE
from ahnseg.pipeline.result import Segmentation
from ahnseg.runtime.messages import printable

_TITLE, _GAP = 22, 6
# A panel's long side, and the panels in a row: of a contact sheet, and of an explanation.
_CONTACT_PANEL, _CONTACT_COLUMNS = 200, 6
_PANEL, _COLUMNS = 320, 4
_TITLES_BY_KIND = {"super_segment": "super-segments", GIVEN: "your regions"}
_SECTIONS, _LEAST_SIDE, _WHITE = 5, 24, (255, 255, 255)
_ROOM_FOR_A_NUMBER, _LONGEST_ZOOMED = 26, 2400


def overlay_png(
    image: Image, labels: np.ndarray, classes: ClassTable, objects: np.ndarray | None = None
) -> bytes:
    """Draw an image tinted by class, with a legend and a scale bar. A stack gets sections.

    Any `objects` are outlined and numbered. A small image is then enlarged, to make room for that.
    """
    if image.grid.is_stack:
        sheet, size = _sections(image, labels, classes, objects), 14
    else:
        rgb, own = stretch_contrast(image.guide, labels != VOID), labels
        if objects is not None:
            shape = image.grid.scaled(_zoom_for(objects))
            rgb, own, objects = (resize_nearest(each, shape) for each in (rgb, labels, objects))
        sheet = PIL.Image.fromarray(_panel(rgb, own, classes, objects))
        sheet = add_scale_bar(sheet, *true_width(image.grid), size=(size := _text_size(sheet)))
    colours = tuple(colour or _WHITE for colour in overlay_colours(classes))
    return png_bytes(add_legend(sheet, labels, replace(classes, colours=colours), size=size))


def _zoom_for(objects: np.ndarray) -> int:
    if (most := _LONGEST_ZOOMED // max(objects.shape)) < 2 or not objects.any():
        return 1
    areas = np.bincount(objects.ravel())[1:]
    return int(np.clip(np.ceil(_ROOM_FOR_A_NUMBER / np.median(areas[areas > 0]) ** 0.5), 1, most))


def _panel(
    rgb: np.ndarray, labels: np.ndarray, classes: ClassTable, objects: np.ndarray | None
) -> np.ndarray:
    picture, is_void = tint(rgb, labels, classes, objects), labels == VOID
    picture[is_void] = rgb[is_void].max(axis=1, keepdims=True) // 3  # dim, but still to be seen
    return picture if objects is None else write_numbers(picture, objects)


def _text_size(image: PIL.Image.Image) -> int:
    return max(min(image.size) // 36, 12)


def paint(labels: np.ndarray, classes: ClassTable) -> np.ndarray:
    """Colour a label map. Pixels with no data are black, and so are nodes that are FREE."""
    colours = np.zeros((VOID + 1, 3), np.uint8)
    colours[: len(classes)] = classes.colours
    return look_up(colours, labels)


def outlines(ids: np.ndarray) -> np.ndarray:
    edge = np.zeros(ids.shape, np.bool_)
    edge[1:] = ids[1:] != ids[:-1]
    edge[:, 1:] |= ids[:, 1:] != ids[:, :-1]
    return edge


def add_legend(
    image: PIL.Image.Image,
    labels: np.ndarray,
    classes: ClassTable,
    also: np.ndarray | None = None,
    size: int = 0,
) -> PIL.Image.Image:
    """List the classes in `labels` by share, and then any others in `also`."""
    shares = label_shares(labels)
    if also is not None:
        shares |= {label: 0.0 for label in np.unique(also).tolist() if label not in shares}
    entries = [
        (f"{classes.names[n]}  {share:.1%}", classes.colours[n]) for n, share in shares.items()
    ]
    return add_entries(image, entries, size or _text_size(image))


def add_entries(
    image: PIL.Image.Image, entries: Sequence[tuple[str, Colour]], size: int
) -> PIL.Image.Image:
    """Add a legend at the image's right."""
    typeface, line = font(size), round(1.5 * size)
    texts = [printable(text) for text, _ in entries]
    width = round(max(map(typeface.getlength, texts), default=0)) + 3 * size
    height = max(image.height, line * len(texts) + size)
    canvas = PIL.Image.new("RGB", (image.width + width, height), "white")
    canvas.paste(image)
    draw = ImageDraw.Draw(canvas)
    for row, (text, (_, colour)) in enumerate(zip(texts, entries, strict=True)):
        x, y = image.width + size // 2, size // 2 + row * line
        draw.rectangle((x, y, x + size, y + size), colour, "black")
        draw.text((x + line, y + size // 2), text, "black", typeface, anchor="lm")
    return canvas


def hatch(pixels: np.ndarray, where: np.ndarray) -> np.ndarray:
    stripes = np.where(np.indices(where.shape).sum(axis=0) % 6 < 2, 120, 255)
    return np.where(where[..., None], stripes[..., None], pixels).astype(np.uint8)


def arrange_panels(
    panels: list[tuple[str, np.ndarray]], most_columns: int, width: int
) -> PIL.Image.Image:
    """Arrange titled pictures in a grid."""
    columns, typeface = min(len(panels), most_columns), font(12)
    step_x, step_y = width + _GAP, max(len(pixels) for _, pixels in panels) + _TITLE + _GAP
    sheet = PIL.Image.new("RGB", (columns * step_x, -(-len(panels) // columns) * step_y), "white")
    draw = ImageDraw.Draw(sheet)
    for index, (title, pixels) in enumerate(panels):
        x, y = index % columns * step_x + _GAP, index // columns * step_y
        draw.text((x, y + 4), printable(title), "black", typeface)
        sheet.paste(PIL.Image.fromarray(pixels), (x, y + _TITLE))
    return sheet


def contact_sheet_png(
    examples: list[tuple[str, np.ndarray, np.ndarray]], classes: ClassTable
) -> bytes:
    """Draw images beside their masks. Each example is a name, an image and its class numbers."""
    panels = []
    for name, image, truth in examples:
        shape = working_shape(image.shape, _CONTACT_PANEL)
        labels = resize_nearest(truth, shape)
        mask = hatch(paint(np.where(labels == VOID, 0, labels), classes), labels == VOID)
        panels += [(name[-28:], resize_bytes(image, shape)), ("", mask)]
    entries = [*zip(classes.names, classes.colours, strict=True), ("hatched: ignored", (255,) * 3)]
    return png_bytes(
        add_entries(arrange_panels(panels, _CONTACT_COLUMNS, _CONTACT_PANEL), entries, 13)
    )


def explanation_png(result: Segmentation) -> bytes:
    """Draw the stages by which a result came about. A volume's is of its middle slice."""
    ahn, classes = result.whole, result.classes
    shape, shown = working_shape(result.image.shape[-2:], _PANEL), _shown_slice(result)
    scores = resize_nearest(ahn.evidence.pixel_scores[shown], shape)
    unaries, final = (
        scores.argmax(axis=-1).astype(np.uint8),
        resize_nearest(result.numbers[shown], shape),
    )
    panels = [
        ("image", resize_bytes(ahn.evidence.image.guide[shown], shape)),
        ("unaries", paint(unaries, classes)),
        *_layer_panels(result, shape),
        *([_masks_panel(result, shape)] if ahn.config.sam else []),
        ("result", paint(final, classes)),
    ]
    sheet = arrange_panels(panels, _COLUMNS, _PANEL)
    return png_bytes(add_legend(sheet, final, classes, also=unaries, size=14))


def _shown_slice(result: Segmentation) -> tuple[int, ...]:
    return tuple(side // 2 for side in result.image.shape[:-2])


def _layer_panels(result: Segmentation, shape: tuple[int, int]) -> list[tuple[str, np.ndarray]]:
    panels, ahn = [], result.whole
    titles = [f"{kind.title} {scale:g}" for kind, scale in segment_scales(ahn.config)]
    layer_labels = result.network.split(result.solution.labels)[1:]
    for layer, labels in zip(ahn.evidence.layers, layer_labels, strict=True):
        for index, partition in enumerate(layer.partitions):
            own = labels[layer.starts[index] : layer.starts[index + 1]]
            ids = resize_nearest(partition.ids[_shown_slice(result)], shape)
            pixels = hatch(paint(own[ids], result.classes), own[ids] == FREE)
            pixels[ids == UNCOVERED] = 255
            if partition.kind != "colour_cell":
                pixels[outlines(ids)] = 230
            else:  # outlines would cover such scattered regions, so each gets its own shade
                shades = np.random.default_rng(0).uniform(0.55, 1, len(own))
                pixels = (pixels * shades[ids][..., None]).astype(np.uint8)
            title = _TITLES_BY_KIND.get(partition.kind) or titles[index]
            panels.append((f"{title}: {(own == FREE).sum()} of {len(own)} free (hatched)", pixels))
    return panels


def _masks_panel(result: Segmentation, shape: tuple[int, int]) -> tuple[str, np.ndarray]:
    """Draw SAM's masks in their classes' colours, with the most trusted on top."""
    masks = sorted(result.whole.masks, key=lambda mask: mask.trust)
    pixels = np.full((*shape, 3), 255, np.uint8)
    for mask in masks:
        pixels[mask.enlarged(shape) > 0] = result.classes.colours[mask.label]
    for mask in masks:
        pixels[outlines(mask.enlarged(shape) > 0)] = 230
    return f"SAM's masks: {len(masks)}", pixels


def _sections(
    image: Image, labels: np.ndarray, classes: ClassTable, objects: np.ndarray | None
) -> PIL.Image.Image:
    """Draw sections of a volume: a row for each axis, in true proportions.

    Time points have a row of their own.
    """
    grid, rows = image.grid, []
    first = grid.times // 2 * grid.depth
    starts, lengths = (first, 0, 0), (grid.depth, *grid.shape[1:])
    for axis in range(3 if grid.depth > 1 else 0):
        places = [(_title(grid, axis, n), starts[axis] + n) for n in _space_evenly(lengths[axis])]
        rows.append((axis, places))
    if grid.times > 1:
        places = [(f"t = {n}", n * grid.depth + grid.depth // 2) for n in _space_evenly(grid.times)]
        rows.append((0, places))
    maps = [labels] if objects is None else [labels, objects]
    cuts = [
        [(title, _section(image, maps, axis, at, first)) for title, at in own] for axis, own in rows
    ]
    # One contrast for them all, so that they can be compared.
    table = contrast_table([rgb[own != VOID] for row in cuts for _, (rgb, own, *_) in row])
    sheets = []
    for (axis, _), row in zip(rows, cuts, strict=True):
        panels = [
            (title, _panel(table[rgb], own, classes, next(iter(numbers), None)))
            for title, (rgb, own, *numbers) in row
        ]
        across, sheet = (
            true_width(grid, -2 if axis == 2 else -1),
            arrange_panels(panels, _SECTIONS, _PANEL),
        )
        sheets.append(add_scale_bar(sheet, *across, pixels=panels[0][1].shape[1]))
    size = max(each.width for each in sheets), sum(each.height for each in sheets)
    whole, top = PIL.Image.new("RGB", size, "white"), 0
    for sheet in sheets:
        whole.paste(sheet, (0, top))
        top += sheet.height
    return whole


def _space_evenly(length: int) -> list[int]:
    return sorted({int((n + 0.5) * length / _SECTIONS) for n in range(_SECTIONS)})


def _title(grid: Grid, axis: int, position: int) -> str:
    """Name a section by its axis and its position, as the file counts from 0."""
    letter = grid.layout.order[axis]
    if letter in grid.layout.reversed_axes:
        position = grid.layout.length(letter) - 1 - position
    return f"{letter.lower()} = {position}"


def _section(
    image: Image, maps: list[np.ndarray], axis: int, position: int, first_slice: int
) -> list[np.ndarray]:
    """Cut one section out of a volume and out of its `maps`, at a panel's size.

    It is read a slice at a time, as one across the slices touches all of a large file.
    """
    grid = image.grid
    sides = np.delete(np.multiply((grid.depth, *grid.shape[1:]), grid.spacing or 1), axis)
    shape = tuple(max(round(_PANEL * side / sides.max()), _LEAST_SIDE) for side in sides)
    spans = [
        Span(0, first_slice, first_slice + grid.depth),
        *(Span(0, 0, n) for n in grid.shape[1:]),
    ]
    spans[axis] = Span(0, position, position + 1)
    windows = [Window(tuple(spans[1:]), number) for number in range(spans[0].start, spans[0].stop)]
    rgb = np.stack([image.crop(window).guide for window in windows]).squeeze(axis)
    cuts = [np.stack([copy_window(each, window.slices) for window in windows]) for each in maps]
    resized = [resize_nearest(each.squeeze(axis), shape) for each in cuts]
    return [resize_bytes(np.ascontiguousarray(rgb), shape), *resized]


def choose_slice(image: Image, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the picture and the labels of a flat image, or of the slice that shows the most."""
    if not image.grid.is_stack:
        return image.guide, truth

    def variety(number: int) -> tuple[int, int]:
        counts = label_counts(copy_window(truth, (number,)))[:VOID]
        return int(np.count_nonzero(counts)), int(counts.sum() - counts.max())

    number = max(range(len(truth)), key=variety)
    return image.slice(number).guide, copy_window(truth, (number,))
