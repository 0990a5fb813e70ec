"""What a GeoTIFF's tags say of where each pixel lies on the map."""

import numpy as np

from ahnseg.files.geotiff import MapPlace

_PIXEL_SIZE, _TIE_POINTS, _MATRIX, _KEYS = 33550, 33922, 34264, 34735
_MODEL_TYPE, _RASTER_TYPE, _GEOGRAPHIC_SYSTEM, _PROJECTED_SYSTEM = 1024, 1025, 2048, 3072
_IS_PROJECTED, _PIXEL_IS_POINT, _USER_DEFINED = 1, 2, 32767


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
