import json
import sys

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from stacks import (
    FORMATS,
    SPACING,
    balls,
    nifti_of,
    write_imagej,
    write_ome,
    write_slices,
    write_zarr,
)

from ahnseg import AhnsegError
from ahnseg.image.bands import pack_band_choice
from ahnseg.image.preprocessing import BandPreprocessing, PhotoPreprocessing
from ahnseg.image.stored import read_bands
from ahnseg.io.listing import image_files
from ahnseg.io.read import declared_grid
from ahnseg.io.source import Source
from ahnseg.labels.masks import read_mask
from ahnseg.units import convert_length

VALUES, LABELS = balls(0)
TWO_BANDS = np.stack([VALUES, 255 - VALUES], axis=-1)
OF_VOLUMES = BandPreprocessing(("grey",), (0,), 1, False, is_volume=True)


def opened(source, preprocessing=None, partner=None, **said):
    stored = read_bands(source, pack_band_choice(None, **said), preprocessing, partner)
    return np.asarray(stored.raster.values), stored.grid, " ".join(stored.notes)


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_gives_its_values_and_spacing(tmp_path, monkeypatch, name, is_large):
    if is_large:
        monkeypatch.setattr("ahnseg.io.lazy.ON_DISK_FROM_BYTES", 1)
        monkeypatch.setattr("ahnseg.io.lazy._VALUES_AT_ONCE", 3000)
    FORMATS[name][0](path := tmp_path / name, VALUES)
    assert image_files(tmp_path) == [path]
    assert declared_grid(Source(path)).shape == VALUES.shape
    for source in (Source(path), Source(path).packed()):
        values, grid, notes = opened(source)
        assert np.array_equal(values[..., 0], VALUES)
        assert [convert_length(step, grid.unit, "µm") for step in grid.spacing] == pytest.approx(
            SPACING
        )
        assert not notes


@pytest.mark.parametrize("name", [name for name in FORMATS if "zarr" not in name])
@pytest.mark.parametrize("kept", [0.002, 0.6])
def test_a_truncated_file_is_refused_by_name(tmp_path, name, kept):
    FORMATS[name][0](path := tmp_path / name, VALUES)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(AhnsegError, match=f"{name}: .*(truncated|missing|not a NIfTI)"):
        opened(path, OF_VOLUMES)


@pytest.mark.parametrize("axes", ["ZCYX", "CZYX", "TZCYX", "CTZYX"])
def test_bands_and_time_points_find_their_places(tmp_path, axes):
    times = np.stack([TWO_BANDS, TWO_BANDS[::-1]]) if "T" in axes else TWO_BANDS
    own = "TZYXC"[-len(axes) :]
    stored = times.transpose([own.index(axis) for axis in axes])
    write_ome(tmp_path / "a.tif", stored, axes)
    for values, grid, _ in (opened(tmp_path / "a.tif"), opened(stored, axes=axes)):
        assert np.array_equal(values, times.reshape(-1, *TWO_BANDS.shape[1:]))
        assert grid.depth == len(VALUES)
        assert np.array_equal(grid.as_stored(values), times)


def _page_by_page(path, values):
    with tifffile.TiffWriter(path) as tiff:
        for page in values:
            tiff.write(page)


def _through_pillow(path, values):
    first, *others = map(Image.fromarray, values)
    first.save(path, save_all=True, append_images=others)


@pytest.mark.parametrize("write", [tifffile.imwrite, _page_by_page, _through_pillow])
def test_unnamed_pages_are_slices_for_a_model_of_one_band(tmp_path, write):
    write(path := tmp_path / "a.tif", VALUES)
    for preprocessing in (OF_VOLUMES, PhotoPreprocessing()):
        values, _, notes = opened(path, preprocessing)
        assert np.array_equal(values[..., 0], VALUES)
        assert "read as ZYX, with 20 slices" in notes


@pytest.mark.parametrize("write", [tifffile.imwrite, _through_pillow])
def test_a_plain_stack_that_lacks_its_end_is_refused(tmp_path, write):
    write(path := tmp_path / "a.tif", VALUES)
    with tifffile.TiffFile(path) as tiff:
        end = tiff.pages[9].offset if write is _through_pillow else VALUES.size // 2
    path.write_bytes(path.read_bytes()[:end])
    with pytest.raises(AhnsegError, match=r"a.tif: .*truncated"):
        opened(path, OF_VOLUMES)


def test_labels_and_models_tell_slices_from_bands(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", VALUES[:6], photometric="minisblack")
    six = BandPreprocessing(tuple(f"band {n}" for n in range(1, 7)), tuple(range(6)), 6, True)
    for preprocessing, partner, shape, said in (
        (None, LABELS[0], (36, 44, 6), "with 6 bands"),
        (six, None, (36, 44, 6), "with 6 bands"),
        (None, LABELS[:6], (6, 36, 44, 1), "6 slices"),
    ):
        values, _, notes = opened(path, preprocessing, partner)
        assert values.shape == shape
        assert said in notes
    assert opened(path, axes="TYX")[1].times == 6


def test_axes_overrule_the_file(tmp_path):
    write_imagej(tmp_path / "a.tif", VALUES, "TYX")
    _, grid, _ = opened(tmp_path / "a.tif", axes="zyx")
    assert (grid.times, grid.spacing) == (1, SPACING)
    # tifffile takes three slices for red, green and blue.
    tifffile.imwrite(tmp_path / "b.tif", VALUES[:3], photometric="rgb", planarconfig="separate")
    assert np.array_equal(opened(tmp_path / "b.tif", axes="ZYX")[0][..., 0], VALUES[:3])
    with pytest.raises(AhnsegError, match=r"a.tif: has shape \(20, 36, 44\), but .* names 4 axes"):
        opened(tmp_path / "a.tif", axes="ZCYX")


@pytest.mark.parametrize(
    ("given", "spacing", "unit"),
    [("5,2,1", (5, 2, 1), None), ("50 x 4 x 4 nm", (50, 4, 4), "nm"), ("1e-1um", (0.1,) * 3, "µm")],
)
def test_spacing_is_read_as_people_write_it(given, spacing, unit):
    _, grid, _ = opened(VALUES, axes="ZYX", spacing=given)
    assert (grid.spacing, grid.unit) == (spacing, unit)


@pytest.mark.parametrize(
    "wrong",
    [{"spacing": each} for each in ("0,1,1", "nan", "1,1,1,1", "2 feet", "", "1,1", [1, "a"])]
    + [{"axes": each} for each in ("ZZX", "ZQYX", "", 3)],
)
def test_wrong_axes_and_spacings_are_named(wrong):
    with pytest.raises(AhnsegError, match=next(iter(wrong))):
        opened(VALUES, OF_VOLUMES, **wrong)


def test_slices_are_cut_across_the_thickest_axis():
    values, grid, _ = opened(VALUES, axes="ZYX", spacing=(1, 1, 6))
    assert (values.shape[:3], grid.thickness) == ((44, 20, 36), 6)
    assert np.array_equal(grid.as_stored(values)[..., 0], VALUES)


def test_a_scan_and_its_mask_are_turned_as_the_model_wants(tmp_path):
    turn = [[2, -1], [0, 1], [1, -1]]
    nibabel.save(nifti_of(VALUES).as_reoriented(turn), tmp_path / "a.nii")
    nibabel.save(nifti_of(LABELS), tmp_path / "mask.nii")
    preprocessing = BandPreprocessing(("grey",), (0,), 1, False, is_volume=True, orientation="SAR")
    values, grid, _ = opened(tmp_path / "a.nii", preprocessing)
    assert np.array_equal(values[..., 0], VALUES)
    assert grid.spacing == SPACING
    assert np.array_equal(grid.as_stored(values[..., 0]), nibabel.load(tmp_path / "a.nii").dataobj)
    for own in (grid, opened(tmp_path / "a.nii")[1]):
        mask = read_mask(Source(tmp_path / "mask.nii"), own)
        assert np.array_equal(own.as_stored(mask.slots), grid.as_stored(LABELS))


def test_nifti_is_scaled_and_its_fourth_axis_follows_the_labels(tmp_path):
    image = nifti_of(np.moveaxis(TWO_BANDS, -1, 0))
    image.header.set_slope_inter(2, -100)
    nibabel.save(image, path := tmp_path / "a.nii.gz")
    values, _, notes = opened(path, partner=LABELS.T)
    assert np.array_equal(values, 2.0 * TWO_BANDS - 100)
    assert "2 bands" in notes
    _, grid, notes = opened(path, OF_VOLUMES)
    assert grid.times == 2
    assert "2 time points" in notes


def test_unsigned_bytes_in_an_mrc_are_not_wrapped(tmp_path):
    with mrcfile.new(tmp_path / "a.mrc", VALUES.view(np.int8)) as mrc:
        mrc.header.dmin, mrc.header.dmax = VALUES.min(), VALUES.max()
    assert np.array_equal(opened(tmp_path / "a.mrc")[0][..., 0], VALUES)


def test_other_programs_map_files_are_no_images(tmp_path):
    FORMATS["a.mrc"][0](tmp_path / "density.map", VALUES)
    (tmp_path / "sheet.map").write_text("OziExplorer Map Data File" * 20)
    assert image_files(tmp_path) == [tmp_path / "density.map"]


def test_a_zarr_is_never_unpickled(tmp_path):
    write_zarr(path := tmp_path / "a.zarr", VALUES)
    said = json.loads((path / "s0/.zarray").read_text())
    (path / "s0/.zarray").write_text(json.dumps(said | {"compressor": {"id": "pickle"}}))
    with pytest.raises(AhnsegError, match=r"a.zarr: is stored with pickle"):
        opened(path)


@pytest.mark.parametrize(("name", "package"), [("a.nii", "nibabel"), ("a.zarr", "zarr")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, package):
    FORMATS[name][0](tmp_path / name, VALUES)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(AhnsegError, match=rf"{name}: .* {package}; .*\[volumes\]"):
        opened(tmp_path / name)


def test_a_folder_is_read_in_the_order_of_its_numbers(tmp_path):
    write_slices(folder := tmp_path / "slices", VALUES)
    for source in (folder, Source(folder).packed()):
        values, grid, notes = opened(source, stack=True)
        assert np.array_equal(values[..., 0], VALUES)
        assert not notes
    write_slices(tmp_path / "masks", LABELS, [4, 11])
    mask = read_mask(Source(tmp_path / "masks"), grid)
    assert np.flatnonzero(mask.covered[:, 0, 0]).tolist() == [4, 11]
    assert np.array_equal(mask.slots[11], LABELS[11])
    (folder / "slice7.png").unlink()
    with pytest.raises(AhnsegError, match=r"slice8\.png follows slice6\.png"):
        opened(folder, stack=True)
    Image.fromarray(VALUES[7, 1:]).save(folder / "slice7.png")
    with pytest.raises(AhnsegError, match=r"slices: slice7.png: is 44×35 .* first slice is 44×36"):
        opened(folder, stack=True)


@pytest.mark.parametrize(
    ("options", "spacing", "unit"),
    [
        ({"resolution": (72, 72)}, None, None),
        ({}, None, None),
        ({"resolution": (500, 250), "resolutionunit": "CENTIMETER"}, (0.004, 0.002), "cm"),
        ({"resolution": (4, 4), "imagej": True, "metadata": {"unit": "micron"}}, (0.25,) * 2, "µm"),
    ],
)
def test_a_flat_tiff_has_its_pixel_size(tmp_path, options, spacing, unit):
    tifffile.imwrite(tmp_path / "a.tif", VALUES[0], **options)
    _, grid, _ = opened(tmp_path / "a.tif")
    assert (grid.shape, grid.spacing, grid.unit) == (VALUES.shape[1:], spacing, unit)
