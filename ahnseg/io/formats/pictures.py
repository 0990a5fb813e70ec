"""Read PNG, JPEG and the other everyday formats with Pillow, with the values that they store."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from ahnseg.errors import AhnsegError
from ahnseg.io.formats.geo import DRIVERS, add_declarations
from ahnseg.io.image_file import ImageFile, Series, array_file, turn_upright
from ahnseg.io.raster import COLOURS, require_few_pixels
from ahnseg.io.source import Source

# Formats that Pillow decodes itself; others would start an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "PPM", "AVIF")
_PNG, _ORIENTATION, _LARGE_CHUNK = b"\x89PNG", 0x0112, 1000
_PIXELS_AT_ONCE = 1 << 22


@contextmanager
def open_image(source: Source, _: Series = None) -> Iterator[ImageFile]:
    with source.open() as stream:
        try:
            file, form = _read(stream)
        except ValueError as error:
            stream.seek(0)
            if stream.read(4) != _PNG or isinstance(error, AhnsegError):
                raise
            file, form = _read(_without_large_text(stream))
    yield add_declarations(file, source, form) if form in DRIVERS and source.sidecars() else file


def picture_header(given: Source | Image.Image) -> ImageFile:
    """Describe a picture by its size alone, without decoding it."""
    if isinstance(given, Source):
        with given.open() as stream:
            return picture_header(_open_with_pillow(stream))
    return _picture(np.broadcast_to(0, (given.height, given.width, 1)))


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
    raise AhnsegError(
        "not an image that ahnseg can read; save it as PNG, JPEG, TIFF or NIfTI, or see "
        "docs/files.md for the others"
    )


def _read(stream: BinaryIO) -> tuple[ImageFile, str]:
    """Decode a picture, and return it with Pillow's name for its format."""
    image = _open_with_pillow(stream)
    require_few_pixels(*image.size)
    # A phone's JPEG may hold previews and depth maps, which are not pages.
    pages = getattr(image, "n_frames", 1) if image.format != "MPO" else 1
    tile = image.tile[0] if image.tile else None
    file = replace(_decode(image), pages=pages, description=image.info.get("Description"))
    if tile and image.format == "PNG":
        file = _stored_png(file, str(tile[3]), stream)
    elif tile and image.format == "PPM" and tile[0] != "raw" and image.mode != "1":
        file = _stored_pnm(file, tile, stream)
    return turn_upright(file, _orientation(image)), image.format


def decode_picture(image: Image.Image) -> ImageFile:
    """Take a Pillow image's values as Pillow gives them, upright."""
    return turn_upright(_decode(image), _orientation(image))


def _picture(values: np.ndarray, **tags: Any) -> ImageFile:
    names = (*COLOURS, "")[: values.shape[2]] if values.shape[2] >= 3 else ()
    return array_file(values, "YXS", **tags | {"kind": "picture", "names": names})


def _decode(image: Image.Image) -> ImageFile:
    image.load()
    is_jpeg, key = image.format in ("JPEG", "MPO"), image.info.get("transparency")
    if image.mode in ("P", "PA"):
        strip = image.crop((0, 0, 256, 1))  # keeps the palette and its transparency
        if image.mode == "P":
            strip.frombytes(bytes(range(256)))
        palette = np.asarray(strip.convert("RGBA"))[0] if image.mode == "P" else _colours(image)
        return _picture(_values(image), palette=palette, has_alpha=image.mode == "PA")
    if image.mode == "1":
        return _picture(_values(image.convert("L")) // 255, top=1)
    if image.mode in ("RGBa", "La"):
        image = image.convert(image.mode.upper())
    has_alpha = image.mode in ("RGBA", "LA") and image.format not in ("BMP", "DIB")
    if not has_alpha and not image.mode.startswith(("I", "F")) and image.mode not in ("L", "RGB"):
        image = image.convert("RGB")
    clear_key = None if key is None or has_alpha else tuple(np.ravel(key).tolist())
    return _picture(_values(image), has_alpha=has_alpha, clear_key=clear_key, is_jpeg=is_jpeg)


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


def _stored_png(file: ImageFile, raw_mode: str, stream: BinaryIO) -> ImageFile:
    """Recover a PNG's stored values.

    Pillow stretches 2 and 4 bits of grey to 8, and keeps the high byte of 16-bit colour.
    """
    if raw_mode in ("L;2", "L;4"):
        top = 2 ** int(raw_mode[-1]) - 1
        return _picture(file.read_all() // (255 // top), **file.tags() | {"top": top})
    if raw_mode in ("RGB;16B", "RGBA;16B", "LA;16B"):
        from imagecodecs import png_decode

        stream.seek(0)
        return _picture(png_decode(stream.read())[..., : len(raw_mode) - 4], **file.tags())
    return file


def _stored_pnm(file: ImageFile, tile: Any, stream: BinaryIO) -> ImageFile:
    """Recover a PNM's stored values. Pillow stretches the values to a full 8 or 16 bits."""
    decoder, _, start, (*_, top) = tile
    stream.seek(start)
    values = file.read_all()
    if decoder == "ppm":
        values = np.frombuffer(stream.read(), ">u2" if top > 255 else "u1", values.size)
    else:
        values = np.rint(values * (top / (255 if values.dtype == np.uint8 else 65535)))
    values = values.astype(np.uint16 if top > 255 else np.uint8).reshape(file.shape)
    return _picture(values, **file.tags() | {"top": None if top in (255, 65535) else top})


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
