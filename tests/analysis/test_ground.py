"""Areas on maps, against the exact formula for a patch between parallels and meridians."""

import json

import numpy as np
import pytest
from maps import write_map
from rasterio.transform import Affine
from rasterio.warp import transform

import ahnseg

RADIUS, FLATTENING = 6_378_137, 1 / 298.257223563


def geodesic_hectares(longitudes, latitudes):
    """Within a closed ring of many points, as the integral of the area below each."""
    e, sine = (2 * FLATTENING - FLATTENING**2) ** 0.5, np.sin(np.radians(latitudes))
    below = RADIUS**2 * (1 - e**2) / 2 * (sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e)
    return abs(np.trapezoid(below, np.unwrap(np.radians(longitudes)))) / 1e4


def on_map(place, column, row):
    return place.a * column + place.b * row + place.c, place.d * column + place.e * row + place.f


def hectares_of_box(crs, place, rows, columns):
    corners = np.array([(columns[i], rows[j]) for i, j in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))])
    ring = np.linspace(corners[:-1], corners[1:], 200, axis=1).reshape(-1, 2)
    return geodesic_hectares(*transform(crs, "EPSG:4326", *on_map(place, *ring.T)))


MAPS = {
    "UTM": ("EPSG:32632", Affine(30, 0, 170_000, 0, -30, 5_600_000)),
    "degrees": ("EPSG:4326", Affine(0.001, 0, 10, 0, -0.001, 60)),
    "Web Mercator": ("EPSG:3857", Affine(100, 0, 1e6, 0, -100, 8.4e6)),
    "feet": ("EPSG:2264", Affine(50, 0, 2e6, 0, -50, 7e5)),
    "turned": ("EPSG:3857", Affine(80, -60, 1e6, -60, -80, 8.4e6)),
    "across the date line": ("EPSG:32660", Affine(500, 0, 690_000, 0, -500, 5.6e6)),
    "polar": ("EPSG:3413", Affine(5000, 0, 1e5, 0, -5000, -1e5)),
    "the world in degrees": ("EPSG:4326", Affine(3, 0, -180, 0, -1.8, 90)),
    "the world in Web Mercator": ("EPSG:3857", Affine(4e7 / 120, 0, -2e7, 0, -4e5, 2e7)),
}


@pytest.mark.parametrize("name", MAPS)
def test_areas_are_the_geodesic_ones(name, tmp_path, monkeypatch):
    monkeypatch.setattr("ahnseg.analysis.objects.PIXELS_IN_A_BLOCK", 2000)
    (crs, place), labels = MAPS[name], np.zeros((100, 120), np.uint8)
    boxes = ((3, 30), (10, 50)), ((55, 70), (60, 115))
    for rows, columns in boxes:
        labels[slice(*rows), slice(*columns)] = 1
    labels[90:] = 9
    found = ahnseg.measure(write_map(tmp_path / "a.tif", labels, 9, place, crs=crs), only=1)
    true = [hectares_of_box(crs, place, *box) for box in boxes]
    assert [row["size"] for row in found.objects] == pytest.approx(true, rel=0.001)
    assert [row["unit"] for row in found.classes] == ["ha", "ha"]
    assert found.classes[1]["size"] == pytest.approx(sum(true), rel=0.001)
    whole = hectares_of_box(crs, place, (0, 90), (0, 120))
    assert found.classes[1]["share"] == pytest.approx(sum(true) / whole, rel=0.001)
    assert [found.objects[0][f"centre_{axis}"] for axis in "xy"] == pytest.approx(
        on_map(place, 30, 16.5)
    )


def test_a_map_of_the_world_whose_corners_lie_off_it(tmp_path):
    y, x = np.ogrid[-1:1:360j, -1:1:720j]
    place = Affine(50_111, 0, -18_040_096, 0, -50_111, 9_020_048)
    path = write_map(tmp_path / "a.tif", np.uint8(x**2 + y**2 < 1), 0, place, crs="ESRI:54009")
    (earth,) = ahnseg.measure(path).classes
    assert earth["size"] == pytest.approx(510_065_622e2, rel=0.01)


def test_lengths_are_metres_on_the_ground(tmp_path):
    y, x = np.ogrid[-60:61, -60:61]
    path = write_map(
        tmp_path / "a.tif", np.uint8(x**2 + y**2 < 2500), 0, MAPS["degrees"][1], crs=4326
    )
    (disc,) = ahnseg.measure(path).objects
    # At 60° north, a degree is 111.4 km long and 55.9 km wide.
    lengths = [disc[key] for key in ("major_axis", "minor_axis", "equivalent_diameter")]
    assert lengths == pytest.approx([11_140, 5_590, (11_140 * 5_590) ** 0.5], rel=0.005)
    assert disc["length_unit"] == "m"


def test_a_sites_own_grid_is_flat(tmp_path):
    crs = 'LOCAL_CS["site",UNIT["foot",0.3048],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
    (row,) = ahnseg.measure(
        write_map(tmp_path / "a.tif", np.ones((10, 10), np.uint8), crs=crs)
    ).classes
    assert (row["size"], row["unit"]) == (pytest.approx(25 * 0.3048**2 / 1e4), "ha")


@pytest.mark.parametrize(
    ("crs", "cause"), [(None, "no coordinate system"), (4326, "nowhere on Earth")]
)
def test_a_map_with_no_true_scale_is_in_pixels_until_it_is_given_one(crs, cause, tmp_path, caplog):
    path = write_map(tmp_path / "a.tif", np.ones((10, 10), np.uint8), crs=crs)
    assert ahnseg.measure(path).classes[0]["unit"] == "pixels"
    assert cause in caplog.text
    (row,) = ahnseg.measure(path, spacing="2m").classes
    assert (row["size"], row["unit"]) == (400, "m^2")


def test_geojson_features_carry_their_area_and_can_be_read_again(run, tmp_path):
    (crs, place), labels = MAPS["Web Mercator"], np.zeros((40, 60), np.uint8)
    labels[10:30, 20:50] = 1
    write_map("a.tif", np.dstack([labels * 200] * 3), None, place, crs=crs)
    np.save("rough.npy", labels)
    run("segment", "a.tif", "--labels", "rough.npy", "--export", "geojson")
    around, within = (
        f["properties"] for f in json.loads((tmp_path / "a.geojson").read_text())["features"]
    )
    true = hectares_of_box(crs, place, (10, 30), (20, 50))
    assert (within["area"], within["area_unit"]) == (pytest.approx(true, rel=1e-4), "ha")
    assert around["area"] == pytest.approx(3 * true, rel=1e-3)
    assert np.array_equal(ahnseg.refine_labels("a.tif", "a.geojson").labels, labels)
