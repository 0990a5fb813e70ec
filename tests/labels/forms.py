"""Writers for every form that a mask may take. A form is a suffix and a writer."""

import struct
import zlib

import numpy as np
import tifffile
from PIL import Image


def png_chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def write_png(path, values, bits, extra=b""):
    """Grey or RGB at depths that Pillow does not write."""
    height, width = values.shape[:2]
    if bits == 16:
        rows = values.astype(">u2").reshape(height, -1)
    else:
        low_bits = np.unpackbits(values.astype(np.uint8)[..., None], axis=-1)[..., 8 - bits :]
        rows = np.packbits(low_bits.reshape(height, -1), axis=1)
    header = struct.pack(">IIBBBBB", width, height, bits, 2 * (values.ndim == 3), 0, 0, 0)
    data = zlib.compress(b"".join(b"\0" + row.tobytes() for row in rows))
    chunks = png_chunk(b"IHDR", header), extra, png_chunk(b"IDAT", data), png_chunk(b"IEND", b"")
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(chunks))


def paletted(values, colours):
    image = Image.fromarray(np.uint8(values))
    image.putpalette(np.uint8(colours).tobytes())
    return image


def write_pgm(path, values, top):
    header = f"P5 {values.shape[1]} {values.shape[0]} {top}\n".encode()
    path.write_bytes(header + values.astype(">u2" if top > 255 else "u1").tobytes())


def as_tiff(dtype, **options):
    return "tif", lambda path, values: tifffile.imwrite(path, values.astype(dtype), **options)


def by_pillow(suffix, change):
    return suffix, lambda path, values: change(np.uint8(values)).save(path, lossless=True)


_SHOWN = np.random.default_rng(0).integers(256, size=(256, 3))
# For values from 0 to 15.
INDEX_FORMS = {
    "8-bit": by_pillow("png", Image.fromarray),
    "4-bit": ("png", lambda path, values: write_png(path, values, 4)),
    "16-bit": ("png", lambda path, values: write_png(path, values, 16)),
    "16-bit grey RGB": ("png", lambda path, values: write_png(path, np.dstack([values] * 3), 16)),
    "grey RGB": by_pillow("png", lambda values: Image.fromarray(values).convert("RGB")),
    "opaque alpha": by_pillow("png", lambda values: Image.fromarray(values).convert("LA")),
    "palette": by_pillow("png", lambda values: paletted(values, _SHOWN)),
    "BMP": by_pillow("bmp", Image.fromarray),
    "GIF": by_pillow("gif", Image.fromarray),
    "WebP": by_pillow("webp", Image.fromarray),
    "PGM to 15": ("pgm", lambda path, values: write_pgm(path, values, 15)),
    "PGM to 1000": ("pgm", lambda path, values: write_pgm(path, values, 1000)),
    "float TIFF": as_tiff("f4"),
    "64-bit TIFF": as_tiff("i8", compression="zlib"),
    "big-endian LZW TIFF": as_tiff("u2", compression="lzw", byteorder=">"),
    "inverting TIFF": as_tiff("u1", photometric="miniswhite"),
    "4-bit TIFF": as_tiff("u1", bitspersample=4),
}


def shuffled_palette(colours, random):
    distinct, slots = np.unique(colours.reshape(-1, 3), axis=0, return_inverse=True)
    order = random.permutation(len(distinct))
    return paletted(np.argsort(order)[slots].reshape(colours.shape[:2]), distinct[order])


COLOUR_FORMS = {
    "RGB": by_pillow("png", Image.fromarray),
    "RGBA": by_pillow("png", lambda colours: Image.fromarray(colours).convert("RGBA")),
    "own palette": by_pillow("png", lambda c: shuffled_palette(c, np.random.default_rng(c.sum()))),
    "16-bit": ("png", lambda path, colours: write_png(path, colours.astype(int) * 257, 16)),
    "planar TIFF": (
        "tif",
        lambda path, colours: tifffile.imwrite(
            path, np.moveaxis(np.uint8(colours), 2, 0), photometric="rgb", planarconfig="separate"
        ),
    ),
}
