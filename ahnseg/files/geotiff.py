"""A TIFF's place on the map and its missing pixels: reading them, and writing them with labels."""

import io
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.grid import MapPlace

ORIENTATION, _NO_DATA = 274, 42113
# Pixel size, tie points, a transformation matrix, and a satellite's camera model.
_POSITION_TAGS = (33550, 33922, 34264, 50844)
# The coordinate system: its keys, and their numbers and texts.
_SYSTEM_TAGS = (34735, 34736, 34737)
_PIXEL_SIZE, _TIE_POINTS, _MATRIX, _KEYS = 33550, 33922, 34264, 34735
_MODEL_TYPE, _RASTER_TYPE, _GEOGRAPHIC_SYSTEM, _PROJECTED_SYSTEM = 1024, 1025, 2048, 3072
_IS_PROJECTED, _PIXEL_IS_POINT, _USER_DEFINED = 1, 2, 32767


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


def pixels_to_map(place: MapPlace) -> np.ndarray | None:
    """The (2, 3) affine matrix from (x, y, 1) at the corners of the pixels as they are stored.

    None if the file has only control points or a camera model.
    """
    size, ties, matrix = (_numbers(place, code) for code in (_PIXEL_SIZE, _TIE_POINTS, _MATRIX))
    if len(size) >= 2 and len(ties) >= 6:
        column, row, _, x, y = ties[:5]
        affine = np.array([[size[0], 0, x - column * size[0]], [0, -size[1], y + row * size[1]]])
    elif len(matrix) == 16:
        affine = matrix.reshape(4, 4)[:2, [0, 1, 3]].copy()
    else:
        return None
    if _keys(place).get(_RASTER_TYPE) == _PIXEL_IS_POINT:  # the tags then speak of centres
        affine[:, 2] -= affine[:, :2].sum(axis=1) / 2
    return affine if np.isfinite(affine).all() else None


def epsg_code(place: MapPlace) -> int | None:
    keys = _keys(place)
    is_projected = _PROJECTED_SYSTEM in keys or keys.get(_MODEL_TYPE) == _IS_PROJECTED
    code = keys.get(_PROJECTED_SYSTEM if is_projected else _GEOGRAPHIC_SYSTEM, 0)
    return code if 0 < code < _USER_DEFINED else None


def _keys(place: MapPlace) -> dict[int, int]:
    """The keys whose values are in the directory itself."""
    numbers = _numbers(place, _KEYS)[4:].tolist()
    rows = zip(numbers[::4], numbers[1::4], numbers[3::4], strict=False)
    return {int(key): int(value) for key, elsewhere, value in rows if not elsewhere}


def _numbers(place: MapPlace, code: int) -> np.ndarray:
    for tag in place.tags:
        if tag[0] == code:
            kind = "u2" if code == _KEYS else "f8"
            if isinstance(tag[3], bytes):
                return np.frombuffer(tag[3], place.byte_order + kind, len(tag[3]) // int(kind[1]))
            return np.ravel(tag[3])
    return np.zeros(0)
