"""What a file declares is followed: its units, value scale, no-data, axes, names and series."""

import json
import shutil
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from maps import NORTH_UP, moved_east, write_map, write_shapes
from rasterio.transform import Affine
from scenes import fields
from shapely import box
from stacks import balls, nifti_of, write_zarr

import ahnseg
from ahnseg import AhnsegError
from ahnseg.compat.migrate import StoredModel, migrate_model
from ahnseg.image.preprocessing import BandPreprocessing
from ahnseg.image.stored import read_bands
from ahnseg.io import lazy
from ahnseg.io.listing import image_files

VOLUME, LABELS = balls(0)
SCENE, TRUTH = fields(0)
HALVES = np.tile(np.repeat(np.uint8([1, 2]), 8), (10, 1))


def by_class(mask, column="pixels", **options):
    return {row["class"]: row[column] for row in ahnseg.measure(mask, **options).classes}


@pytest.mark.parametrize(
    ("said", "dots", "size", "unit"),
    [
        ({"unit": "\\u03BCm", "zunit": "nm", "spacing": 2000}, 2, 0.5, "um^3"),
        ({"unit": "\\u00B5m", "spacing": 2}, 2, 0.5, "um^3"),
        ({"unit": "Microns"}, 2, 0.25, "um^3"),
        ({"unit": "\\u212B"}, 1, 1, "angstrom^3"),
        ({"unit": "inch"}, 72, 1, "pixels"),
        ({"unit": "null", "spacing": 1}, 1, 1, "pixels"),
        ({"unit": "a.u.", "spacing": 3}, 4, 1, "pixels"),
        ({"unit": "um", "zunit": "sec", "spacing": 3}, 4, 1, "pixels"),
        ({"unit": "um", "spacing": 1e308}, 4, 1, "pixels"),
    ],
)
def test_units_are_converted_and_other_words_are_no_calibration(tmp_path, said, dots, size, unit):
    options = {"imagej": True, "resolution": (dots, dots), "metadata": said | {"axes": "ZYX"}}
    tifffile.imwrite(tmp_path / "m.tif", LABELS, **options)
    found = ahnseg.measure(tmp_path / "m.tif")
    row = found.classes[1]
    assert (row["size"] / row["pixels"], row["unit"]) == (pytest.approx(size), unit)
    assert found.objects


@pytest.mark.parametrize("spacing", ["1,5um", "0,25", "1,5 x 2", "2x1,5mm"])
def test_a_decimal_comma_is_not_taken_for_two_steps(spacing):
    with pytest.raises(AhnsegError, match="may have a decimal comma"):
        ahnseg.measure(HALVES, spacing=spacing)


@pytest.mark.parametrize(
    ("spacing", "area"), [("1x5um", 5), ("4,4nm", 16), ("1.5,2", 3), ("1, 5", 5)]
)
def test_two_steps_can_still_be_given(spacing, area):
    assert by_class(HALVES, "size", spacing=spacing)["class 1"] == 80 * area


def test_a_scale_applies_to_each_band_but_not_for_a_model_that_learned_stored_values(tmp_path):
    stored = SCENE[..., :2].astype(np.uint16) + 1000
    stored[:3] = 0
    with rasterio.open(path := write_map(tmp_path / "a.tif", stored, 0), "r+") as file:
        file.scales, file.offsets = (0.5, 2), (-500, 0)
    read = read_bands(path)
    np.testing.assert_allclose(read.raster.values[3:], stored[3:] * [0.5, 2] - [500, 0])
    assert not read.valid[:3].any() and read.valid[3:].all()
    names = ["red (664.6 Nanometers)", "nir (832.8 Nanometers)"]
    old = {"bands": {"names": names}, "scale": {"default": "native"}}
    bands = migrate_model(StoredModel(old, {}), 7).description["bands"]
    assert bands["names"] == ("red", "nir")
    model = BandPreprocessing(bands["names"], (0, 1), 2, True, raw_values=bands["raw_values"])
    assert np.array_equal(read_bands(path, preprocessing=model).raster.values, stored)


def test_a_mask_that_copied_its_images_scale_keeps_its_classes(tmp_path):
    with rasterio.open(path := write_map(tmp_path / "m.tif", HALVES), "r+") as file:
        file.scales = (0.0001,)
    assert by_class(path) == {"class 1": 80, "class 2": 80}


def test_imods_signed_bytes_count_from_zero(tmp_path):
    mrcfile.write(path := tmp_path / "m.mrc", (LABELS - 128).view(np.int8))
    content = bytearray(path.read_bytes())
    content[152:160] = np.int32([1146047817, 1]).tobytes()
    path.write_bytes(content)
    assert list(by_class(path).values()) == np.bincount(LABELS.ravel()).tolist()
    assert list(by_class(path)) == ["class 0", "class 1", "class 2"]


@pytest.mark.parametrize("dtype", [np.int16, np.uint8])
def test_labels_that_nibabel_scaled_are_rounded_but_fractions_are_not(tmp_path, dtype):
    image = nifti_of(LABELS.astype(np.float64))
    image.set_data_dtype(dtype)
    nibabel.save(image, path := tmp_path / "m.nii")
    assert 1 not in nibabel.load(path).get_fdata()
    assert list(by_class(path).values()) == np.bincount(LABELS.ravel()).tolist()
    with pytest.raises(AhnsegError, match="holds fractions"):
        ahnseg.measure(LABELS / 100)


@pytest.mark.parametrize(
    ("name", "driver"), [("m.tif", "GTiff"), ("m.png", "PNG"), ("m.img", "ENVI")]
)
def test_a_msk_file_hides_labels_in_any_format(tmp_path, name, driver):
    mask = write_map(tmp_path / name, HALVES, driver=driver)
    tifffile.imwrite(f"{mask}.msk", np.uint8(255) * (np.indices(HALVES.shape)[0] < 5))
    assert by_class(mask) == {"class 1": 40, "class 2": 40}
    dataset = ahnseg.open_dataset(
        "folder", images=write_map(tmp_path / "a.tif", SCENE[:10, :16]), masks=mask
    )
    assert np.array_equal(
        dataset.samples[0].load(dataset.classes)[1] == 255, np.indices(HALVES.shape)[0] >= 5
    )


@pytest.mark.parametrize("no_data", [None, -9999, np.nan, -3.4e38])
def test_nan_is_unlabelled_beside_any_no_data(tmp_path, no_data):
    values = HALVES.astype(np.float32)
    values[0], values[1] = np.nan, np.nan if no_data is None else no_data
    assert by_class(write_map(tmp_path / "m.tif", values, no_data)) == {
        "class 1": 64,
        "class 2": 64,
    }


def test_an_mrc_of_separate_images_is_no_volume(tmp_path):
    with mrcfile.new(path := tmp_path / "m.mrcs", np.stack([HALVES] * 3).view(np.int8)) as mrc:
        mrc.set_image_stack()
        mrc.voxel_size = 2
    rows = ahnseg.measure(path).classes
    assert [(row["size"], row["unit"]) for row in rows] == [(320, "angstrom^2")] * 6
    assert by_class(path, "size", axes="ZYX")["class 1"] == 3 * 640


def test_envi_names_its_bands_and_its_classes(tmp_path):
    image = write_map(tmp_path / "a.img", SCENE[..., :2], names=("red", "nir"), driver="ENVI")
    mask = write_map(tmp_path / "m.img", TRUTH, driver="ENVI")
    for name, more in (
        ("a", "wavelength units = Nanometers\nwavelength = {664.6, 832.8}"),
        (
            "m",
            "file type = ENVI Classification\nclass names = {Unclassified, water, forest}",
        ),
    ):
        Path(tmp_path, f"{name}.img.aux.xml").unlink(missing_ok=True)
        header = tmp_path / f"{name}.hdr"
        header.write_text(
            header.read_text().replace("file type = ENVI Standard\n", "") + more + "\n"
        )
    assert read_bands(image).names == ("red", "nir")
    assert by_class(mask) == {"water": (TRUTH == 1).sum(), "forest": (TRUTH == 2).sum()}
    assert ahnseg.open_dataset("folder", images=image, masks=mask).classes.names == (
        "water",
        "forest",
    )


def write_two_series(name):
    if name.endswith(".zarr"):
        for number in range(2):
            write_zarr(Path(name, str(number)), LABELS[:4] + number)
        return
    with tifffile.TiffWriter(name, ome=True) as tiff:
        for number in range(2):
            said = {
                "axes": "ZYX",
                "PhysicalSizeZ": 2,
                "PhysicalSizeY": 1.25,
                "PhysicalSizeX": 0.5 + number / 2,
            }
            tiff.write(LABELS[:4] + number, photometric="minisblack", metadata=said)


@pytest.mark.parametrize("name", ["a.ome.tif", "a.ome.zarr"])
def test_a_flag_chooses_among_series_and_each_keeps_its_own_result(run, name):
    write_two_series(name)
    assert (
        "holds 2 images; choose one by its number or name with --series: 1"
        in run("measure", name, status=1).stderr
    )
    assert by_class(name, "size", series=2)["class 1"] == 2.5 * (LABELS[:4] == 0).sum()
    np.save("rough.npy", LABELS[:4])
    for series in (1, 2):
        run(
            "segment",
            name,
            "--labels=rough.npy",
            "--config=unaries",
            "--series",
            series,
            "-o",
            "out",
        )
    assert len(list(Path("out").glob("a*.series-[12].labels.*"))) == 2
    (labels,) = Path("out").glob("*-2.labels.*")
    run("measure", labels, "--images=.", "--series=2", "--objects=o.csv", "--only=0")
    assert Path("o.csv").read_text().splitlines()[1].endswith(",1")


def test_zarr_labels_have_their_images_levels(run):
    write_zarr("a.zarr", VOLUME)
    group = zarr.open_group("a.zarr")
    group.create_array("s1", data=VOLUME[:, ::2, ::2].copy())
    (levels,) = group.attrs["multiscales"]
    changes = [
        {"type": "scale", "scale": [2, 2.5, 2]},
        {"type": "translation", "translation": [0, 0.625, 0.5]},
    ]
    levels["datasets"].append({"path": "s1", "coordinateTransformations": changes})
    group.attrs["multiscales"] = [levels]
    ahnseg.refine_labels("a.zarr", LABELS, config="unaries").save("b.zarr")
    written = zarr.open_group("b.zarr")
    _, second = written.attrs["multiscales"][0]["datasets"]
    assert second["coordinateTransformations"] == changes
    assert np.array_equal(written[second["path"]][:], LABELS[:, ::2, ::2])


def write_bands(folder, names):
    write_map(f"{folder}/{names[0]}", SCENE[..., 0], 0)
    write_map(
        f"{folder}/{names[1]}", SCENE[::2, ::2, 1], 0, Affine(1, 0, NORTH_UP.c, 0, -1, NORTH_UP.f)
    )


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize(
    ("files", "names"),
    [
        (("T33_B8A_10m.tif", "T33_B11_20m.tif"), ("B8A", "B11")),
        (("LC08_SR_B4.TIF", "LC08_ST_B10.TIF"), ("B4", "B10")),
        (("nir.tif", "red.tif"), ("nir", "red")),
    ],
)
def test_a_folder_of_bands_is_one_scene_at_its_finest_resolution(
    tmp_path, monkeypatch, files, names, is_lazy
):
    monkeypatch.setattr(lazy, "LAZY_FROM_BYTES", 1 if is_lazy else 1 << 30)
    write_bands(tmp_path / "scene", files)
    write_map(tmp_path / "scene/LC08_QA_PIXEL.TIF", TRUTH)
    assert image_files(tmp_path) == [tmp_path / "scene"]
    read = read_bands(tmp_path / "scene")
    expected = np.dstack([SCENE[..., 0], SCENE[::2, ::2, 1].repeat(2, 0).repeat(2, 1)])
    assert read.names == names and read.grid.georeference.transform == tuple(NORTH_UP)[:6]
    assert np.array_equal(read.raster.values[3:40, 7:60], expected[3:40, 7:60])


def test_a_folder_of_bands_is_segmented_as_one_and_can_hold_its_result(run):
    write_bands("scene", ("B2.tif", "B3.tif"))
    write_map("rough.tif", TRUTH)
    for _ in range(2):
        run("segment", "scene", "--labels=rough.tif", "--config=unaries", "-o", "scene")
    assert np.array_equal(tifffile.imread("scene/scene.labels.tif"), TRUTH)


def test_other_files_of_one_footprint_stop_the_run_and_tiles_do_not(run):
    write_bands("loose", ("height.tif", "slope.tif"))
    write_shapes("a.geojson", [(box(n, 0, n + 70, 9 + n), {"class": n}) for n in (1, 20)])
    for command in (
        ("data", "check", "--masks=a.geojson", "--images"),
        ("segment", "--labels=a.geojson"),
    ):
        assert "one band each and one footprint" in run(*command, "loose", status=1).stderr
    for number in (1, 2):
        write_map(f"tiles/tile_B{number}.tif", SCENE[..., 0], None, moved_east(80 * number - 80))
    for images in ("tiles", "loose/*.tif"):
        report = json.loads(
            run("data", "check", "--masks=a.geojson", "--images", images, "--json").stdout
        )
        assert sum(report["splits"].values()) == 2


def test_a_15_bit_jpeg_2000_keeps_its_values(tmp_path):
    options = {"driver": "JP2OpenJPEG", "reversible": "YES", "quality": 100, "nbits": 15}
    values = SCENE[..., 0].astype(np.uint16)
    assert np.array_equal(
        read_bands(write_map(tmp_path / "a.jp2", values, **options)).raster.values[..., 0], values
    )


def test_a_header_that_promises_too_much_is_refused_before_any_room_is_taken(tmp_path, monkeypatch):
    monkeypatch.delattr(lazy, "large_zeros")
    nibabel.save(nifti_of(VOLUME), nifti := tmp_path / "a.nii")
    content = bytearray(nifti.read_bytes()[:1400])
    content[42:48] = np.int16([3000, 3000, 3000]).tobytes()
    nifti.write_bytes(content)
    mrcfile.write(mrc := tmp_path / "a.mrc", VOLUME)
    content = bytearray(mrc.read_bytes())
    content[95] = 0x48  # the length of the extended header
    mrc.write_bytes(content)
    for path in (nifti, mrc):
        with pytest.raises(AhnsegError, match="is truncated or damaged: its header describes"):
            read_bands(path)


def test_an_impossible_georeference_is_refused(tmp_path):
    path = write_map(tmp_path / "m.tif", HALVES, transform=Affine(1e308, 0, 0, 0, -1e308, 0))
    with pytest.raises(AhnsegError, match=r"m\.tif: its georeference has impossible numbers"):
        ahnseg.measure(path)


@pytest.mark.parametrize(
    ("name", "said"),
    [("a.oib", "is an Olympus file.*Fiji"), ("a.mha", "is a MetaImage.*3D Slicer")],
)
def test_a_format_that_we_do_not_read_is_named_even_in_a_folder(tmp_path, name, said):
    shutil.copy(__file__, tmp_path / name)
    (path,) = image_files(tmp_path)
    with pytest.raises(AhnsegError, match=said):
        read_bands(path)
