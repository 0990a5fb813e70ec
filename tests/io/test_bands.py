"""Every format of many bands gives the same values and names, whole or by window."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from maps import write_map
from PIL import Image
from scenes import BAND_NAMES, fields, street

from ahnseg import AhnsegError
from ahnseg.geometry import Grid
from ahnseg.image.bands import first_page, pack_band_choice
from ahnseg.image.load import preprocess, read_rgb, render_bands
from ahnseg.image.stored import read_bands
from ahnseg.io import lazy
from ahnseg.io.listing import image_files
from ahnseg.io.read import declared_grid
from ahnseg.io.source import Source

VALUES = fields(0)[0]
PLANES = np.moveaxis(VALUES, 2, 0)
NUMBERED = tuple(f"band {number}" for number in range(1, 7))
OME = {"axes": "CYX", "Channel": {"Name": list(BAND_NAMES)}}
PHOTO = street(0)[0]


def pages(values=PLANES, **options):
    return lambda path: tifffile.imwrite(path, values, photometric="minisblack", **options)


def as_map(**options):
    return lambda path: write_map(path, VALUES, names=BAND_NAMES, **options)


FORMS = {
    "by pixel.tif": (as_map(), BAND_NAMES),
    "tiled.tif": (as_map(interleave="band", tiled=True, blockxsize=16, blockysize=16), BAND_NAMES),
    "bsq.img": (as_map(driver="ENVI"), BAND_NAMES),
    "bil.dat": (as_map(driver="ENVI", interleave="bil"), BAND_NAMES),
    "no suffix": (as_map(driver="ENVI", interleave="bip"), BAND_NAMES),
    "a.ome.tif": (pages(metadata=OME, compression="zlib"), BAND_NAMES),
    "imagej.tif": (pages(imagej=True, metadata={"axes": "CYX", "Labels": BAND_NAMES}), BAND_NAMES),
    "one header.tif": (pages(imagej=True, truncate=True, metadata={"axes": "CYX"}), NUMBERED),
    "planar.tif": (pages(planarconfig="separate"), NUMBERED),
    "samples.tif": (pages(VALUES, planarconfig="contig"), NUMBERED),
    "pages.tif": (pages(), NUMBERED),
    "a page a row.tif": (pages(VALUES), NUMBERED),
    "named axes.tif": (pages(VALUES, metadata={"axes": "YXC"}), NUMBERED),
    "four axes.tif": (pages(PLANES[None]), NUMBERED),
    "big-endian.tif": (pages(metadata=OME, ome=True, byteorder=">"), BAND_NAMES),
    "last.npy": (lambda path: np.save(path, VALUES), NUMBERED),
    "first.npy": (lambda path: np.save(path, PLANES), NUMBERED),
}


@pytest.fixture(params=["whole", "lazy"])
def reading(request, monkeypatch):
    if request.param == "lazy":
        monkeypatch.setattr(lazy, "LAZY_FROM_BYTES", 1)
        monkeypatch.setattr(lazy, "_VALUES_AT_ONCE", 4000)
        monkeypatch.setattr("ahnseg.io.npz._MAPPED_FROM_BYTES", 1)
    return request.param


@pytest.mark.parametrize("name", FORMS)
def test_every_format_gives_its_values_and_names(tmp_path, reading, name):
    write, names = FORMS[name]
    write(path := tmp_path / name)
    assert image_files(tmp_path) == [path]
    assert declared_grid(Source(path)).shape == VALUES.shape[:2]
    for source in (Source(path), Source(path).packed()):
        stored = read_bands(source)
        assert stored.names == names
        is_lazy = isinstance(stored.raster.values, lazy.LazyArray)
        assert is_lazy == (reading == "lazy")
        assert np.array_equal(stored.raster.values[7:41, 18:70], VALUES[7:41, 18:70])


def test_a_lazy_image_equals_one_in_memory(tmp_path, monkeypatch):
    values = VALUES.copy()
    values[5:20, 30:] = 0
    path = write_map(tmp_path / "a.tif", values, 0, tiled=True, blockxsize=16, blockysize=16)
    whole = preprocess(read_bands(path))
    monkeypatch.setattr(lazy, "LAZY_FROM_BYTES", 1)
    monkeypatch.setattr(lazy, "_VALUES_AT_ONCE", 4000)
    on_disk, window = preprocess(read_bands(path)), Grid(whole.shape).windows((30, 30))[4]
    assert isinstance(on_disk.values, lazy.LazyArray)
    assert np.array_equal(on_disk.valid, values.any(axis=2))
    np.testing.assert_allclose(on_disk.crop(window).values, whole.crop(window).values, atol=1e-3)
    np.testing.assert_allclose(
        on_disk.resized((20, 27)).values, whole.resized((20, 27)).values, atol=1e-3
    )


@pytest.mark.parametrize("name", ["a?b#c!.tif", "été.tif", "\udcff.tif", "s3:a.tif"])
def test_a_map_of_any_name_is_a_local_file(tmp_path, name):
    write_map(tmp_path / "a.tif", VALUES).rename(tmp_path / name)
    assert np.array_equal(read_bands(tmp_path / name).raster.values, VALUES)


def test_an_envi_header_stands_for_its_data_and_a_short_file_is_refused(tmp_path):
    data = write_map(tmp_path / "a.img", VALUES, driver="ENVI")
    assert np.array_equal(read_bands(tmp_path / "a.hdr").raster.values, VALUES)
    data.write_bytes(data.read_bytes()[:-100])
    with pytest.raises(AhnsegError, match=r"a\.img: is truncated"):
        read_bands(data)
    data.unlink()
    with pytest.raises(AhnsegError, match=r"a\.hdr: is an ENVI header with no data"):
        read_bands(tmp_path / "a.hdr")


def test_the_first_slice_of_a_hyperstack_has_all_its_channels(tmp_path):
    stack = np.stack([PLANES, 0 * PLANES])
    pages(stack, imagej=True, metadata={"axes": "ZCYX"})(tmp_path / "a.tif")
    pages(stack.swapaxes(0, 1), ome=True, metadata={"axes": "CZYX"})(tmp_path / "b.tif")
    for path in tmp_path.iterdir():
        stored = read_bands(path, first_page(pack_band_choice(None)))
        assert np.array_equal(stored.raster.values, VALUES)
        assert "only the first is used" in stored.notes[0]


def test_three_channels_of_bytes_are_a_photo(tmp_path):
    pages(np.moveaxis(PHOTO, 2, 0), imagej=True, metadata={"axes": "CYX"})(tmp_path / "a.tif")
    assert np.array_equal(read_rgb(tmp_path / "a.tif"), PHOTO)


@pytest.mark.parametrize("write", [write_map, np.save, pages])
def test_too_many_bands_are_refused(tmp_path, write):
    values, path = np.ones((20, 30, 513), np.uint8), tmp_path / "a.npy"
    if write is pages:
        pages(np.moveaxis(values, 2, 0), ome=True, metadata={"axes": "CYX"})(path)
    else:
        write(path, values if write is write_map else np.ones((513, 513, 513), np.bool_))
    with pytest.raises(AhnsegError, match="has 513 bands, over the limit of 512"):
        read_bands(path, pack_band_choice(None, axes="YXC" if write is np.save else None))


@pytest.mark.parametrize(
    ("given", "positions"),
    [("NIR, red", [3, 2]), ("1-3,6", [0, 1, 2, 5]), ([4, "blue"], [3, 0]), (2, [1])],
)
def test_bands_are_chosen_by_name_or_number(tmp_path, given, positions):
    path = write_map(tmp_path / "a.tif", VALUES, names=BAND_NAMES)
    assert np.array_equal(
        read_bands(path, pack_band_choice(given)).raster.values, VALUES[..., positions]
    )


@pytest.mark.parametrize("given", ["0", "7", "thermal", "3-1", "1-999999999"])
def test_a_band_that_is_not_there_is_refused_with_the_list(tmp_path, given):
    path = write_map(tmp_path / "a.tif", VALUES, names=BAND_NAMES)
    with pytest.raises(AhnsegError, match=r"a\.tif: has no single band .*\(blue, green, red, nir"):
        read_bands(path, pack_band_choice(given))


def test_a_picture_shows_the_chosen_bands_in_their_order():
    shown = render_bands(VALUES, ("4", "1", "6"))
    for channel, band in enumerate((3, 0, 5)):
        assert np.corrcoef(shown[..., channel].ravel(), VALUES[..., band].ravel())[0, 1] > 0.99


@pytest.mark.parametrize("missing", [np.nan, np.inf, -3.4e38])
def test_undeclared_gaps_are_no_data_and_an_empty_band_costs_no_pixel(missing):
    values = VALUES.astype(np.float32)
    values[:4, :, 2] = values[..., 5] = missing
    image = preprocess(read_bands(values))
    assert (~image.valid).sum(axis=0).tolist() == [4] * 80
    assert np.isfinite(image.values).all()
    assert read_bands(values, pack_band_choice("1,2")).valid is None


def with_last_band(kind):
    band, random = np.zeros(PHOTO.shape[:2], np.uint8), np.random.default_rng(0)
    if kind == "infrared":
        band[:, 40:] = random.integers(90, 200, band[:, 40:].shape)
    elif kind == "cut-out":
        band[5:45, 10:60] = 255
    else:
        band[10:15, 20:25] = 255 if kind == "saturated stain" else random.integers(50, 250, (5, 5))
    return np.dstack([PHOTO, band])


@pytest.mark.parametrize(
    ("kind", "form", "bands"),
    [
        ("infrared", "map", 4),
        ("infrared", "array", 4),
        ("stain", "array", 4),
        ("saturated stain", "array", 4),
        ("stain", "png", 3),
        *(("cut-out", form, 3) for form in ("map", "array", "png")),
    ],
)
def test_the_last_band_is_alpha_only_if_it_looks_it_or_is_said_to_be(tmp_path, kind, form, bands):
    photo = with_last_band(kind)
    if form == "map":
        photo = write_map(tmp_path / "a.tif", photo)
    elif form == "png":
        Image.fromarray(photo).save(photo := Path(tmp_path / "a.png"))
    stored = read_bands(photo)
    assert len(stored.names) == bands
    assert (stored.valid is not None) == (form == "map" and bands == 3)
    assert bool(stored.notes) == (form != "png")
    assert len(read_bands(photo, pack_band_choice(None, "data")).names) == 4
    assert len(read_bands(photo, pack_band_choice(None, "alpha")).names) == 3
