"""An image file's values as they are stored, and what its tags say of them."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout, Georeference, Grid
from ahnseg.io.lazy import Values
from ahnseg.runtime.limits import MOST_BANDS, MOST_PIXELS, require_memory

TOO_LARGE = f"over the limit of {MOST_PIXELS // 10**6} megapixels; scale it down or cut it in tiles"
COLOURS = ("red", "green", "blue")
# While Pillow decodes, and later for the image beside its labels.
_BYTES_A_PIXEL = 8
# No picture has so short a side, so an axis of this length is its bands.
FEW_BANDS = 16


@dataclass(frozen=True)
class Raster:
    """An image file's stored values and its tags.

    `values` is (height, width, bands), after any slices. Those of a large file may be lazy.

    Attributes:
        kind: "picture" for formats such as PNG, "tiff" for those that hold measurements too, or
            "array" for bare numbers.
        names: Each band's, or "" if it has none. Empty if the file names no band.
        top: The value of white, where the file states one other than its type's.
        palette: (entries, 3) colours, or (entries, 4) with alpha.
        has_alpha: Whether the last band is tagged as transparency.
        has_colours: False for an array of numbers that nobody looks at as greys.
        clear_key: The one value that a file with no alpha band calls transparent.
        pages: How many pictures it has, if only the first is read.
        paged: If each band is a page: "channels" if the file says so, and otherwise "guessed".
        no_data: The value that the file declares to mean "nothing was measured here".
        valid: (height, width) booleans, if the file has a validity mask.
        covered: The same, for labels that were moved to a grid which they only partly cover.
        georeference: Where it lies on the map.
        axis_layout: How it lies in its file, if it is a stack or has a pixel size.
        description: The text that a PNG or a TIFF has under that name.
        notes: What its reader had to guess.
    """

    values: Values
    kind: str = "picture"
    names: tuple[str, ...] = ()
    top: int | None = None
    palette: np.ndarray | None = None
    has_alpha: bool = False
    has_colours: bool = True
    clear_key: tuple[int, ...] | None = None
    white_is_zero: bool = False
    is_jpeg: bool = False
    pages: int = 1
    paged: str | None = None
    no_data: float | None = None
    valid: np.ndarray | None = None
    covered: np.ndarray | None = None
    georeference: Georeference | None = None
    axis_layout: AxisLayout | None = None
    description: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def is_stack(self) -> bool:
        return len(self.values.shape) == 4

    @property
    def flat(self) -> "Raster":
        """Itself, or a stack's middle slice."""
        if not self.is_stack:
            return self
        return replace(self, values=self.values[self.values.shape[0] // 2], axis_layout=None)

    @property
    def grid(self) -> Grid:
        grid = self.axis_layout.grid() if self.axis_layout else Grid(self.values.shape[:-1])
        return replace(grid, georeference=self.georeference)

    def upright(self, orientation: object) -> "Raster":
        """Turn the values as an EXIF or TIFF orientation tag says."""
        if orientation not in range(2, 9):
            return self
        valid = None if self.valid is None else _turn(self.valid, orientation)
        return replace(self, values=_turn(np.asarray(self.values), orientation), valid=valid)


def _turn(values: np.ndarray, orientation: object) -> np.ndarray:
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    values = values[:, ::-1] if orientation in (2, 3, 6, 7) else values
    return values[::-1] if orientation in (3, 4, 7, 8) else values


def raster_of_array(array: np.ndarray) -> Raster:
    """Wrap an array. The bands are its last axis, unless only its first can be."""
    if array.ndim not in (2, 3) or not array.size:
        raise AhnsegError(
            f"the image has shape {array.shape}; give (height, width) or (height, width, bands)"
        )
    values, notes = np.atleast_3d(array), []
    if array.ndim == 3 and has_bands_first(array.shape):
        values = np.moveaxis(array, 0, -1)
        notes.append(f"has shape {array.shape}, which is read as (bands, height, width)")
    require_within_limits(values.shape)
    return Raster(values, "array", has_alpha=values.shape[2] in (2, 4), notes=tuple(notes))


def has_bands_first(shape: tuple[int, ...]) -> bool:
    """Tell whether three unnamed axes are (bands, height, width).

    Two equal sides are taken for a square tile's.
    """
    first, middle, last = shape
    if last > MOST_BANDS:
        return first < last
    return last > FEW_BANDS and (first <= FEW_BANDS < middle or first != middle == last)


def require_within_limits(shape: tuple[int, ...]) -> None:
    """Refuse a (height, width, bands) shape that has too many bands or pixels."""
    if shape[2] > MOST_BANDS:
        raise AhnsegError(
            f"has {shape[2]} bands, over the limit of {MOST_BANDS}; save it with fewer"
        )
    require_few_pixels(shape[1], shape[0])


def require_few_pixels(width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise AhnsegError(f"{width}×{height} is {TOO_LARGE}")
    work = f"an image of {width}×{height}"
    require_memory(_BYTES_A_PIXEL * width * height, work, "scale it down or cut it in tiles")


def has_equal_bands(values: np.ndarray) -> bool:
    """Tell whether all bands are equal, as in a grey picture that was saved in colour."""
    return bool((values == values[..., :1]).all())


def equals_no_data(values: np.ndarray, no_data: float) -> np.ndarray:
    """Mark the no-data values.

    The tag is text, so it often rounds the largest float, or overflows it.
    """
    if values.dtype.kind != "f":
        return np.asarray(values == no_data)
    if np.isnan(no_data):
        return np.isnan(values)
    if abs(no_data) > 1e30:
        return np.asarray(values * np.sign(no_data) > np.float64(1e30))
    with np.errstate(over="ignore"):
        return np.asarray(values == values.dtype.type(no_data))
