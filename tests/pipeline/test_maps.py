"""GeoTIFFs, written and read back by rasterio."""

import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine
from scenes import COLOURS, read_labels, street

import ahnseg

NORTH_UP, TURNED = Affine(0.5, 0, 400_000, 0, -0.5, 5_600_000), Affine(2, 1, 10, 1, -2, 90)


def write_map(path, pixels, no_data=None, transform=NORTH_UP):
    bands = np.moveaxis(np.atleast_3d(pixels), 2, 0)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    size = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    place = {"crs": "EPSG:32632", "transform": transform}
    with rasterio.open(path, "w", "GTiff", dtype=bands.dtype, nodata=no_data, **size, **place) as f:
        f.write(bands)


@pytest.mark.parametrize("transform", [NORTH_UP, TURNED])
def test_labels_keep_the_place_on_the_map_and_the_gaps(run, street_model, transform):
    photo, truth = street(30)
    photo[:10, :20] = 0
    write_map("a.tif", photo, 0, transform)
    run("segment", "a.tif", "--model", street_model)
    with rasterio.open("a.labels.tif") as result:
        assert (result.crs.to_epsg(), result.transform) == (32632, transform)
        assert [result.colormap(1)[n][:3] for n in range(4)] == list(map(tuple, COLOURS))
        labels = result.read(1, masked=True)
    assert np.array_equal(labels.mask, ~photo.any(axis=2))
    assert (labels == truth).mean() > 0.95
    assert np.array_equal(labels.data, read_labels("a.labels.png"))
    assert json.loads(Path("a.report.json").read_text())["no_data_share"] == 200 / truth.size


@pytest.mark.parametrize("no_data", [-9999, np.nan, float(np.finfo("f4").min)])
def test_no_data_does_not_flatten_the_photo(tmp_path, no_data):
    heights = np.where(np.arange(60) < 30, 60, 160) + np.zeros((40, 1), np.float32)
    heights[:5] = no_data
    write_map(tmp_path / "a.tif", heights.astype(np.float32), no_data)
    rough = np.tile(np.arange(60) >= 32, (40, 1))
    labels = ahnseg.refine_labels(tmp_path / "a.tif", rough).labels
    assert (labels[:5] == 255).all()
    assert (labels[10:] == (np.arange(60) >= 30)).all()


def test_no_data_in_photos_and_masks_is_neither_learned_nor_scored(tmp_path):
    photo, truth = street(30)
    photo[:10], mask = 0, truth.astype(np.int16)
    mask[-4:] = -9999
    write_map(tmp_path / "train/images/a.tif", photo, 0)
    write_map(tmp_path / "train/masks/a.tif", mask, -9999)
    dataset = ahnseg.open_dataset("folder", tmp_path)
    _, (loaded,) = dataset.samples[0].load_all(dataset.classes)
    truth[:10] = truth[-4:] = 255
    assert len(dataset.classes) == 4
    assert np.array_equal(loaded, truth)
