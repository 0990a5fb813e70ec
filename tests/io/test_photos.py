import struct
import zlib

import numpy as np
import pytest
from PIL import Image
from scenes import street

from ahnseg import AhnsegError
from ahnseg.image.load import read_rgb

PHOTO = street(0)[0]
GREY = PHOTO[..., 1]


def through_file(tmp_path, image, name, **options):
    image.save(tmp_path / name, **options)
    return read_rgb(tmp_path / name)


@pytest.mark.parametrize(
    ("mode", "name", "options"),
    [
        ("RGB", "a.PNG", {}),
        ("RGBA", "été 1.png", {}),
        ("RGB", "a.tif", {"compression": "tiff_lzw"}),
        ("CMYK", "a.tif", {}),
        ("RGB", "a.webp", {"lossless": True}),
        ("RGBA", "a.bmp", {}),
        ("RGB", "really-png.jpg", {"format": "PNG"}),
    ],
)
def test_lossless_encodings_give_the_same_pixels(tmp_path, mode, name, options):
    image = Image.fromarray(PHOTO).convert(mode)
    assert np.array_equal(through_file(tmp_path, image, name, **options), PHOTO)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_every_kind_of_grey_is_scaled_alike(tmp_path, name):
    grey = Image.fromarray(GREY)
    deep = Image.fromarray(GREY.astype(np.uint16) * 257)
    for image in (grey, grey.convert("LA"), grey.convert("P"), deep):
        assert np.array_equal(through_file(tmp_path, image, name), np.dstack([GREY] * 3))


def test_fourth_byte_of_a_bmp_is_not_alpha(tmp_path):
    image = Image.fromarray(np.dstack([PHOTO, GREY]))
    assert np.array_equal(through_file(tmp_path, image, "a.bmp"), PHOTO)


def test_transparency_is_shown_over_white():
    pixels = np.array([[[10, 20, 30, 255], [10, 20, 30, 0]]], np.uint8)
    assert read_rgb(pixels).tolist() == [[[10, 20, 30], [255, 255, 255]]]


@pytest.mark.parametrize("name", ["a.jpg", "a.tif", "a.png"])
def test_exif_rotation_is_applied(tmp_path, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    upright = through_file(tmp_path, Image.fromarray(np.rot90(PHOTO)), name, exif=exif)
    assert np.abs(upright.astype(int) - PHOTO).mean() < 9


def test_cmyk_jpeg(tmp_path):
    read = through_file(tmp_path, Image.fromarray(PHOTO).convert("CMYK"), "a.jpg", quality=98)
    assert np.abs(read.astype(int) - PHOTO).mean() < 3


@pytest.mark.parametrize("side", [32_000, 2**31 - 1])
def test_too_many_pixels_are_refused_from_the_header(tmp_path, side):
    Image.new("L", (1, 1)).save(tmp_path / "a.png")
    data = bytearray((tmp_path / "a.png").read_bytes())
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(AhnsegError, match=r"a\.png: .*1000 megapixels; scale it down"):
        read_rgb(tmp_path / "a.png")


@pytest.mark.parametrize("array", [np.zeros((3, 9, 9)), np.zeros((4, 4, 3), complex), np.zeros(4)])
def test_unusable_arrays_are_refused(array):
    with pytest.raises(AhnsegError):
        read_rgb(array)
