"""From labels to a share with its interval: `sample`, and `evaluate --points`."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import rasterio
from maps import write_map
from PIL import Image
from rasterio.transform import Affine
from scenes import NAMES, street
from stacks import balls, write_imagej, write_nifti

import ahnseg


def answer(truth_at, path="points.geojson", most=None):
    """Fill in the classes, as a user would. `truth_at` takes a point's properties."""
    document = json.loads(Path(path).read_text())
    for feature in document["features"][:most]:
        feature["properties"]["class"] = truth_at(feature["properties"])
    Path(path).write_text(json.dumps(document))
    return document


def points_in(path="points.geojson"):
    return [each["properties"] for each in json.loads(Path(path).read_text())["features"]]


def test_points_are_seeded_lie_within_and_know_their_class(run):
    labels, bounds = street(0)[1], np.indices((54, 72))[0] > 10
    Image.fromarray(labels).save("a.png")
    Image.fromarray(bounds).save("bounds.png")
    draws = []
    for more in ([], [], ["--seed=1"], ["--by-class"]):
        run("sample", "a.png", "--count=200", "--within=bounds.png", *more)
        draws.append(points := points_in())
        assert [point["point"] for point in points] == [*range(1, 201)]
        assert all(
            f"class {labels[p['y'], p['x']]}" == p["mapped_as"] and p["y"] > 10 for p in points
        )
    assert draws[0] == draws[1] != draws[2]
    rare = [sum(point["mapped_as"] == "class 3" for point in draw) for draw in draws]
    assert rare[0] < 20 < 25 <= rare[3] and len({point["mapped_as"] for point in draws[3][:20]}) > 2


def test_points_follow_the_area_on_the_ground_and_not_the_pixels(run, monkeypatch):
    monkeypatch.setattr("ahnseg.analysis.objects.PIXELS_IN_A_BLOCK", 100)
    write_map(
        "world.tif",
        np.ones((90, 20), np.uint8),
        transform=Affine(1, 0, 5, 0, -1, 90),
        crs="EPSG:4326",
    )
    run("sample", "world.tif", "--count=4000")
    features = json.loads(Path("points.geojson").read_text())["features"]
    places = np.array([each["geometry"]["coordinates"] for each in features])
    assert np.mean(places[:, 1] < 30) == pytest.approx(0.5, abs=0.025)
    with rasterio.open("world.tif") as file:
        assert file.index(*places[0]) == (
            features[0]["properties"]["y"],
            features[0]["properties"]["x"],
        )


@pytest.mark.parametrize("form", ["nii", "tif"])
def test_a_stacks_points_count_along_its_files_axes(form, run):
    import nibabel

    labels = balls(0)[1]
    if form == "nii":
        write_nifti("v.nii", labels)
        stored, axes = np.asarray(nibabel.load("v.nii").dataobj), "xyz"
    else:
        write_imagej("v.tif", stored := labels.reshape(2, 10, 36, 44), "TZYX")
        axes = "tzyx"
    run("sample", f"v.{form}", "--by-class", "--count=60")
    assert all(f"class {stored[*map(p.get, axes)]}" == p["mapped_as"] for p in points_in())


@pytest.fixture
def sampled(run, street_model):
    """Points on two results, of which the first 150 have their true class."""
    Path("images").mkdir()
    truths = {f"out/{seed}.labels.png": street(seed)[1] for seed in (30, 31)}
    for seed in (30, 31):
        Image.fromarray(street(seed)[0]).save(f"images/{seed}.png")
    run("segment", "images", "--model", street_model, "-o", "out", "-j1")
    run("sample", "out", "--by-class", "--count=160")
    answer(lambda point: NAMES[truths[point["image"]][point["y"], point["x"]]], most=150)
    return np.bincount(np.ravel([*truths.values()])) / (2 * 54 * 72)


def test_evaluate_gives_shares_and_areas_with_no_georeference(sampled, run, street_model):
    printed = run("evaluate", "--points=points.geojson").stdout
    assert "Share in percent" in printed and "10 more points have no class yet" in printed
    reports = [
        json.loads(run("evaluate", *flags, "--json").stdout)
        for flags in (
            ["--points=points.geojson"],
            ["--images=images", "--masks=points.geojson", "--model", street_model],
            ["--points=points.geojson", "--model", street_model, "--config=unaries"],
        )
    ]
    assert reports[0]["areas"] == reports[1]["areas"] == reports[2]["areas"]
    assert min(report["global_accuracy"] for report in reports) > 0.9
    for own, share in zip(reports[0]["areas"]["per_class"].values(), sampled, strict=True):
        assert own["share_low"] <= share <= own["share_high"]
        assert own["corrected"] == pytest.approx(own["share"] * 2 * 54 * 72)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("name", "renamed", "is mapped as a class that it does not list"),
        ("size", float("inf"), "sizes are not areas"),
        ("size", None, "sizes are not areas"),
    ],
)
def test_an_edited_record_of_the_draw_is_refused_with_its_cause(key, value, cause, run):
    Image.fromarray(street(0)[1]).save("a.png")
    run("sample", "a.png", "--by-class", "--count=20")
    document = answer(lambda point: point["mapped_as"])
    document["ahnseg_sample"]["classes"][0][key] = value
    Path("points.geojson").write_text(json.dumps(document))
    assert cause in run("evaluate", "--points=points.geojson", status=1).stderr


def test_points_that_cannot_be_trusted_are_refused(sampled, run):
    with pytest.raises(ahnseg.AhnsegError, match="score them with `evaluate_points`"):
        ahnseg.open_dataset("folder", images="images", masks="points.geojson")
    document = answer(lambda _: "skye", most=1)
    assert (
        "point 1 has the class 'skye'"
        in run("evaluate", "--points=points.geojson", status=1).stderr
    )
    Path("points.geojson").write_text(json.dumps({"features": document["features"]}))
    assert (
        "how its points were drawn" in run("evaluate", "--points=points.geojson", status=1).stderr
    )
    run("sample", "out")
    assert len(list(Path().glob("points.geojson.*.bak"))) == 1
    assert "no point has a class yet" in run("evaluate", "--points=points.geojson", status=1).stderr


@pytest.mark.slow
def test_the_porosity_of_sandstone_lies_in_its_interval(run):
    if not (root := os.environ.get("AHNSEG_SANDSTONE_ROOT")):
        pytest.skip("set AHNSEG_SANDSTONE_ROOT to test a porosity's interval")
    run("train", "--root", root, "--quick", "--features=textons", "-j1")
    run("segment", f"{root}/test/images", "--model=model.npz", "-o", "out", "-j1")
    truths = {
        f"out/{p.stem}.labels.tif": np.array(Image.open(p)) for p in Path(root).glob("test/masks/*")
    }
    porosity, names = (
        np.mean([truth == 0 for truth in truths.values()]),
        ("pore", "grain", "clay", "bright"),
    )
    covered, widths = [], []
    for seed in range(200):
        design = ["--by-class"] * (seed % 2)
        run(
            "sample", "out", "--count=300", "--seed", seed, "-o", path := f"{seed}.geojson", *design
        )
        answer(lambda point: names[truths[point["image"]][point["y"], point["x"]]], path)
        pore = json.loads(run("evaluate", "--points", path, "--json").stdout)["areas"]["per_class"][
            "pore"
        ]
        covered.append(pore["share_low"] <= porosity <= pore["share_high"])
        widths.append(pore["share_high"] - pore["share_low"])
    print(f"{porosity=:.4f}, covered {np.mean(covered):.3f}, width {np.mean(widths):.4f}")
    assert np.mean(covered) >= 0.91 and np.mean(widths) < 0.05
