import json
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from maps import UTM, moved_east, on_map, write_map, write_shapes
from PIL import Image
from scenes import fields
from shapely import LineString, MultiPolygon, Point, Polygon, box

import ahnseg
from ahnseg import AhnsegError
from ahnseg.image.stored import read_bands
from ahnseg.io.formats.geo import crs_from_text
from ahnseg.io.reproject import LONGITUDE_LATITUDE, reproject_points, to_pixels
from ahnseg.io.source import Source
from ahnseg.labels.class_fields import field_classes
from ahnseg.labels.rasterize import read_vector_labels
from ahnseg.transform import Georeference

VALUES = fields(0)[0]
RING = Polygon(box(2, 2, 22, 12).exterior, [box(6, 4, 10, 8).exterior])
POLYGONS = [(box(14, 4, 18, 6), {"cover": "pond"}), (RING, {"cover": "forêt"})]


def ring_and_pond():
    expected = np.full(VALUES.shape[:2], 255)
    expected[2:12, 2:22], expected[4:8, 6:10], expected[4:6, 14:18] = 0, 255, 1
    return expected


def drawn(shapes, image, field=None):
    labels = read_vector_labels([Source(shapes)], field)
    return labels.files[Source(shapes)].mask(read_bands(image).grid), labels.classes.names


@pytest.fixture
def scene(tmp_path):
    return write_map(tmp_path / "scene.tif", VALUES)


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3857", "EPSG:31467"])
@pytest.mark.parametrize("suffix", [".geojson", ".json", ".shp", ".gpkg"])
def test_polygons_in_any_format_and_system_cover_the_same_pixels(tmp_path, scene, suffix, crs):
    mask, names = drawn(write_shapes(tmp_path / f"a{suffix}", POLYGONS, crs), scene)
    assert names == ("forêt", "pond")
    assert np.array_equal(mask, ring_and_pond())


@pytest.mark.parametrize("suffix", [".geojson", ".shp", ".gpkg"])
def test_a_worker_needs_no_disk_to_read_them(tmp_path, scene, suffix):
    packed = Source(write_shapes(tmp_path / f"a{suffix}", POLYGONS, "EPSG:3857")).packed()
    for path in list(tmp_path.glob("a.*")):
        path.unlink()
    shapes = read_vector_labels([packed], None).files[packed]
    assert np.array_equal(shapes.mask(read_bands(scene).grid), ring_and_pond())


def test_lines_points_and_specks_are_drawn_over_polygons(tmp_path, scene):
    features = [
        (Point(5.5, 7.5), {"class": 9}),
        (LineString([(1.5, 3.5), (1e7, 3.5)]), {"class": 300}),
        (MultiPolygon([box(0, 0, 10, 10), box(30.1, 30.1, 30.3, 30.3)]), {"class": 4}),
    ]
    mask, names = drawn(write_shapes(tmp_path / "a.geojson", features), scene)
    expected = np.full(mask.shape, 255)
    expected[:10, :10] = expected[30, 30] = 0
    expected[7, 5], expected[3, 1:] = 1, 2
    assert names == ("class 4", "class 9", "class 300")
    assert np.array_equal(mask, expected)


@pytest.mark.parametrize("is_on_map", [False, True])
def test_qupath_is_in_pixels(tmp_path, scene, caplog, is_on_map):
    features = [
        (shape, {"objectType": "annotation", "classification": {"name": fields["cover"]}})
        for shape, fields in POLYGONS
    ]
    path = write_shapes(tmp_path / "a.geojson", [*features, (box(0, 0, 60, 60), {})], None)
    path.write_text(json.dumps(json.loads(path.read_text())["features"]))
    assert np.array_equal(drawn(path, scene if is_on_map else VALUES)[0], ring_and_pond())
    assert (
        "1 shape(s) have no 'classification'" in read_vector_labels([Source(path)], None).notes[0]
    )


def test_a_shapefile_in_an_old_encoding_with_a_deleted_record(tmp_path, scene):
    path = write_shapes(tmp_path / "a.shp", [(box(0, 0, 50, 50), {"cover": "gone"}), *POLYGONS])
    table = bytearray(path.with_suffix(".dbf").read_bytes().replace("ê".encode() + b"t", b"\xeat "))
    table[int.from_bytes(table[8:10], "little")] = ord("*")
    path.with_suffix(".dbf").write_bytes(table)
    path.with_suffix(".cpg").unlink()
    mask, names = drawn(path, scene)
    assert names == ("forêt", "pond")
    assert np.array_equal(mask, ring_and_pond())


def rows(**columns):
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@pytest.mark.parametrize(
    ("records", "field", "names"),
    [
        (rows(fid=[1, 2, 3], area=[0.5, 1.5, 2.5], lc=["b", "a", "b"]), "lc", ("a", "b")),
        (rows(id=[1, 2, 1], label=["b", "a", "b"], by=["me"] * 3), "label", ("b", "a")),
        (rows(id=[1, 2], kind=["b", "a"]), "kind", ("a", "b")),
        (rows(red=[*range(40)] * 2, lc=["a"] * 79 + ["b"]), "lc", ("a", "b")),
        (rows(name=["x", "y", "z"], class_id=[10.0, 20.0, 10.0]), "class_id", None),
        (rows(id=[7, 7, 9]), "id", None),
        (rows(date=["1 May", "1 May", "2 May"], lulc=["c", "b", "a"]), "lulc", ("a", "b", "c")),
        (rows(crop=["Été", "e\u0301te\u0301", "b"]), "crop", ("b", "Été")),
    ],
)
def test_the_one_field_that_can_be_the_class_is_taken(records, field, names):
    found = field_classes(records, None)
    assert (found.field, found.names) == (field, names)


@pytest.mark.parametrize(
    ("wanted", "problem"), [(None, "more than one field could"), ("kind", "has no field 'kind'")]
)
def test_otherwise_the_fields_are_listed(wanted, problem):
    records = rows(crop=["a", "a", "b"], owner=["x", "y", "y"])
    with pytest.raises(AhnsegError, match=rf"{problem}.*'crop' \('a', 'b'\), 'owner' \('x', 'y'\)"):
        field_classes(records, wanted)
    assert field_classes(records, "OWNER").of_features == [0, 1, 1]


def without_table(path):
    write_shapes(path, POLYGONS).with_suffix(".dbf").unlink()


def cut_short(path):
    path.write_bytes(write_shapes(path, POLYGONS).read_bytes()[:150])


def linked_system(path):
    document = json.loads(write_shapes(path, POLYGONS).read_text())
    document["crs"]["properties"]["name"] = "http://127.0.0.1:9/system"
    path.write_text(json.dumps(document))


def far_away(path):
    write_shapes(path, [(box(900, 900, 950, 950), {"cover": name}) for name in "ab"])


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.shp", without_table, "has no .dbf file"),
        ("a.shp", cut_short, "is truncated"),
        ("a.gpkg", cut_short, "is damaged"),
        ("a.geojson", cut_short, "is not valid JSON"),
        ("a.geojson", linked_system, "its coordinate system"),
        ("a.geojson", lambda path: path.write_text('{"features": []}'), "holds no shapes"),
        ("a.gpkg", far_away, "none of its shapes lies on the image"),
    ],
)
def test_bad_shapes_get_one_message(run, scene, name, write, message):
    write(Path(name))
    for command in (("segment", scene, "--scribbles"), ("train", "--images", scene, "--masks")):
        assert f"{name}: {message}" in run(*command, name, status=1).stderr


def test_shapes_on_the_map_need_an_image_on_the_map(tmp_path):
    with pytest.raises(AhnsegError, match="its image has no place on the map"):
        drawn(write_shapes(tmp_path / "a.shp", POLYGONS), VALUES)


def test_one_file_labels_the_tiles_that_it_lies_on(tmp_path, caplog):
    for number in range(3):
        moved = moved_east(80 * number)
        write_map(tmp_path / f"tiles/{number}.tif", VALUES, None, moved)
    shapes = write_shapes(tmp_path / "a.gpkg", [*POLYGONS, (box(70, 0, 90, 5), {"cover": "pond"})])
    (tmp_path / "classes.csv").write_text("name\npond\nmeadow\nforêt\n", "utf-8")
    dataset = ahnseg.open_dataset("folder", images=tmp_path / "tiles", masks=shapes)
    assert dataset.classes.names == ("pond", "meadow", "forêt")
    assert [sample.name for sample in dataset.samples] == ["0", "1"]
    assert (dataset.samples[1].load(dataset.classes)[1] == 0).sum() == 50
    assert "2.tif: no shape lies on it" in caplog.text


@pytest.mark.parametrize("folders", [("train/images", "train/masks"), (".", ".")])
def test_each_image_may_have_its_own_file(tmp_path, folders):
    for name, features in (("a", POLYGONS), ("b", POLYGONS[:1])):
        write_shapes(tmp_path / folders[1] / f"{name}.geojson", features, None)
        (tmp_path / folders[0]).mkdir(exist_ok=True, parents=True)
        Image.fromarray(VALUES[..., 0]).save(tmp_path / folders[0] / f"{name}.png")
    dataset = ahnseg.open_dataset("folder", tmp_path)
    first, second = (sample.load(dataset.classes)[1] for sample in dataset.samples)
    assert np.array_equal(first, ring_and_pond())
    assert np.unique(second).tolist() == [1, 255]


def test_our_own_export_reads_back_as_the_same_labels(run, scene):
    Image.fromarray(labels := fields(0)[1]).save("rough.png")
    run("segment", scene, "--labels", "rough.png", "--export", "geojson")
    assert np.array_equal(drawn(Path("scene.geojson"), scene)[0], labels)


def test_copies_in_two_systems_meet_on_a_map_with_an_unnamed_datum():
    unnamed = "+proj=utm +zone=17 +ellps=GRS80 +towgs84=0,0,0 +units=m"
    place = Georeference(rasterio.CRS.from_proj4(unnamed).to_wkt(), (1, 0, 0, 0, 1, 0))
    harn, point = crs_from_text("EPSG:3358"), np.array([[640_000.0, 220_000.0]])
    in_degrees = reproject_points(point, harn, LONGITUDE_LATITUDE)
    expected = to_pixels(in_degrees, LONGITUDE_LATITUDE, place)
    np.testing.assert_allclose(to_pixels(point, harn, place), expected, rtol=0, atol=0.001)


def test_the_remedy_for_a_shapefiles_other_parts_works(run):
    write_map("scene.tif", fields(0)[0])
    boxes = [(box(n, n, n + 5, n + 5), {"cover": f"c{n}"}) for n in (0, 9)]
    write_shapes("drawn/areas.shp", boxes)
    command = "data", "check", "--images=scene.tif"
    remedy = run(*command, "--masks=drawn/areas.dbf", status=1).stderr.partition("pass ")[2]
    for flags in (remedy.split(), ["--masks=drawn"], ["--masks=drawn/*.shp"]):
        assert "c9" in run(*command, *flags).stdout


@pytest.mark.parametrize(
    "records",
    [
        rows(id=[1, 2, 3]),
        rows(date=["a", "a", "b"], what=["x", "y", "z"]),
        rows(fid=[1, 1, 2], area=[4, 5, 6]),
    ],
)
def test_row_numbers_and_dates_are_never_taken_for_the_class(records):
    with pytest.raises(AhnsegError, match="the class; give `class_field`"):
        field_classes(records, None)


def write_layers(path, **layers):
    for layer, features in layers.items():
        write_shapes(path, features, layer=layer, append=Path(path).exists())
    return Path(path)


def test_layers_with_no_field_are_the_classes(tmp_path, scene):
    path = write_layers(tmp_path / "a.gpkg", **{f["cover"]: [(shape, {})] for shape, f in POLYGONS})
    mask, names = drawn(path, scene)
    assert names == ("forêt", "pond") and np.array_equal(mask, ring_and_pond())


def test_a_layer_of_other_things_must_be_left_out_by_the_flag(run, scene):
    write_layers("a.gpkg", areas=POLYGONS, study=[(box(0, 0, 70, 50), {"owner": "us"})])
    for use in (["--labels=a.gpkg"], ["--labels=a.gpkg", "--regions=a.gpkg"]):
        command = "segment", scene, *use, "--config=unaries"
        assert "choose with --layer among 'areas', 'study'" in run(*command, status=1).stderr
        assert "has no layer 'x'" in run(*command, "--layer=x", status=1).stderr
        assert "forêt" in run(*command, "--layer=areas").stdout
    assert len(Path("scene.regions.csv").read_text().splitlines()) == 3


def test_shapes_with_heights_in_a_system_of_three_axes(tmp_path, scene):
    features = [(shapely.force_3d(on_map(shape, "EPSG:4326"), 9), f) for shape, f in POLYGONS]
    shapes, names = shapely.to_wkb([f[0] for f in features]), [f[1]["cover"] for f in features]
    options = {"geometry_type": "Unknown", "crs": "EPSG:4979"}
    pyogrio.raw.write(
        path := tmp_path / "a.gpkg", shapes, [np.array(names, object)], ["class"], **options
    )
    assert np.array_equal(drawn(path, scene)[0], ring_and_pond())


def test_a_property_named_as_qupaths_does_not_make_degrees_pixels(tmp_path, scene):
    features = [(shape, fields | {"objectType": "parcel"}) for shape, fields in POLYGONS]
    path = write_shapes(tmp_path / "a.geojson", features, "EPSG:4326")
    assert np.array_equal(drawn(path, scene)[0], ring_and_pond())


def test_qupaths_starred_classes_and_a_tables_ignored_rows_are_no_classes(tmp_path):
    others = {"Region*": box(3, 3, 5, 5), "Ignore*": box(18, 8, 20, 10), "fold": box(12, 8, 14, 10)}
    named = [*((s, f["cover"]) for s, f in POLYGONS), *((s, name) for name, s in others.items())]
    write_shapes(
        tmp_path / "a.geojson", [(s, {"classification": {"name": n}}) for s, n in named], None
    )
    Image.fromarray(VALUES[..., 0]).save(tmp_path / "a.png")
    (tmp_path / "classes.csv").write_text("name,ignore\nforêt,\npond,\nfold,yes\n", "utf-8")
    dataset, expected = ahnseg.open_dataset("folder", tmp_path), ring_and_pond()
    expected[8:10, 18:20] = expected[8:10, 12:14] = 255
    assert dataset.classes.names == ("forêt", "pond") and not dataset.findings.warnings
    assert np.array_equal(dataset.samples[0].load(dataset.classes)[1], expected)


@pytest.mark.parametrize("suffix", [".geojson", ".gpkg"])
def test_the_limits_hold_in_every_format(tmp_path, scene, monkeypatch, suffix):
    many = [(box(0, 0, 1, 1), {"class": f"c{number}"}) for number in range(256)]
    with pytest.raises(AhnsegError, match="256 classes, over the limit of 255"):
        drawn(write_shapes(tmp_path / f"a{suffix}", many), scene)
    monkeypatch.setattr("ahnseg.labels.rasterize.MOST_VERTICES", 10)
    with pytest.raises(AhnsegError, match="over the limit of 10 vertices"):
        drawn(write_shapes(tmp_path / f"b{suffix}", POLYGONS), scene)


def test_a_flag_gives_rfc_7946(run, scene):
    Image.fromarray(labels := fields(0)[1]).save("rough.png")
    flags = "--labels=rough.png", "--config=unaries", "--export=geojson", "--rfc7946"
    run("segment", scene, *flags)
    document = json.loads(Path("scene.geojson").read_text())
    outline = shapely.geometry.shape(document["features"][0]["geometry"]).exterior
    assert "crs" not in document and outline.is_ccw and box(7, 50, 8, 51).contains(outline)
    assert np.array_equal(drawn(Path("scene.geojson"), scene)[0], labels)
    Image.fromarray(labels).save("plain.png")
    assert "has no coordinate system" in run("segment", "plain.png", *flags, status=1).stderr


@pytest.mark.parametrize("suffix", [".shp", ".gpkg"])
def test_a_folder_of_any_name_is_a_local_one(tmp_path, scene, suffix):
    write_shapes(tmp_path / f"plain/a{suffix}", POLYGONS).parent.rename(tmp_path / "a!b#c")
    assert np.array_equal(drawn(tmp_path / f"a!b#c/a{suffix}", scene)[0], ring_and_pond())
