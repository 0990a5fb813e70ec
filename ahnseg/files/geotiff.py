"""A TIFF's place on the map and its missing pixels: reading them, and writing them with labels."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError

ORIENTATION, _NO_DATA = 274, 42113
# Pixel size, tie points, a transformation matrix, and a satellite's camera model.
_POSITION_TAGS = (33550, 33922, 34264, 50844)
# The coordinate system: its keys, and their numbers and texts.
_SYSTEM_TAGS = (34735, 34736, 34737)


@dataclass(frozen=True)
class MapPlace:
    """The tags as they were stored, in the file's `byte_order`, so that nothing is lost."""

    tags: tuple[tuple[Any, ...], ...]
    byte_order: str
    orientation: int


def map_place(page: Any) -> MapPlace | None:
    """From a page of tifffile's."""
    if not any(code in page.tags for code in _POSITION_TAGS):
        return None
    codes = [code for code in (*_POSITION_TAGS, *_SYSTEM_TAGS) if code in page.tags]
    tags = tuple(page.tags[code].astuple() for code in codes)
    return MapPlace(tags, page.parent.byteorder, int(page.tags.valueof(ORIENTATION, 1)))


def no_data_value(page: Any) -> float | None:
    text = page.tags.valueof(_NO_DATA)
    if text is None or not str(text).strip():
        return None
    try:
        return float(str(text).replace(",", "."))
    except ValueError:
        raise AhnsegError(
            f"its no-data value, {text!r}, is not a number; set it again with gdal_edit -a_nodata"
        ) from None


def equals_no_data(values: np.ndarray, no_data: float) -> np.ndarray:
    """The tag is text, so it often rounds the largest float, or overflows it."""
    if values.dtype.kind != "f":
        return np.asarray(values == no_data)
    if np.isnan(no_data):
        return np.isnan(values)
    if abs(no_data) > 1e30:
        return np.asarray(values * np.sign(no_data) > np.float64(1e30))
    with np.errstate(over="ignore"):
        return np.asarray(values == values.dtype.type(no_data))


def label_tiff(
    values: np.ndarray,
    colours: np.ndarray,
    no_data: int,
    place: MapPlace | None,
    description: str | None,
) -> bytes:
    """A palette TIFF. `colours` has an RGB row for each number that the values' type can hold."""
    import tifffile

    tags: list[Any] = [(_NO_DATA, "s", 0, str(no_data), True)]
    if place:
        tags += [*place.tags, (ORIENTATION, "H", 1, place.orientation, True)]
    buffer = io.BytesIO()
    tifffile.imwrite(
        buffer,
        values,
        byteorder=">" if place and place.byte_order == ">" else "<",
        photometric="palette",
        colormap=colours.T.astype(np.uint16) * 257,
        tile=(256, 256),
        compression="zlib",
        maxworkers=1,
        metadata=None,
        description=description,
        software="ahnseg",
        extratags=tags,
    )
    return buffer.getvalue()
