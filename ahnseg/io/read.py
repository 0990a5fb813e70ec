"""Read an image of any format, or an array, as a Raster.

A format's adapter opens it as an `ImageFile`. Then `axes.py` names its axes, and `arrange.py` puts
its values on a grid. `align.py` moves labels from their own grid to their image's.
"""

import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Grid, Shape
from ahnseg.io.arrange import arrange, lay_out
from ahnseg.io.axes import AS_IT_SAYS, BAND_AXES, ReadOptions, name_axes
from ahnseg.io.band_folders import band_files, open_bands
from ahnseg.io.file_types import adapter_for, open_file
from ahnseg.io.formats.npy import bare_array
from ahnseg.io.formats.pictures import decode_picture, picture_header
from ahnseg.io.image_file import ImageFile
from ahnseg.io.lazy import LazyArray
from ahnseg.io.listing import is_plain_folder
from ahnseg.io.raster import Raster, require_few_pixels
from ahnseg.io.slice_folders import open_slices
from ahnseg.io.source import Source, as_source, data_file

ImageLike = str | Path | Source | np.ndarray | Image.Image


def open_raster(image: ImageLike, how: ReadOptions = AS_IT_SAYS) -> Raster:
    """Open a flat image, upright, or a stack. A large file's values may stay lazy."""
    if isinstance(image, Image.Image):
        with _explain_errors():
            return arrange(decode_picture(image), how)
    if not isinstance(image, str | Path | Source):
        return arrange(bare_array(np.asarray(image)), how)
    source = _with_data(as_source(image))
    with error_context(source), _explain_errors(), ExitStack() as stack:
        file = stack.enter_context(_open(source, how))
        raster = arrange(replace(file, read=_explain_errors(source)(file.read)), how)
        if isinstance(raster.values, LazyArray) and not raster.is_stack:
            weakref.finalize(raster.values.read, stack.pop_all().close)
        return raster


def read_raster(source: Source) -> Raster:
    """Read all the bands of a file's first page into memory."""
    raster = open_raster(source, ReadOptions(first_page=True))
    with error_context(source):
        return replace(raster, values=np.asarray(raster.values))


def _with_data(source: Source) -> Source:
    """Replace an ENVI header by the file that holds its values."""
    is_header = source.content is None and source.path.suffix.lower() == ".hdr"
    return Source(data_file(source.path)) if is_header else source


@contextmanager
def _open(source: Source, how: ReadOptions) -> Iterator[ImageFile]:
    """Open a file, or a folder of slices or of bands."""
    opened: AbstractContextManager[ImageFile] = open_file(source, how.series)
    with ExitStack() as stack:
        if source.is_folder and adapter_for(source) != "ome_zarr":
            folder = stack.enter_context(source.local_path())
            if band_files(folder):
                opened = open_bands(folder)
            elif is_plain_folder(folder):
                if not (how.stack or (how.image and how.image.is_stack)):
                    raise AhnsegError("is a folder; give the path of a file")
                opened = open_slices(folder, how)
        yield stack.enter_context(opened)


def declared_grid(
    image: ImageLike, how: ReadOptions = AS_IT_SAYS, may_guess: bool = True
) -> Grid | None:
    """Read the grid from a file's header alone. Return None for a file that reading will refuse.

    Unless it `may_guess`, also return None if the file does not name its axes.
    """
    with suppress(AhnsegError), _explain_errors():
        file = _header(image, how)
        axes, guess = name_axes(file, how)
        grid = replace(lay_out(file, axes, how).grid(), georeference=file.georeference)
        require_few_pixels(grid.shape[-1], grid.shape[-2])
        return grid if may_guess or not guess else None
    return None


def declared_lengths(image: Any) -> Shape | None:
    """Read the lengths of a file's or an array's axes, without those that it calls bands."""
    with suppress(AhnsegError), _explain_errors():
        file = _header(image, ReadOptions("ZYX"))
        sides = zip(file.axes, file.shape, strict=True)
        return tuple(side for axis, side in sides if axis not in BAND_AXES)
    return None


def _header(image: Any, how: ReadOptions) -> ImageFile:
    """Describe an image by its header. The result's values cannot be read."""
    if isinstance(image, Image.Image):
        return picture_header(image)
    if not isinstance(image, str | Path | Source):
        return bare_array(np.broadcast_to(0, image.shape))
    if adapter_for(source := _with_data(as_source(image))) == "pictures":
        return picture_header(source)
    with _open(source, replace(how, stack=True)) as file:
        return file


@contextmanager
def _explain_errors(source: Source | None = None) -> Iterator[None]:
    """Turn any decoder's error into one of ours."""
    try:
        yield
    except (AhnsegError, MemoryError):
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise AhnsegError("too large for its format's decoder; save it as PNG or TIFF") from None
    except Exception as error:  # the decoders share no base class
        reason = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
        raise AhnsegError(
            f"{f'{source}: ' if source else ''}the image is truncated or damaged ({reason}); copy "
            "or export it again"
        ) from error
