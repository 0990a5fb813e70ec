"""Pictures of a stack: a sheet of sections along each axis, and its most telling slice."""

import numpy as np
from PIL import Image as Picture

from ahnseg.grid import Grid, Span, Window
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.imaging.image import Image
from ahnseg.imaging.label_images import label_counts, png_bytes
from ahnseg.imaging.scaling import resize_nearest, resize_photo
from ahnseg.reporting.pictures import sheet_of, tinted, with_legend
from ahnseg.runtime.blocks import copied

_SECTIONS, _PANEL, _LEAST_SIDE = 5, 320, 24


def sections_png(image: Image, labels: np.ndarray, classes: ClassTable) -> bytes:
    """A row for each axis, in true proportions. Time points have a row of their own."""
    grid, sheets = image.grid, []
    first = grid.times // 2 * grid.depth
    starts, lengths = (first, 0, 0), (grid.depth, *grid.shape[1:])
    for axis in range(3 if grid.depth > 1 else 0):
        places = [(_title(grid, axis, n), starts[axis] + n) for n in _spaced(lengths[axis])]
        sheets.append(_row(image, labels, classes, axis, places, first))
    if grid.times > 1:
        places = [(f"t = {n}", n * grid.depth + grid.depth // 2) for n in _spaced(grid.times)]
        sheets.append(_row(image, labels, classes, 0, places, first))
    size = max(each.width for each in sheets), sum(each.height for each in sheets)
    whole, top = Picture.new("RGB", size, "white"), 0
    for sheet in sheets:
        whole.paste(sheet, (0, top))
        top += sheet.height
    return png_bytes(with_legend(whole, labels, classes, size=14))


def _spaced(length: int) -> list[int]:
    return sorted({int((n + 0.5) * length / _SECTIONS) for n in range(_SECTIONS)})


def _title(grid: Grid, axis: int, position: int) -> str:
    """As the file counts, from 0."""
    assert grid.stacking
    letter = grid.stacking.order[axis]
    if letter in grid.stacking.reversed_axes:
        position = grid.stacking.length(letter) - 1 - position
    return f"{letter.lower()} = {position}"


def _row(
    image: Image,
    labels: np.ndarray,
    classes: ClassTable,
    axis: int,
    places: list[tuple[str, int]],
    first_slice: int,
) -> Picture.Image:
    grid, panels = image.grid, []
    extents = np.multiply((grid.depth, *grid.shape[1:]), grid.spacing or 1)
    sides = np.delete(extents, axis)
    shape = tuple(max(round(_PANEL * side / sides.max()), _LEAST_SIDE) for side in sides)
    for title, position in places:
        spans = [Span(0, 0, side) for side in grid.shape]
        spans[0] = Span(0, first_slice, first_slice + grid.depth)
        spans[axis] = Span(0, position, position + 1)
        photo, own = _section(image, labels, spans)
        photo = resize_photo(np.ascontiguousarray(photo.squeeze(axis)), shape)
        panels.append((title, tinted(photo, resize_nearest(own.squeeze(axis), shape), classes)))
    return sheet_of(panels, _SECTIONS, _PANEL)


def _section(image: Image, labels: np.ndarray, spans: list[Span]) -> tuple[np.ndarray, np.ndarray]:
    """It is read a slice at a time, as one across the slices touches all of a large file."""
    windows = [Window(tuple(spans[1:]), number) for number in range(spans[0].start, spans[0].stop)]
    photo = np.stack([image.crop(window).guide for window in windows])
    return photo, np.stack([copied(labels, window.slices) for window in windows])


def telling_slice(image: Image, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The picture and the labels of a flat image, or of the slice that shows the most."""
    if not image.grid.is_stack:
        return image.guide, truth

    def variety(number: int) -> tuple[int, int]:
        counts = label_counts(copied(truth, (number,)))[:VOID]
        return int(np.count_nonzero(counts)), int(counts.sum() - counts.max())

    number = max(range(len(truth)), key=variety)
    return image.slice(number).guide, copied(truth, (number,))
