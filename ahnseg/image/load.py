"""Load a file or an array as an Image: 8-bit RGB, or the principal components of its bands."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from ahnseg.errors import AhnsegError, UsageError, error_context, param
from ahnseg.geometry import Grid
from ahnseg.image.bands import EVERY_BAND, BandChoice, find_chosen_bands, first_page
from ahnseg.image.image import Image
from ahnseg.image.no_data import composite_over_white, fill_missing, scan
from ahnseg.image.normalize import ContrastLimits, Projection, Ranges, choose_limits, span_of
from ahnseg.image.preprocessing import (
    ALMOST_NONE,
    BandPreprocessing,
    PhotoPreprocessing,
    Preprocessing,
)
from ahnseg.image.stored import StoredBands, read_bands
from ahnseg.io.lazy import Box, LazyArray, Values, map_blocks, select_bands
from ahnseg.io.read import ImageLike
from ahnseg.runtime.messages import tell_choice
from ahnseg.runtime.threads import one_thread

ANY_PHOTO = PhotoPreprocessing()


def read_rgb(image: ImageLike) -> np.ndarray:
    """Read a (height, width, 3) uint8 array from a file, a Pillow image or an array."""
    return open_flat_image(image, preprocessing=ANY_PHOTO).guide


def open_flat_image(image: ImageLike, preprocessing: Preprocessing | None = None) -> Image:
    """Open the first page of a file as a flat Image, and log its notes."""
    stored = read_bands(image, first_page(EVERY_BAND), preprocessing)
    return log_notes(preprocess(require_flat(stored), preprocessing))


def require_flat(stored: StoredBands) -> StoredBands:
    if stored.raster.is_stack:
        raise AhnsegError(
            f"{stored.name}: is a stack, but a flat image is needed here; give one of its slices"
        )
    return stored


def log_notes(image: Image) -> Image:
    for note in image.notes:
        tell_choice(f"{image.name}: {note}")
    return image


def preprocess(
    stored: StoredBands, preprocessing: Preprocessing | None = None, keeps_depth: bool = False
) -> Image:
    """Scale stored bands into an Image, as a model's `preprocessing` says or as suits the image.

    With no model, 16-bit or float grey or RGB becomes 8-bit, unless it `keeps_depth`.
    """
    needs_spacing = preprocessing is None or preprocessing.is_volume
    if preprocessing is None and stored.can_be_photo and (stored.is_photo or not keeps_depth):
        preprocessing = ANY_PHOTO
    notes = list(stored.notes)
    with error_context(stored.name):
        if isinstance(preprocessing, PhotoPreprocessing):
            image = Image(_as_bytes(stored, preprocessing), stored.grid)
        else:
            image = _as_components(stored, preprocessing or fit_own_preprocessing(stored))
    grid = stored.grid
    if grid.depth > 1 and not grid.spacing and needs_spacing:
        assumed = "those of the training volumes" if _has_spacing(preprocessing) else "cubes"
        notes.append(
            "does not give the distance between its slices, so its voxels are taken for "
            f"{assumed}; if they are not, pass {param('spacing')}"
        )
    return replace(image, valid=stored.valid, name=stored.name, notes=tuple(dict.fromkeys(notes)))


def _has_spacing(preprocessing: Preprocessing | None) -> bool:
    return isinstance(preprocessing, BandPreprocessing) and preprocessing.spacing is not None


def _grid_for(stored: StoredBands, preprocessing: BandPreprocessing) -> Grid:
    """Return the grid.

    A volume that states no spacing gets that of the model's training volumes.
    """
    grid = stored.grid
    if grid.depth > 1 and not grid.spacing and preprocessing.spacing:
        return replace(grid, spacing=preprocessing.spacing, unit=preprocessing.unit)
    return grid


def fit_own_preprocessing(stored: StoredBands, from_shapes: bool = False) -> BandPreprocessing:
    """Fit a preprocessing to this one image, with its own ranges and principal components.

    A map that is learned `from_shapes` counts as spectral, even if it is RGB.
    """
    preprocessing = BandPreprocessing(
        stored.names, stored.numbers, len(stored.offered), stored.is_spectral or from_shapes
    )
    preprocessing = preprocessing.for_grids([stored.grid])
    ranges = Ranges.of(stored.scan.pairs[:, 0])
    projection = preprocessing.fitted_to(ranges.scaled(stored.scan.pairs), ranges)
    return replace(preprocessing, ranges=ranges, projection=projection)


def _as_components(stored: StoredBands, preprocessing: BandPreprocessing) -> Image:
    preprocessing.require_known_values(stored.scan.pairs[:, 0])
    ranges = [preprocessing.ranges_for(each.scan.pairs[:, 0]) for each in stored.time_points()]
    projection = preprocessing.projection
    assert projection
    project = partial(_project, ranges, projection, stored.grid, stored.valid, stored.scan.dead)
    values = map_blocks(stored.raster.values, project, projection.axes.shape[1], np.float32)
    return Image(values, _grid_for(stored, preprocessing), projection.rendering)


def _project(
    ranges: list[Ranges],
    projection: Projection,
    grid: Grid,
    valid: np.ndarray | None,
    dead: np.ndarray,
    values: np.ndarray,
    box: Box,
) -> np.ndarray:
    """Project one box of bands on their principal components.

    Each time point has its `ranges`. What is missing gets the mean, which does not stand out.
    """
    scaled = ranges[box[0].start // grid.depth if grid.is_stack else 0].scaled(values)
    scaled[..., dead] = projection.mean[dead]
    if valid is not None:
        scaled[~valid[box]] = projection.mean
    with one_thread():
        return projection.components(scaled)


def _as_bytes(stored: StoredBands, preprocessing: PhotoPreprocessing) -> Values:
    values = stored.raster.values
    is_plain = values.dtype == np.uint8 and stored.valid is None and stored.alpha is None
    if stored.raster.is_stack or (is_plain and isinstance(values, LazyArray)):
        is_deep = values.dtype != np.uint8
        levels = _choose_limits(stored, stored.scan.pairs, preprocessing) if is_deep else None

        def converted(own: np.ndarray, box: Box) -> np.ndarray:
            return _apply_limits(stored, _fill_missing(stored, own, box), levels)

        return map_blocks(values, converted, values.shape[-1], np.uint8)
    colour = _fill_missing(stored, np.asarray(values), ())
    colour = _apply_limits(stored, colour, _choose_limits(stored, colour, preprocessing))
    return colour if stored.alpha is None else composite_over_white(colour, stored.alpha)


def _fill_missing(stored: StoredBands, colour: np.ndarray, box: Box) -> np.ndarray:
    """Fill the pixels and the bands that have no data."""
    if stored.valid is not None:
        colour = fill_missing(colour, ~stored.valid[box])
    if colour.dtype.kind == "f" and stored.scan.dead.any():
        colour = np.where(stored.scan.dead, 0, colour)
    return colour


def _apply_limits(
    stored: StoredBands, colour: np.ndarray, levels: ContrastLimits | None
) -> np.ndarray:
    if levels:
        colour = levels.to_bytes(colour)
    elif top := stored.top_of_array or stored.raster.top:
        colour = np.rint(colour * np.float32(255 / top)).astype(np.uint8)
    return 255 - colour if stored.raster.white_is_zero else colour


def _choose_limits(
    stored: StoredBands, colour: np.ndarray, preprocessing: PhotoPreprocessing
) -> ContrastLimits | None:
    """Choose the contrast limits, or None if the image has at most 8 bits."""
    if colour.dtype == np.uint8 or (stored.top_of_array or stored.raster.top or 256) < 256:
        return None
    if top := stored.raster.top:
        span = own = ContrastLimits(0, top)
    else:
        sample = stored.scan.pairs if len(stored.scan.pairs) else colour[:1, :1]
        span = span_of(sample, *stored.scan.extremes)
        own = choose_limits(span)
    levels = preprocessing.levels
    if (
        not levels
        or levels.floating != own.floating
        or 0 < own.white <= preprocessing.own_levels_up_to
    ):
        tell_choice(
            f"{stored.name}: {own.black:g} is black, and {own.white:g} white", logging.DEBUG
        )
        return own
    if levels.clipped_share(colour) > 1 - ALMOST_NONE:
        raise AhnsegError(
            f"its values run from {span.black:g} to {span.white:g}, but those of the training "
            f"photos from {levels.black:g} to {levels.white:g}; convert it to their units"
        )
    return levels


def render_bands(
    image: ImageLike,
    rgb: tuple[str, ...],
    choice: BandChoice = EVERY_BAND,
    grid: Grid | None = None,
) -> Values:
    """Render one or three bands as RGB bytes, each stretched over its range.

    A stack's lie on `grid`.
    """
    every = every_band(image, choice, grid)
    values, ranges = bands_to_show(every, rgb)
    picture = map_blocks(values, ranges.as_bytes, 3, np.uint8)
    return picture if every.raster.is_stack else np.asarray(picture)


def every_band(image: ImageLike, choice: BandChoice, grid: Grid | None) -> StoredBands:
    how = replace(choice.read_options, image=grid)
    return read_bands(image, BandChoice(last_band="data", read_options=how))


def bands_to_show(every: StoredBands, rgb: tuple[str, ...]) -> tuple[Values, Ranges]:
    """Select the values for red, green and blue, from one band or three."""
    with error_context(every.name):
        numbers = find_chosen_bands(rgb, every.names, "rgb")
    if len(numbers) not in (1, 3):
        raise UsageError(f"{param('rgb')} names {len(numbers)} bands; give three, or one for grey")
    values = select_bands(every.raster.values, numbers * (3 // len(numbers)))
    return values, Ranges.of(scan(values, every.raster.no_data, every.raster.valid).pairs[:, 0])


def as_seen(stored: StoredBands, image: Image) -> np.ndarray:
    """Return the picture that a user may have painted on.

    For 16-bit RGB, that is its 8-bit copy.
    """
    return (preprocess(stored) if image.rendering and stored.can_be_photo else image).guide
