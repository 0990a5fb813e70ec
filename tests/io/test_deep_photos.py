import io
import zlib

import numpy as np
import pytest
import tifffile
from labels.forms import png_chunk, write_pgm, write_png
from PIL import Image, ImageOps
from scenes import street

import ahnseg
from ahnseg.image.load import read_rgb
from ahnseg.io.read import declared_grid
from ahnseg.io.source import Source

PHOTO, TRUTH = street(0)
WIDE = PHOTO.astype(np.uint16)
GREY = WIDE[..., 1]
SHOWN = np.dstack([GREY] * 3)


def tiff(values, **options):
    return lambda path: tifffile.imwrite(path, values, **options)


FILES = {
    **{f"{8 + n} bits in 16": (tiff(GREY << n), SHOWN) for n in (0, 2, 4, 6, 8)},
    "true 12 bits": (tiff(GREY << 4, bitspersample=12), SHOWN),
    "12 bits of colour in a PNG": (lambda path: write_png(path, WIDE << 4, 16), PHOTO),
    "12 bits of colour, LZW": (tiff(WIDE << 4, compression="lzw"), PHOTO),
    "planar": (
        tiff(np.moveaxis(WIDE * 257, 2, 0), photometric="rgb", planarconfig="separate"),
        PHOTO,
    ),
    "white is zero": (tiff(65535 - GREY * 257, photometric="miniswhite"), SHOWN),
    "int32": (tiff(GREY.astype(np.int32)), SHOWN),
    "floats to 1": (tiff(PHOTO / np.float32(255), photometric="rgb"), PHOTO),
    "floats to 255": (tiff(GREY.astype(float)), SHOWN),
    "three grey bands": (tiff(WIDE * 257, photometric="minisblack", planarconfig="contig"), PHOTO),
    "PGM": (lambda path: write_pgm(path, GREY << 2, 1023), SHOWN),
    "a long note": (
        lambda path: write_png(
            path, PHOTO, 8, png_chunk(b"zTXt", b"x\0\0" + zlib.compress(b"a" * 3_000_000))
        ),
        PHOTO,
    ),
}


@pytest.mark.parametrize("form", FILES)
def test_photos_become_the_picture_that_their_owner_sees(tmp_path, form):
    write, expected = FILES[form]
    write(tmp_path / "a")
    assert np.array_equal(read_rgb(tmp_path / "a"), expected)


def test_signed_values_are_stretched(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", GREY.astype(np.int16) * 8 - 1000)
    shown = read_rgb(tmp_path / "a.tif")[..., 0]
    assert (shown.min(), shown.max()) == (0, 255)
    assert np.corrcoef(shown.ravel(), GREY.ravel())[0, 1] > 0.999


@pytest.mark.slow
def test_what_is_left_out_is_said_even_by_a_worker(run, tmp_path):
    tifffile.imwrite("infrared.tif", np.dstack([PHOTO, PHOTO[..., 0]]), photometric="rgb")
    tifffile.imwrite("pages.tif", np.stack([PHOTO] * 2), photometric="rgb")
    tifffile.imwrite("bands.tif", np.dstack([PHOTO] * 3), planarconfig="contig")
    assert np.array_equal(read_rgb("infrared.tif"), PHOTO)
    said = run("segment", ".", "--config", "fast", "-j", "1", status=1).stderr
    assert "warning: infrared.tif: its last band" in said
    assert "warning: pages.tif: does not say what all its axes are" in said
    assert "error: bands.tif: has 9 bands" in said


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_every_orientation_is_turned_as_pillow_turns_it(tmp_path, name, orientation):
    image = Image.fromarray(PHOTO)
    image.getexif()[0x0112] = orientation
    image.save(tmp_path / name, exif=image.getexif())
    assert np.array_equal(read_rgb(tmp_path / name), ImageOps.exif_transpose(image))


def test_a_tag_of_the_wrong_type_does_not_cost_the_photo(tmp_path):
    orientation, resolution = b"\1\x12\0\3\0\0\0\1\0\6\0\0", b"\1\x1a\0\2\0\0\0\3" + b"72\0\0"
    exif = b"Exif\0\0MM\0*\0\0\0\x08\0\2" + orientation + resolution + bytes(4)
    Image.fromarray(np.rot90(PHOTO)).save(tmp_path / "a.jpg", exif=exif)
    assert read_rgb(tmp_path / "a.jpg").shape == PHOTO.shape


def test_a_truncated_pillow_image_gets_our_error():
    buffer = io.BytesIO()
    Image.fromarray(PHOTO).save(buffer, "PNG")
    with pytest.raises(ahnseg.AhnsegError, match="truncated"):
        read_rgb(Image.open(io.BytesIO(buffer.getvalue()[:900])))


@pytest.mark.parametrize("spoil", ["hot pixel", "offset", "fill"])
def test_outliers_and_offsets_do_not_flatten_a_photo(spoil):
    values = GREY.astype(np.int32) + 30_000 * (spoil == "offset")
    values[0, :2] = {"hot pixel": 30_000, "fill": -9999}.get(spoil, values[0, 0])
    shown = read_rgb(values)[1:, :, 0]
    assert np.ptp(shown) >= np.ptp(GREY[1:])
    assert np.corrcoef(shown.ravel(), GREY[1:].ravel())[0, 1] > 0.999


@pytest.mark.parametrize("in_subifd", [False, True])
def test_a_thumbnail_is_passed_over(tmp_path, in_subifd):
    with tifffile.TiffWriter(tmp_path / "a.tif") as writer:
        writer.write(PHOTO[::6, ::6], subfiletype=1, subifds=int(in_subifd), metadata=None)
        writer.write(PHOTO, metadata=None)
    assert np.array_equal(read_rgb(tmp_path / "a.tif"), PHOTO)
    assert declared_grid(Source(tmp_path / "a.tif")).shape == TRUTH.shape
