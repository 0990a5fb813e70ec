"""Photos in any common form, as upright 8-bit RGB."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from ahnseg.errors import AhnsegError
from ahnseg.files.reading import Source, as_source
from ahnseg.runtime.limits import MOST_PIXELS

Photo = str | Path | Source | np.ndarray | Image.Image

# Formats that Pillow decodes itself; others would start an outside program.
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "PPM", "JPEG2000", "AVIF")
_TOO_LARGE = (
    f"over the limit of {MOST_PIXELS // 10**6} megapixels; scale it down or cut it in tiles"
)


def read_photo(photo: Photo) -> np.ndarray:
    """A (height, width, 3) uint8 array from a file, a Pillow image or an array."""
    if isinstance(photo, np.ndarray):
        return _from_array(photo)
    if isinstance(photo, Image.Image):
        return _from_image(ImageOps.exif_transpose(photo))
    with open_image(as_source(photo)) as image:
        return _from_image(image)


@contextmanager
def open_image(source: Source) -> Iterator[Image.Image]:
    """A fully decoded, upright image, in its own mode."""
    Image.init()
    with source.open() as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            image = Image.open(stream, formats=[name for name in _FORMATS if name in Image.OPEN])
            if image.width * image.height > MOST_PIXELS:
                raise AhnsegError(f"{image.width}×{image.height} is {_TOO_LARGE}")
            image.load()
            ImageOps.exif_transpose(image, in_place=True)
            yield image
        except AhnsegError as error:
            raise AhnsegError(f"{source}: {error}") from None
        except Image.DecompressionBombError:
            raise AhnsegError(f"{source}: {_TOO_LARGE}") from None
        except UnidentifiedImageError:
            raise AhnsegError(
                f"{source}: not an image that ahnseg can read; use JPEG, PNG, TIFF, WebP or BMP"
            ) from None
        except (OSError, SyntaxError, ValueError, EOFError, TypeError) as error:
            raise AhnsegError(
                f"{source}: the image is truncated or damaged ({error}); copy or export it again"
            ) from error


def _from_image(image: Image.Image) -> np.ndarray:
    if image.mode.startswith(("I", "F")):
        return _from_array(np.asarray(image), deep=True)
    if image.has_transparency_data and image.format not in ("BMP", "DIB"):
        return _from_array(np.asarray(image.convert("RGBA")))
    return _from_array(np.asarray(image if image.mode == "RGB" else image.convert("RGB")))


def _from_array(array: np.ndarray, deep: bool = False) -> np.ndarray:
    pixels = array[..., None] if array.ndim == 2 else array
    if pixels.ndim != 3 or not 1 <= pixels.shape[2] <= 4 or pixels.size == 0:
        raise AhnsegError(
            f"the photo has shape {array.shape}; give (height, width) or (height, width, channels)"
        )
    if pixels.shape[0] * pixels.shape[1] > MOST_PIXELS:
        raise AhnsegError(f"the photo is {_TOO_LARGE}")
    pixels = _to_bytes(pixels, deep)
    if pixels.shape[2] in (2, 4):
        pixels = _over_white(pixels)
    return np.ascontiguousarray(np.broadcast_to(pixels, (*pixels.shape[:2], 3)))


def _to_bytes(pixels: np.ndarray, deep: bool) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return pixels
    kind = pixels.dtype.kind
    sixteen_bit = (kind == "u" and pixels.itemsize == 2) or (deep and kind in "iu")
    top = 65535 if sixteen_bit else 1 if kind in "fb" else 255
    if kind not in "biuf" or not (pixels.min() >= 0 and pixels.max() <= top):
        raise AhnsegError(
            f"its {pixels.dtype} pixels are not all within 0 to {top}; convert it to 8 or 16 bits"
        )
    # The high byte, which is also what Pillow takes from 16-bit colour.
    return (pixels >> 8 if sixteen_bit else np.rint(pixels * np.float32(255 / top))).astype(
        np.uint8
    )


def _over_white(pixels: np.ndarray) -> np.ndarray:
    colour, alpha = pixels[..., :-1], pixels[..., -1:]
    # An alpha that is zero everywhere is a padding byte, not an invisible photo.
    if alpha.min() == 255 or alpha.max() == 0:
        return colour
    return (255 - ((255 - colour).astype(np.uint16) * alpha + 127) // 255).astype(np.uint8)
