"""An image file's values as they are stored, and what its tags say of them."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.grid import MapPlace
from ahnseg.runtime.limits import MOST_PIXELS, require_memory

TOO_LARGE = f"over the limit of {MOST_PIXELS // 10**6} megapixels; scale it down or cut it in tiles"
# While Pillow decodes, and later for the photo beside its labels.
_BYTES_A_PIXEL = 8


@dataclass(frozen=True)
class Raster:
    """`values` is (height, width, bands): grey, indices or RGB, and then any further bands.

    Attributes:
        top: The value of white, where the file states one other than its type's.
        palette: (entries, 3) colours, or (entries, 4) with alpha.
        has_alpha: Whether the last band is tagged as transparency.
        has_colours: False for an array of numbers that nobody looks at as greys.
        clear_key: The one value that a file with no alpha band calls transparent.
        no_data: The value that the file declares to mean "nothing was measured here".
        valid: (height, width) booleans, if the file has a validity mask.
        place: Where it lies on the map.
        description: The text that a PNG or a TIFF has under that name.
    """

    values: np.ndarray
    top: int | None = None
    palette: np.ndarray | None = None
    has_alpha: bool = False
    has_colours: bool = True
    clear_key: tuple[int, ...] | None = None
    white_is_zero: bool = False
    is_jpeg: bool = False
    pages: int = 1
    no_data: float | None = None
    valid: np.ndarray | None = None
    place: MapPlace | None = None
    description: str | None = None

    def upright(self, orientation: object) -> "Raster":
        """Turned as an EXIF or TIFF orientation tag says."""
        valid = None if self.valid is None else _turned(self.valid, orientation)
        return replace(self, values=_turned(self.values, orientation), valid=valid)


def _turned(values: np.ndarray, orientation: object) -> np.ndarray:
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    values = values[:, ::-1] if orientation in (2, 3, 6, 7) else values
    return values[::-1] if orientation in (3, 4, 7, 8) else values


def as_stored(upright: np.ndarray, orientation: int) -> np.ndarray:
    """Undo `Raster.upright`. The two quarter turns undo each other, and the rest themselves."""
    return _turned(upright, {6: 8, 8: 6}.get(orientation, orientation))


def require_few_pixels(width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise AhnsegError(f"{width}×{height} is {TOO_LARGE}")
    work = f"an image of {width}×{height}"
    require_memory(_BYTES_A_PIXEL * width * height, work, "scale it down or cut it in tiles")


def has_equal_bands(values: np.ndarray) -> bool:
    """As a grey picture has, even if it was saved in colour."""
    return bool((values == values[..., :1]).all())
