"""An image file's values as they are stored, and what its tags say of them."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.runtime.limits import MOST_PIXELS

TOO_LARGE = f"over the limit of {MOST_PIXELS // 10**6} megapixels; scale it down or cut it in tiles"


@dataclass(frozen=True)
class Raster:
    """`values` is (height, width, bands): grey, indices or RGB, and then any further bands.

    Attributes:
        top: The value of white, where the file states one other than its type's.
        palette: (entries, 3) colours, or (entries, 4) with alpha.
        has_alpha: Whether the last band is tagged as transparency.
        clear_key: The one value that a file with no alpha band calls transparent.
    """

    values: np.ndarray
    top: int | None = None
    palette: np.ndarray | None = None
    has_alpha: bool = False
    clear_key: tuple[int, ...] | None = None
    white_is_zero: bool = False
    is_jpeg: bool = False
    pages: int = 1

    def upright(self, orientation: object) -> "Raster":
        """Turned as an EXIF or TIFF orientation tag says."""
        values = self.values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else self.values
        values = values[:, ::-1] if orientation in (2, 3, 6, 7) else values
        return replace(self, values=values[::-1] if orientation in (3, 4, 7, 8) else values)


def require_few_pixels(width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise AhnsegError(f"{width}×{height} is {TOO_LARGE}")
