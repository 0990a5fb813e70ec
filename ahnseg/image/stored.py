"""Select the wanted bands of a file or an array, before any scaling of their values."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import PIL.Image

from ahnseg.errors import error_context, require
from ahnseg.geometry import Grid
from ahnseg.image.bands import (
    EVERY_BAND,
    GREY,
    BandChoice,
    Names,
    band_mismatch,
    band_names,
    describe_bands,
    find_by_name,
    find_chosen_bands,
    is_named,
)
from ahnseg.image.no_data import Scan, alpha_band, scan
from ahnseg.image.preprocessing import BandPreprocessing, PhotoPreprocessing, Preprocessing
from ahnseg.io.axes import ReadOptions
from ahnseg.io.lazy import select_bands, select_slices
from ahnseg.io.raster import COLOURS, Raster, has_equal_bands
from ahnseg.io.read import ImageLike, declared_lengths, open_raster
from ahnseg.io.source import Source, as_source
from ahnseg.runtime.cached import cached_property


@dataclass(frozen=True, eq=False)
class StoredBands:
    """An image's wanted bands, with their values as the file stores them.

    `raster` has only the wanted bands, which are the `numbers` among all the `offered` ones.

    Attributes:
        alpha: (height, width, 1) bytes, if a photo is partly transparent.
        last_band: "alpha" or "data", if its values had to show which.
    """

    raster: Raster
    offered: Names
    numbers: tuple[int, ...]
    alpha: np.ndarray | None
    last_band: str | None
    name: str
    notes: tuple[str, ...]

    @property
    def names(self) -> Names:
        return tuple(self.offered[number] for number in self.numbers)

    @property
    def grid(self) -> Grid:
        return self.raster.grid

    @cached_property
    def scan(self) -> Scan:
        with error_context(self.name):
            return scan(self.raster.values, self.raster.no_data, self.raster.valid)

    @property
    def valid(self) -> np.ndarray | None:
        raster = self.raster
        if raster.no_data is None and raster.valid is None and raster.values.dtype.kind != "f":
            return None
        return self.scan.valid

    def time_points(self) -> list["StoredBands"]:
        if (grid := self.grid).times == 1:
            return [self]
        starts = range(0, grid.shape[0], grid.depth)
        parts = [select_slices(self.raster.values, start, start + grid.depth) for start in starts]
        rasters = [replace(self.raster, values=part, axis_layout=None) for part in parts]
        return [replace(self, raster=raster) for raster in rasters]

    @property
    def can_be_photo(self) -> bool:
        """Whether it has as many bands as grey or RGB, at any depth."""
        return len(self.numbers) in (1, 3)

    @property
    def is_grey_or_rgb(self) -> bool:
        """As `can_be_photo`, and no name says otherwise."""
        names = self.names
        if len(names) != 3 or self.raster.paged == "guessed":
            return len(names) == 1
        return names == COLOURS or not any(map(is_named, names))

    @property
    def is_spectral(self) -> bool:
        return not self.is_grey_or_rgb

    @cached_property
    def is_photo(self) -> bool:
        """Whether 8-bit grey or RGB says all that it does."""
        if self.alpha is not None:  # only what is seen of it has a meaning
            return True
        if not self.is_grey_or_rgb or len(self.numbers) < len(self.offered):
            return False
        if self.raster.values.dtype == np.uint8:
            return True
        if (top := self.top_of_array) is None:
            return False
        levels = self.scan.pairs * (255 / top)
        return bool(np.abs(levels - np.rint(levels)).max(initial=0) < 1e-3)

    @property
    def top_of_array(self) -> int | None:
        """White, if it is an array that may hold an 8-bit photo in another type."""
        dtype = self.raster.values.dtype
        if self.raster.kind != "array" or (dtype.kind == "u" and dtype.itemsize <= 2):
            return None
        top, (least, greatest) = 1 if dtype.kind in "fb" else 255, self.scan.extremes
        return top if least >= 0 and greatest <= top else None


def name_of(given: object, otherwise: str) -> str:
    return str(given) if isinstance(given, str | Path | Source) else otherwise


def read_bands(
    image: ImageLike,
    choice: BandChoice = EVERY_BAND,
    preprocessing: Preprocessing | None = None,
    partner: object = None,
) -> StoredBands:
    """Read the bands that the user chose, or else those that a model wants, or else all.

    The shape of a `partner`, such as its labels, tells slices from bands if the file does not.
    """
    how = read_options_for(choice, preprocessing, partner)
    if isinstance(image, np.ndarray | PIL.Image.Image):
        raster = open_raster(image, how)
        if isinstance(image, np.ndarray) and np.ma.is_masked(image):
            hidden = np.asarray(open_raster(np.ma.getmaskarray(image), how).values)
            raster = replace(raster, valid=np.asarray(~hidden.any(axis=-1)))
        return _select_bands(raster, "the image", choice, preprocessing)
    is_path = isinstance(image, str | os.PathLike | Source)
    require(is_path, "photo", type(image), "a path, an image or an array")
    with error_context(source := as_source(image)):
        name = f"{source}: series {how.series}" if how.series else str(source)
        return _select_bands(open_raster(source, how), name, choice, preprocessing)


def read_options_for(
    choice: BandChoice, preprocessing: Preprocessing | None, partner: object = None
) -> ReadOptions:
    how = choice.read_options
    if partner is not None:
        how = replace(how, partner=declared_lengths(partner))
    if preprocessing:
        how = replace(
            how,
            wants_volume=preprocessing.is_volume,
            orientation=preprocessing.orientation,
            aspect=preprocessing.aspect,
            raw_values=preprocessing.raw_values,
        )
    if choice.bands or not preprocessing:
        return how
    if isinstance(preprocessing, PhotoPreprocessing):
        return replace(how, bands=(1, 2, 3, 4), wants_photo=True)
    return replace(how, bands=(len(preprocessing.names), preprocessing.among))


def _select_bands(
    raster: Raster, name: str, choice: BandChoice, preprocessing: Preprocessing | None
) -> StoredBands:
    notes = list(raster.notes)
    if raster.pages > 1:
        notes.append("has several pages, and only the first is used; save each on its own")
    raster = _expand_colours(raster)
    offered = band_names(raster.names, raster.values.shape[-1])
    chosen = find_chosen_bands(choice.bands, offered)

    alpha, last_band = alpha_band(
        raster.flat, choice, preprocessing, len(offered) - 1 in chosen, notes
    )
    if alpha is not None:
        offered = band_names(raster.names[:-1], len(offered) - 1)
    numbers = _order_bands(chosen, choice, offered, preprocessing) or _default_bands(
        raster, offered, preprocessing, notes
    )

    # A band that is zero everywhere is padding, not an invisible photo.
    if alpha is not None and (raster.is_stack or alpha.max() == 0 or alpha.min() == 255):
        alpha = None
    is_picture = len(numbers) in (1, 3) and not isinstance(preprocessing, BandPreprocessing)
    # On a map, transparency marks the area that was not surveyed.
    if alpha is not None and (raster.georeference or not is_picture):
        seen = alpha[..., 0] > 0
        raster = replace(raster, valid=seen if raster.valid is None else seen & raster.valid)
    if not is_picture or (raster.georeference and raster.values.dtype != np.uint8):
        alpha = None
    raster = replace(raster, values=select_bands(raster.values, numbers))
    return StoredBands(raster, offered, tuple(numbers), alpha, last_band, name, tuple(notes))


def _expand_colours(raster: Raster) -> Raster:
    """Expand a palette or a transparent value into bands, and name the colour bands."""
    values = raster.values
    if raster.is_stack:  # whose palette is only for display
        return replace(raster, palette=None)
    if raster.palette is not None:
        values = np.asarray(values)
        found = scan(values[..., :1], raster.no_data, raster.valid)
        colours = np.dstack([raster.palette.take(values[..., 0], 0, mode="clip"), values[..., 1:]])
        raster = Raster(colours, kind="picture", has_alpha=colours.shape[2] == 4).on(
            raster.grid, valid=found.valid
        )
    elif raster.clear_key:
        clear = (values == raster.clear_key).all(axis=2, keepdims=True)
        alpha = np.where(clear, 0, np.iinfo(values.dtype).max).astype(values.dtype)
        raster = replace(raster, values=np.dstack([values, alpha]), has_alpha=True)
    if raster.kind == "picture" and (count := raster.values.shape[2]) >= 3:
        return replace(raster, names=(*COLOURS, "")[:count])
    return raster


def _order_bands(
    chosen: list[int], choice: BandChoice, offered: Names, preprocessing: Preprocessing | None
) -> list[int]:
    """Order the bands as the user listed them, unless they are a model's own bands by name."""
    if not chosen or preprocessing is None:
        return chosen
    names = tuple(offered[number] for number in chosen)
    if isinstance(preprocessing, PhotoPreprocessing):
        if len(chosen) not in (1, 3):
            raise band_mismatch(names, f"photos, which are grey or have {describe_bands(COLOURS)}")
        return chosen
    if len(chosen) != len(preprocessing.names):
        raise band_mismatch(names, describe_bands(preprocessing.names))
    return [
        chosen[n] for n in find_by_name(preprocessing.names, choice.bands) or range(len(chosen))
    ]


def _default_bands(
    raster: Raster, offered: Names, preprocessing: Preprocessing | None, notes: list[str]
) -> list[int]:
    if preprocessing is None:
        return list(range(len(offered)))
    wants_grey = isinstance(preprocessing, BandPreprocessing) and preprocessing.names == GREY
    if wants_grey and offered == COLOURS and has_equal_bands(np.asarray(raster.flat.values)):
        return [0]
    return preprocessing.positions(offered, raster.paged, notes)
