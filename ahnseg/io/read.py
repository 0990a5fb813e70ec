"""Read an image file of any format as a Raster. Pillow decodes it, unless it would lose bits."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from math import prod
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, UnidentifiedImageError

from ahnseg.errors import AhnsegError, error_context
from ahnseg.geometry import Shape
from ahnseg.io import tiff
from ahnseg.io.axes import (
    AS_IT_SAYS,
    BAND_AXES,
    FIRST_PAGE,
    ReadOptions,
    arrange_axes,
    axis_layout_of,
    is_stack,
    name_axes,
    with_pixel_size,
)
from ahnseg.io.geo import DRIVERS, add_georeference, read_map
from ahnseg.io.lazy import from_mapped_file
from ahnseg.io.npz import declared_arrays, read_arrays
from ahnseg.io.raster import Raster, raster_of_array, require_few_pixels
from ahnseg.io.slice_folders import slices_file
from ahnseg.io.source import Source, data_file
from ahnseg.io.volume_types import StackFile, array_file
from ahnseg.io.volumes import opener_of

# Formats that Pillow decodes itself; others would start an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "PPM", "JPEG2000", "AVIF")
_PNG, _ORIENTATION, _LARGE_CHUNK = b"\x89PNG", 0x0112, 1000
_NPY = b"\x93NUM"
_PIXELS_AT_ONCE = 1 << 22


def read_raster(source: Source) -> Raster:
    """Read all the bands of its first page, upright."""
    raster = open_raster(source, FIRST_PAGE)
    with error_context(source):
        return replace(raster, values=np.asarray(raster.values))


def open_raster(source: Source, how: ReadOptions = AS_IT_SAYS) -> Raster:
    """Open a flat image, upright, or a stack. A large file's values may stay lazy."""
    if source.content is None and data_file(source.path) != source.path:
        source = Source(data_file(source.path))
    with error_context(source), _explain_errors():
        if opener := opener_of(source):
            with opener(source) as file:
                return arrange_axes(file, how)
        if source.is_folder and (how.stack or (how.image and how.image.is_stack)):
            with source.local_path() as folder:
                return arrange_axes(slices_file(folder, read_raster, how), how)
        with source.open() as stream:
            raster = _by_its_start(source, stream, how)
        return with_pixel_size(raster, array_file(np.empty(0), "tif"), how)


def _by_its_start(source: Source, stream: BinaryIO, how: ReadOptions) -> Raster:
    start = stream.read(4)
    stream.seek(0)
    if start in tiff.SIGNATURES:
        return tiff.read_tiff(source, stream, how) or _picture(source, stream)
    if start == _NPY:
        (array,) = read_arrays(source, "an image", may_map=True).values()
        raster = array_raster(array, how)
        if raster.axis_layout or array.flags.writeable:  # it has been read
            return raster
        return replace(raster, values=from_mapped_file(raster.values))
    if source.sidecar(".hdr"):
        return read_map(source, "ENVI")
    if start == b"ENVI":
        raise AhnsegError("is an ENVI header with no data; put its .img or .dat file beside it")
    try:
        return _picture(source, stream)
    except ValueError as error:
        if start != _PNG or isinstance(error, AhnsegError):
            raise
        return _picture(source, _without_large_text(stream))


def array_raster(array: np.ndarray, how: ReadOptions) -> Raster:
    file = array_file(array)
    if how.axes or how.spacing:
        raster = arrange_axes(file, how)
        return replace(raster, has_alpha=not raster.is_stack and raster.values.shape[2] in (2, 4))
    may_be_stack = array.ndim in (3, 4, 5) and not how.first_page
    if may_be_stack and is_stack(name_axes(file, how)[0], file.shape):
        return arrange_axes(file, how)
    return raster_of_array(array)


def _picture(source: Source, stream: BinaryIO) -> Raster:
    image = _open_with_pillow(stream)
    raster = _through_pillow(image, stream)
    # JPEG 2000 may carry its place within it.
    if image.format == "JPEG2000" or (image.format in DRIVERS and source.sidecars()):
        return add_georeference(raster, source, image.format)
    return raster


def declared_shape(source: Source, how: ReadOptions = AS_IT_SAYS) -> Shape | None:
    """Read the grid's shape from the header, or None for a file that reading will refuse."""
    with suppress(AhnsegError), _explain_errors():
        file = _header(source)
        shape = axis_layout_of(file, name_axes(file, how)[0], how).grid_shape
        require_few_pixels(shape[-1], shape[-2])
        return shape
    return None


def declared_lengths(source: Source) -> Shape | None:
    """Read the lengths of a file's axes from its header, without those that it calls bands."""
    with suppress(AhnsegError), _explain_errors():
        file = _header(source)
        sides = zip(file.axes, file.shape, strict=True)
        return tuple(side for axis, side in sides if axis not in BAND_AXES)
    return None


def _header(source: Source) -> StackFile:
    """Describe a file by its header. The result's values cannot be read."""
    if opener := opener_of(source):
        with opener(source) as file:
            return file
    if source.is_folder:
        with source.local_path() as folder:
            return slices_file(folder, read_raster, ReadOptions("ZYX"))
    with source.open() as stream:
        start = stream.read(4)
        if start in tiff.SIGNATURES:
            with tiff.open_tiff(source) as file:
                return file
        if start == _NPY or start.startswith(b"PK"):
            shape = max((each.shape for each in declared_arrays(source)), key=prod)
        elif source.sidecar(".hdr"):
            shape = open_raster(source).values.shape[:2]
        else:
            shape = _open_with_pillow(stream).size[::-1]
    return array_file(np.broadcast_to(0, shape))


def raster_of(image: Image.Image) -> Raster:
    """Take a Pillow image's values as Pillow gives them, upright."""
    with _explain_errors():
        image.load()
        return _decode(image).upright(_orientation(image))


@contextmanager
def _explain_errors() -> Iterator[None]:
    try:
        yield
    except (AhnsegError, MemoryError):
        raise
    except (Image.DecompressionBombError, Image.DecompressionBombWarning):
        raise AhnsegError("too large for its format's decoder; save it as PNG or TIFF") from None
    except UnidentifiedImageError:
        raise AhnsegError(
            "not an image that ahnseg can read; use JPEG, PNG, TIFF, WebP, BMP, ENVI, NIfTI, MRC, "
            "OME-Zarr or .npy"
        ) from None
    except Exception as error:  # the decoders share no base class
        raise AhnsegError(
            f"the image is truncated or damaged ({error}); copy or export it again"
        ) from error


def _open_with_pillow(stream: BinaryIO) -> Any:
    """Open a stream as `Image.open` does, but without its process-wide limit on size."""
    Image.preinit()
    stream.seek(0)
    start = stream.read(16)
    for name in _FORMATS:
        if name not in Image.OPEN:  # the other plugins are slow to load
            Image.init()
        factory, accepts = Image.OPEN.get(name, (None, None))
        if factory and accepts and accepts(start) is True:
            stream.seek(0)
            with suppress(SyntaxError, IndexError, TypeError, struct.error):
                return factory(stream, "")
    raise UnidentifiedImageError


def _through_pillow(image: Any, stream: BinaryIO) -> Raster:
    require_few_pixels(*image.size)
    # A phone's JPEG may hold previews and depth maps, which are not pages.
    pages = getattr(image, "n_frames", 1) if image.format != "MPO" else 1
    tile = image.tile[0] if image.tile else None
    image.load()
    raster = replace(_decode(image), pages=pages, description=image.info.get("Description"))
    if tile and image.format == "PNG":
        raster = _stored_png(raster, str(tile[3]), stream)
    elif tile and image.format == "PPM" and tile[0] != "raw" and image.mode != "1":
        raster = _stored_pnm(raster, tile, stream)
    return raster.upright(_orientation(image))


def _decode(image: Image.Image) -> Raster:
    is_jpeg, key = image.format in ("JPEG", "MPO"), image.info.get("transparency")
    if image.mode in ("P", "PA"):
        strip = image.crop((0, 0, 256, 1))  # keeps the palette and its transparency
        if image.mode == "P":
            strip.frombytes(bytes(range(256)))
        palette = np.asarray(strip.convert("RGBA"))[0] if image.mode == "P" else _colours(image)
        return Raster(_values(image), palette=palette, has_alpha=image.mode == "PA")
    if image.mode == "1":
        return Raster(_values(image.convert("L")) // 255, top=1)
    if image.mode in ("RGBa", "La"):
        image = image.convert(image.mode.upper())
    has_alpha = image.mode in ("RGBA", "LA") and image.format not in ("BMP", "DIB")
    if not has_alpha and not image.mode.startswith(("I", "F")) and image.mode not in ("L", "RGB"):
        image = image.convert("RGB")
    clear_key = None if key is None or has_alpha else tuple(np.ravel(key).tolist())
    return Raster(_values(image), has_alpha=has_alpha, clear_key=clear_key, is_jpeg=is_jpeg)


def _values(image: Image.Image) -> np.ndarray:
    """Copy a Pillow image in strips, as its own conversion makes two further copies."""
    step = max(_PIXELS_AT_ONCE // image.width, 1)
    if image.height <= step:
        return np.atleast_3d(np.asarray(image))
    first_row = np.atleast_3d(np.asarray(image.crop((0, 0, image.width, 1))))
    values = np.empty((image.height, *first_row.shape[1:]), first_row.dtype)
    for top in range(0, image.height, step):
        band = image.crop((0, top, image.width, min(top + step, image.height)))
        values[top : top + step] = np.atleast_3d(np.asarray(band))
    return values


def _colours(image: Image.Image) -> np.ndarray:
    return np.array(image.getpalette("RGB"), np.uint8).reshape(-1, 3)


def _orientation(image: Image.Image) -> object:
    with suppress(Exception):  # damaged EXIF data should not cost the image
        return image.getexif().get(_ORIENTATION)
    return None


def _stored_png(raster: Raster, raw_mode: str, stream: BinaryIO) -> Raster:
    """Recover a PNG's stored values.

    Pillow stretches 2 and 4 bits of grey to 8, and keeps the high byte of 16-bit colour.
    """
    if raw_mode in ("L;2", "L;4"):
        top = 2 ** int(raw_mode[-1]) - 1
        return replace(raster, values=raster.values // (255 // top), top=top)
    if raw_mode in ("RGB;16B", "RGBA;16B", "LA;16B"):
        from imagecodecs import png_decode

        stream.seek(0)
        return replace(raster, values=png_decode(stream.read())[..., : len(raw_mode) - 4])
    return raster


def _stored_pnm(raster: Raster, tile: Any, stream: BinaryIO) -> Raster:
    """Recover a PNM's stored values. Pillow stretches the values to a full 8 or 16 bits."""
    decoder, _, start, (*_, top) = tile
    stream.seek(start)
    if decoder == "ppm":
        values = np.frombuffer(stream.read(), ">u2" if top > 255 else "u1", raster.values.size)
    else:
        full = 255 if raster.values.dtype == np.uint8 else 65535
        values = np.rint(raster.values * (top / full))
    values = values.astype(np.uint16 if top > 255 else np.uint8).reshape(raster.values.shape)
    return replace(raster, values=values, top=None if top in (255, 65535) else top)


def _without_large_text(stream: BinaryIO) -> BinaryIO:
    """Copy a PNG without its long notes and profiles, which Pillow refuses to inflate."""
    stream.seek(0)
    kept = [stream.read(8)]
    while len(head := stream.read(8)) == 8:
        length, kind = struct.unpack(">I4s", head)
        body = stream.read(length + 4)
        if kind not in (b"iCCP", b"zTXt", b"iTXt", b"tEXt") or length < _LARGE_CHUNK:
            kept += [head, body]
    return io.BytesIO(b"".join(kept))
