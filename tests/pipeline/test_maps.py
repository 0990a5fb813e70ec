"""GeoTIFFs, written and read back by rasterio."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from maps import NORTH_UP, UTM, moved_east, write_map
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine
from rasterio.warp import reproject, transform
from scenes import COLOURS, read_labels, street

import ahnseg
from ahnseg.image.stored import read_bands
from ahnseg.io.source import Source

TURNED = Affine(2, 1, 10, 1, -2, 90)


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


def halves():
    """A photo whose right half is brighter, and labels that say so."""
    labels = np.tile(np.arange(64) >= 32, (48, 1)).astype(np.uint8)
    return np.dstack([60 + 120 * labels] * 3), labels


@pytest.mark.parametrize(("name", "world"), [("a.tif", "a.tfw"), ("a.png", "a.pgw")])
def test_a_world_file_gives_the_place_and_a_change_to_it_redoes_the_result(run, name, world):
    photo, labels = halves()
    Image.fromarray(photo).save(name)
    Image.fromarray(labels).save("rough.png")
    Path("a.prj").write_text(rasterio.CRS.from_string(UTM).to_wkt(version="WKT1_ESRI"))
    for west in (100, 200):
        Path(world).write_text(f"2\n0\n0\n-2\n{west + 1}\n499\n")
        run("segment", name, "--labels", "rough.png")
        with rasterio.open("a.labels.tif") as result:
            assert (result.crs.to_epsg(), result.transform) == (
                32632,
                Affine(2, 0, west, 0, -2, 500),
            )


@pytest.mark.parametrize("is_internal", [True, False])
def test_a_validity_mask_is_read_in_the_file_or_beside_it(tmp_path, is_internal):
    photo, labels = halves()
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_internal):
        path = write_map(tmp_path / "a.tif", photo)
        with rasterio.open(path, "r+") as file:
            file.write_mask(np.indices(labels.shape)[0] >= 5)
    for source in (Source(path), Source(path).packed()):
        assert (~read_bands(source).valid).sum(axis=0).tolist() == [5] * 64


def test_empty_tiles_are_no_data(tmp_path):
    options = {"tiled": True, "blockxsize": 16, "blockysize": 16, "sparse_ok": True}
    heights = halves()[0][..., 0].astype(np.float32)
    heights[:16] = lowest = float(np.finfo("f4").min)
    path = write_map(tmp_path / "a.tif", heights, lowest, **options)
    assert 0 in tifffile.TiffFile(path).pages.first.databytecounts
    labels = ahnseg.refine_labels(path, halves()[1]).labels
    assert (labels == 255).sum(axis=0).tolist() == [16] * 64


def test_control_points_are_kept(tmp_path):
    points = [
        GroundControlPoint(r, c, 400_000 + c, 5_600_000 - r) for r in (0, 48) for c in (0, 64)
    ]
    path = write_map(tmp_path / "a.tif", halves()[0], transform=None, gcps=points)
    ahnseg.refine_labels(path, halves()[1]).save(tmp_path / "b.tif")
    with rasterio.open(tmp_path / "b.tif") as result:
        assert [(p.row, p.col, p.x) for p in result.gcps[0]] == [
            (p.row, p.col, p.x) for p in points
        ]
        assert result.gcps[1].to_epsg() == 32632


def test_a_system_with_no_code_is_exported_in_degrees(run):
    feet = rasterio.CRS.from_proj4("+proj=utm +zone=32 +datum=WGS84 +units=us-ft")
    write_map("a.tif", halves()[0], crs=feet)
    Image.fromarray(halves()[1]).save("rough.png")
    run("segment", "a.tif", "--labels", "rough.png", "--export", "geojson")
    document = json.loads(Path("a.geojson").read_text())
    corner = np.ravel(transform(feet, "EPSG:4326", [400_000], [5_600_000]))
    ring = np.array(document["features"][0]["geometry"]["coordinates"][0])
    assert "crs" not in document
    assert np.abs(ring - corner).sum(axis=1).min() < 1e-9


def loaded_mask(root):
    dataset = ahnseg.open_dataset("folder", root)
    return dataset.samples[0].load(dataset.classes)[1]


def test_a_shifted_mask_is_moved_to_its_image_and_leaves_the_rest_unlabelled(run, tmp_path):
    photo, labels = halves()
    write_map("data/images/a.tif", photo)
    write_map("data/masks/a.tif", np.roll(labels, -8, 1), None, moved_east(8))
    labels[:, :8] = 255
    assert np.array_equal(loaded_mask(tmp_path / "data"), labels)
    report = json.loads(run("data", "check", "data", "--json").stdout)
    assert [row["share"] for row in report["classes"]] == [0.375, 0.5, 0.125]
    assert "another grid" in report["warnings"][0]


def test_a_larger_mask_in_another_system_is_put_on_the_grid(tmp_path):
    photo, labels = halves()
    write_map(tmp_path / "images/a.tif", photo)
    (west,), (north,) = transform(UTM, "EPSG:3857", [399_990], [5_600_010])
    there, wide = Affine(0.3, 0, west, 0, -0.3, north), np.full((260, 300), 255, np.uint8)
    places = {"src_transform": NORTH_UP, "src_crs": UTM, "dst_transform": there}
    reproject(labels, wide, dst_crs="EPSG:3857", dst_nodata=255, **places)
    write_map(tmp_path / "masks/a.tif", wide, 255, there, crs="EPSG:3857")
    assert (loaded_mask(tmp_path) == labels).mean() > 0.98
    assert np.array_equal(
        ahnseg.refine_labels(tmp_path / "images/a.tif", tmp_path / "masks/a.tif").labels, labels
    )


def test_a_mask_that_lies_elsewhere_is_refused(tmp_path):
    write_map(tmp_path / "images/a.tif", halves()[0])
    write_map(tmp_path / "masks/a.tif", halves()[1], None, moved_east(900))
    with pytest.raises(ahnseg.AhnsegError, match=r"masks/a\.tif: lies elsewhere than its image"):
        ahnseg.open_dataset("folder", tmp_path)


@pytest.fixture
def server():
    """One on loopback, which only notes what is asked of it."""
    asked = []

    class Handler(BaseHTTPRequestHandler):
        def do_HEAD(self):
            asked.append(self.path)
            self.send_error(404)

        do_GET = do_HEAD

    with HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{listening.server_port}/a.tif", asked
        listening.shutdown()


@pytest.mark.parametrize("name", ["a.tif", "a.tif.msk", "a.tif.ovr", None])
def test_no_address_that_a_file_names_is_opened(run, server, name):
    address, asked = server
    write_map("a.tif", halves()[0], 0)
    Image.fromarray(halves()[1]).save("rough.png")
    Path("a.tif.aux.xml").write_text(
        '<PAMDataset><Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">'
        f"/vsicurl/{address}</MDI></Metadata></PAMDataset>"
    )
    if name:
        Path(name).write_text(
            '<VRTDataset rasterXSize="64" rasterYSize="48"><VRTRasterBand dataType="Byte" band="1">'
            f"<SimpleSource><SourceFilename>/vsicurl/{address}</SourceFilename></SimpleSource>"
            "</VRTRasterBand></VRTDataset>"
        )
    run("segment", "a.tif", "--labels", "rough.png", status=int(name in ("a.tif", "a.tif.msk")))
    run("segment", address, "--labels", "rough.png", status=1)
    assert not asked
