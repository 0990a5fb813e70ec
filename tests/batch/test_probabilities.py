import json
from pathlib import Path

import nibabel
import nrrd
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from maps import NORTH_UP, write_map
from PIL import Image
from stacks import FORMATS, SPACING, balls, nifti_of

import ahnseg

EXPORT = "--export", "probabilities"


@pytest.fixture
def photo(streets):
    return np.array(Image.open(next((streets / "test/images").iterdir())).convert("RGB"))


def read_ome(path):
    with tifffile.TiffFile(path) as tiff:
        image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
        assert "before smoothing" in image["Description"]
        return tiff.asarray(), tiff.series[0].axes, image["Pixels"]


@pytest.mark.parametrize("times", [1, 3])
def test_they_are_the_classifiers_at_the_photos_size(times, run, photo, street_model):
    Image.fromarray(photo.repeat(times, 0).repeat(times, 1)).save("a.png")
    command = "segment", "a.png", "--model", street_model, "--scale=fit", *EXPORT
    assert "before smoothing" in run(*command).stderr
    values, axes, said = read_ome("a.probabilities.tif")
    segmenter = ahnseg.Segmenter.load(street_model).set_params(config=ahnseg.Config(scale="fit"))
    assert (axes, values.dtype) == ("CYX", np.float32)
    assert tuple(each["Name"] for each in said["Channel"]) == segmenter.model_.class_names
    assert np.allclose(np.moveaxis(values, 0, -1), segmenter.predict_proba("a.png"), atol=1e-6)
    assert np.allclose(values.sum(axis=0), 1, atol=1e-5)
    assert "skipped" in run(*command).stdout


def test_a_map_in_windows_keeps_its_place_and_its_no_data(run, photo, street_model, caplog):
    mosaic = np.tile(np.maximum(photo, 1), (2, 3, 1))
    mosaic[:9] = 0
    write_map("a.tif", mosaic, 0)
    run(
        "segment",
        "a.tif",
        "--model",
        street_model,
        "--scale",
        "native",
        "--config",
        "unaries",
        "-j1",
        *EXPORT,
    )
    assert json.loads(Path("a.report.json").read_text())["windows"] > 1
    with rasterio.open("a.probabilities.tif") as file, rasterio.open("a.labels.tif") as labels:
        assert (file.crs, file.transform) == (labels.crs, NORTH_UP)
        assert file.descriptions == ahnseg.load_model(street_model).class_names
        values = file.read(masked=True)
        assert values.mask[:, :9].all() and not values.mask[:, 9:].any()
        assert np.allclose(values.sum(axis=0), 1, atol=1e-5)
        assert np.mean(values.argmax(axis=0)[9:] == labels.read(1)[9:]) > 0.98
    assert not [record for record in caplog.records if record.name.startswith("rasterio")]


@pytest.mark.parametrize("on_map", [False, True])
def test_imported_scores_come_back_as_they_were_with_any_names(on_map, run, photo):
    scores = np.random.default_rng(0).dirichlet([1] * 3, photo.shape[:2])
    np.save("scores.npy", scores)
    names = ["forêt", "a & <b>", "水"]
    Path("c.csv").write_text("\n".join(["name", *names]), encoding="utf-8")
    write_map("a.tif", photo) if on_map else tifffile.imwrite("a.tif", photo)
    run("segment", "a.tif", "--unaries", "scores.npy", "--classes", "c.csv", *EXPORT)
    assert np.allclose(
        tifffile.imread("a.probabilities.tif"), np.moveaxis(scores, -1, 0), atol=1e-3
    )
    if on_map:
        with rasterio.open("a.probabilities.tif") as file:
            assert list(file.descriptions) == names
    else:
        assert [each["Name"] for each in read_ome("a.probabilities.tif")[2]["Channel"]] == names


def read_stack(path):
    """As (slices, rows, columns, classes), with the names and the spacing in micrometres."""
    if path.suffix == ".tif":
        values, axes, said = read_ome(path)
        scale = {"µm": 1, "Å": 1e-4}[said["PhysicalSizeXUnit"]]
        steps = [said[f"PhysicalSize{axis}"] * scale for axis in "ZYX"]
        return np.moveaxis(values, axes.index("C"), -1), [c["Name"] for c in said["Channel"]], steps
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        said = dict(group.attrs).get("ome", group.attrs)
        steps = said["multiscales"][0]["datasets"][0]["coordinateTransformations"][0]["scale"]
        return (
            np.moveaxis(group["0"][:], 0, -1),
            [c["label"] for c in said["omero"]["channels"]],
            steps[1:],
        )
    if path.suffix == ".nrrd":
        values, header = nrrd.read(str(path))
        steps = np.abs(np.diag(header["space directions"]))[::-1]
        return values.transpose(2, 1, 0, 3), json.loads(header["ahnseg_bands"]), steps
    image = nibabel.load(path)
    assert np.array_equal(image.affine, nifti_of(np.zeros((1, 1, 1))).affine)
    names = json.loads(image.header.extensions[0].get_content())["bands"]
    return image.get_fdata().transpose(2, 1, 0, 3), names, image.header.get_zooms()[2::-1]


@pytest.mark.parametrize("name", FORMATS)
def test_a_stack_keeps_its_spacing(name, run, ball_model):
    values, labels = balls(7, (12, 24, 30))
    FORMATS[name][0](name, values)
    command = "segment", name, "--model", ball_model, *EXPORT, "-j1"
    run(*command)
    (path,) = Path().glob("*.probabilities.*")
    probabilities, names, steps = read_stack(path)
    assert (names, list(steps)) == (["class 0", "class 1", "class 2"], pytest.approx(SPACING))
    assert np.allclose(probabilities.sum(axis=-1), 1, atol=1e-5)
    assert np.mean(probabilities.argmax(axis=-1) == labels) > 0.85
    assert "skipped" in run(*command).stdout
    run(*command[:4], "--config", "unaries", "-j1")
    assert not path.exists()
