"""An image's values on its grid, and what its file's tags say of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout, Grid
from ahnseg.io.lazy import Values
from ahnseg.runtime.limits import MOST_BANDS, MOST_PIXELS, require_memory
from ahnseg.transform import Georeference

TOO_LARGE = f"over the limit of {MOST_PIXELS // 10**6} megapixels; scale it down or cut it in tiles"
COLOURS = ("red", "green", "blue")
# While Pillow decodes, and later for the image beside its labels.
_BYTES_A_PIXEL = 8


@dataclass(frozen=True, kw_only=True)
class Tags:
    """What a file says of its values.

    Attributes:
        kind: "picture" for formats such as PNG, "data" for those that hold measurements too, or
            "array" for bare numbers.
        names: Each band's, or "" if it has none. Empty if the file names no band.
        top: The value of white, where the file states one other than its type's.
        palette: (entries, 3) colours, or (entries, 4) with alpha.
        has_alpha: Whether the last band is tagged as transparency.
        has_colours: False for an array of numbers that nobody looks at as greys.
        clear_key: The one value that a file with no alpha band calls transparent.
        pages: How many pictures it has, if only the first is read.
        no_data: The value that the file declares to mean "nothing was measured here".
        valid: (height, width) booleans, if the file has a validity mask.
        class_names: The name of each value, if it is a mask that states them.
        is_cropped_to_labels: It is a mask outside which all is background.
        description: The text that a PNG or a TIFF has under that name.
        notes: What its reader had to guess.
    """

    kind: str = "data"
    names: tuple[str, ...] = ()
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
    georeference: Georeference | None = None
    class_names: Mapping[int, str] = field(default_factory=dict)
    is_cropped_to_labels: bool = False
    description: str | None = None
    notes: tuple[str, ...] = ()

    def tags(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(Tags)}


@dataclass(frozen=True)
class Raster(Tags):
    """An image's values, as (height, width, bands) after any slices. A large one's may be lazy.

    Attributes:
        axis_layout: How it lies in its file, if it is a stack or has a pixel size.
        paged: If each band is a TIFF's page: "channels" if the file says so, or else "guessed".
        covered: Booleans on the grid, for labels that reach only part of it.
        is_moved: It came from another grid.
    """

    values: Values
    axis_layout: AxisLayout | None = None
    paged: str | None = None
    covered: np.ndarray | None = None
    is_moved: bool = False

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

    def on(self, grid: Grid, **changes: Any) -> "Raster":
        """Give it another grid's geometry."""
        return replace(
            self, axis_layout=grid.axis_layout, georeference=grid.georeference, **changes
        )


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


def equals_no_data(values: np.ndarray, no_data: float | None) -> np.ndarray:
    """Mark the values that equal the declared `no_data`.

    The tag is text, so it often rounds the largest float, or overflows it.
    """
    if no_data is None:
        return np.zeros(values.shape, np.bool_)
    if values.dtype.kind != "f":
        return np.asarray(values == no_data)
    if np.isnan(no_data):
        return np.isnan(values)
    if abs(no_data) > 1e30:
        return np.asarray(values * np.sign(no_data) > np.float64(1e30))
    with np.errstate(over="ignore"):
        return np.asarray(values == values.dtype.type(no_data))


def mark_no_data(values: np.ndarray, no_data: float | None) -> np.ndarray:
    """Mark the values that stand for no data, in an array with its bands last.

    Pure red has two zeros, but a value like -9999 is real in no band.
    """
    marked = equals_no_data(values, no_data)
    is_dark = no_data is not None and 0 <= no_data <= 255
    return marked & marked.all(axis=-1, keepdims=True) if is_dark else marked
