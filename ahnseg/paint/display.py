"""Render an image for the page: any bands and contrast, whole or a tile at a time."""

import io
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import PIL.Image

from ahnseg.errors import AhnsegError
from ahnseg.image.bands import Names, find_by_name, find_chosen_bands
from ahnseg.image.image import Image
from ahnseg.image.load import bands_to_show, every_band
from ahnseg.image.normalize import Ranges
from ahnseg.image.resample import resize_bytes, scaled_shape, shape_within
from ahnseg.io.lazy import Box, Values, row_blocks
from ahnseg.io.raster import COLOURS
from ahnseg.paint.canvas import Tools

PICTURE_TILE = 512
_OVERVIEW_PIXELS, _LONGEST_SIDE = 1_500_000, 4000
_BYTES = Ranges(np.zeros(3), np.full(3, 255))


@dataclass(frozen=True)
class Look:
    """How an image is shown.

    With no `bands`, it is the usual picture. `contrast` is a power of two.
    """

    bands: tuple[str, ...]
    brightness: float
    contrast: float


@dataclass(frozen=True)
class Tile:
    """A tile of the picture. `step` of the image's pixels lie along each of its own."""

    row: int
    column: int
    step: int


class Pictures:
    """Renders one file's pictures. It keeps the bands that were last shown."""

    def __init__(self, path: Path, image: Image, tools: Tools) -> None:
        self._image, self._stored = image, every_band(path, tools.bands, image.grid)
        self.band_names = self._stored.names
        # Deep grey or RGB is shown from its own values, so that more contrast brings out more.
        is_deep = self._stored.is_grey_or_rgb and not self._stored.is_photo
        own = tuple(str(number + 1) for number in self._stored.numbers) if is_deep else ()
        self._usual = tools.rgb or own
        self.first_rgb = [n + 1 for n in _first_rgb(self.band_names, tools.rgb)]
        self._shown: tuple[tuple[str, ...], int, np.ndarray, Ranges] | None = None
        self._chosen: dict[tuple[str, ...], tuple[Values, Ranges]] = {}

    def jpeg(self, look: Look, slice_number: int, tile: Tile | None) -> bytes:
        """Encode the tile as a JPEG, or with no tile, an overview."""
        values, ranges = self._values(look.bands or self._usual, slice_number)
        shape = shape_within(values.shape, _OVERVIEW_PIXELS)
        shape = scaled_shape(shape, min(_LONGEST_SIDE / max(shape), 1))
        if tile:
            side = PICTURE_TILE * tile.step
            values = values[tile.row * side :, tile.column * side :][:side, :side]
            if not values.size:
                raise AhnsegError("the image has no such tile")
            shape = scaled_shape(values.shape, 1 / tile.step)
        picture = PIL.Image.fromarray(resize_bytes(_as_bytes(values, ranges, look), shape))
        buffer = io.BytesIO()
        picture.save(buffer, "JPEG", quality=95, subsampling=0)
        return buffer.getvalue()

    def crop(self, look: Look, slice_number: int, box: Box) -> np.ndarray:
        """Return a box of the picture as RGB bytes."""
        values, ranges = self._values(look.bands or self._usual, slice_number)
        return np.ascontiguousarray(_as_bytes(values[box], ranges, look))

    def _values(self, bands: tuple[str, ...], slice_number: int) -> tuple[np.ndarray, Ranges]:
        if self._shown and self._shown[:2] == (bands, slice_number):
            return self._shown[2:]
        is_stack = self._image.grid.is_stack
        if bands:
            if bands not in self._chosen:
                self._chosen = {bands: bands_to_show(self._stored, bands)}
            values, ranges = self._chosen[bands]
            flat = np.asarray(values[slice_number] if is_stack else values)
        else:
            flat = (self._image.slice(slice_number) if is_stack else self._image).guide
            ranges = _BYTES
        self._shown = bands, slice_number, flat, ranges
        return flat, ranges


def _first_rgb(names: Names, given: tuple[str, ...]) -> list[int]:
    """Choose the bands that "Three bands" starts with: the user's, or those named as colours."""
    if len(chosen := find_chosen_bands(given, names, "rgb")) == 3:
        return chosen
    return find_by_name(COLOURS, names) or [min(n, len(names) - 1) for n in range(3)]


def _as_bytes(values: np.ndarray, ranges: Ranges, look: Look) -> np.ndarray:
    if ranges is _BYTES and not look.brightness and not look.contrast:
        return values
    picture = np.empty(values.shape, np.uint8)
    for rows in row_blocks(values):
        centred = np.nan_to_num(ranges.scaled(values[rows])) - 0.5 + look.brightness
        picture[rows] = np.rint(255 * np.clip(centred * 2**look.contrast + 0.5, 0, 1))
    return picture
