"""The user's own regions, as cliques and as a table."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from maps import moved_east, write_map, write_shapes
from PIL import Image
from scenes import street, street_mosaic, strokes_on
from skimage.measure import label
from stacks import balls

import ahnseg
from ahnseg import AhnsegError, Config
from ahnseg.config import STRUCTURES
from ahnseg.inference import tiling
from ahnseg.network.energy import is_consistent
from ahnseg.pipeline import scale

GREY = np.full((60, 90, 3), 120, np.uint8)
BOXES = {7: (10, 10, 40, 50), 300: (50, 10, 80, 50)}  # left, top, right, bottom


def numbered():
    regions = np.zeros((60, 90), np.uint16)
    for number, (left, top, right, bottom) in BOXES.items():
        regions[top:bottom, left:right] = number
    return regions


def blurred_answer():
    """The chance of class 1, whose true place is the first box. It is wrong about a strip."""
    chance = np.where(numbered() == 7, 0.9, 0.1)
    chance[10:50, 10:20] = 0.15
    return chance


def rows_in(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.fixture
def files(run):
    Image.fromarray(GREY).save("a.png")
    np.save("a.npy", blurred_answer())
    Image.fromarray(numbered()).save("numbers.png")


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_region_overrules_its_doubtful_pixels_under_every_structure(structure):
    config = Config(structure=structure, certify=True)
    assert not ahnseg.refine(GREY, blurred_answer(), config=config).labels[20:40, 10:18].any()
    result = ahnseg.refine(GREY, blurred_answer(), config=config, regions=numbered())
    assert result.labels[numbered() == 7].all() and not result.labels[numbered() == 300].any()
    assert is_consistent(result.network) and result.solution.optimal
    figures = [[row[key] for key in ("region", "share", "unary_share")] for row in result.regions]
    assert figures == [[7, 1, pytest.approx(2 / 3)], [300, 1, 1]]


def test_sure_pixels_may_disagree_unless_regions_are_strict_or_heavy():
    chance, merged = np.full((60, 90), 0.01), np.ones((60, 90), int)
    chance[20:40, 30:60] = 0.999
    robust = ahnseg.refine(GREY, chance, regions=merged)
    assert np.array_equal(robust.labels, chance > 0.5)
    assert robust.regions[0]["share"] == pytest.approx(8 / 9)
    assert not ahnseg.refine(GREY, chance, regions=merged, strict_regions=True).labels.any()
    heavy = Config(region_weight=10, keep_small=False)
    assert not ahnseg.refine(GREY, chance, regions=merged, config=heavy).labels.any()


def test_regions_with_no_weight_or_no_pixel_change_nothing(caplog):
    plain = ahnseg.refine(GREY, blurred_answer())
    light = ahnseg.refine(
        GREY, blurred_answer(), regions=numbered(), config=Config(region_weight=0)
    )
    empty = ahnseg.refine(GREY, blurred_answer(), regions=0 * numbered(), strict_regions=True)
    assert np.array_equal(plain.labels, light.labels) and np.array_equal(plain.labels, empty.labels)
    assert plain.regions == empty.regions == [] and "holds no region" in caplog.text


def test_strict_regions_that_overlap_share_their_class():
    bridge = np.zeros((60, 90), int)
    bridge[30:32, 35:55], bridge[55:, :5] = 1, 2
    result = ahnseg.refine(
        GREY, blurred_answer(), regions=[numbered(), bridge], strict_regions=True
    )
    assert not result.labels[(numbered() > 0) | (bridge > 0)].any()
    named = [(row["file"], row["region"], row["share"]) for row in result.regions]
    assert named == [(f"regions[{n}]", key, 1) for n, key in [(0, 7), (0, 300), (1, 1), (1, 2)]]
    apart = ahnseg.refine(
        GREY, blurred_answer(), regions=[numbered(), bridge > 1], strict_regions=True
    )
    assert apart.labels[numbered() == 7].all() and not apart.labels[numbered() == 300].any()


@pytest.mark.parametrize("strict", [False, True])
def test_outlines_are_kept_to_the_pixel_at_a_smaller_working_scale(strict):
    regions = np.roll(numbered(), 1, axis=(0, 1)) + 1
    chance = np.where(regions == 8, 0.8, 0.2)
    result = ahnseg.refine(GREY, chance, regions=regions, strict_regions=strict, scale=0.3)
    assert np.array_equal(result.labels, regions == 8)


def test_a_strict_region_has_one_class_across_windows(street_model):
    photo, _ = street_mosaic(2, 3)
    stripes = np.indices(photo.shape[:2])[0] // 20
    result = ahnseg.segment(
        photo, street_model, scale="native", regions=stripes, strict_regions=True
    )
    assert result.report()["windows"] > 1
    assert [len(np.unique(result.labels[stripes == n])) for n in range(1, 6)] == [1] * 5
    assert len(np.unique(result.labels[stripes == 0])) > 1
    assert result.report()["regions"] == {"count": 5, "of_one_class": 5}


def test_regions_work_with_a_model_with_strokes_and_with_a_rough_map(street_model):
    photo, truth = street(40)
    regions, rough = label(truth + 1), np.roll(truth, 1, axis=0)
    noisy = np.clip(photo + np.random.default_rng(0).normal(0, 25, photo.shape), 0, 255)
    photo, textons = noisy.astype(np.uint8), Config(features="textons")
    segmenter = ahnseg.Segmenter.load(street_model)
    ways = [
        lambda **more: ahnseg.segment(photo, street_model, **more).labels,
        lambda **more: segmenter.predict(photo, **more),
        lambda **more: ahnseg.refine_labels(photo, rough, **more).labels,
        lambda **more: (
            ahnseg.segment_scribbles(photo, strokes_on(truth), config=textons, **more).labels
        ),
    ]
    for way in ways:
        assert (way(regions=regions) != truth).sum() < (way() != truth).sum()


def test_strokes_choose_a_strict_regions_class_and_keep_their_own():
    strokes = np.full((60, 90), 255, np.uint8)
    strokes[30, 60:63] = 1
    how = {"scores": blurred_answer(), "regions": numbered(), "strict_regions": True}
    how |= {"config": Config(features="textons"), "ignore_index": 255}
    result = ahnseg.segment_scribbles(GREY, strokes, **how)
    assert result.labels[numbered() == 300].all() and not result.notes
    strokes[40, 70] = 0
    result = ahnseg.segment_scribbles(GREY, strokes, **how)
    assert (result.labels[numbered() == 300] == 0).sum() == 1
    assert "1 strict region(s) have more than one class" in result.notes["strict regions"]


@pytest.mark.parametrize("strict", [False, True])
def test_a_stack_takes_a_stack_of_regions_in_blocks(strict, monkeypatch):
    monkeypatch.setattr(scale, "_VOXELS_IN_A_NETWORK", 12_000)
    volume, truth = balls(0)
    truth = truth > 0
    chance = np.where(np.roll(truth, 1, axis=2), 0.8, 0.2)
    how = {"axes": "ZYX", "regions": label(truth + 1), "strict_regions": strict}
    result = ahnseg.refine(volume, chance, **how)
    assert result.report()["windows"] > 1 and np.array_equal(result.labels, truth)
    with pytest.raises(AhnsegError, match=r"regions: .*its own size"):
        ahnseg.refine(volume, chance, axes="ZYX", regions=truth[0])


def test_every_form_of_numbers_gives_the_same_regions(tmp_path):
    regions = numbered()
    colours = np.zeros((60, 90, 3), np.uint8)
    colours[regions == 7], colours[regions == 300] = (0, 0, 255), (255, 0, 0)
    clear = np.dstack(
        [np.where(colours.any(axis=2, keepdims=True), colours, 9), 255 * (regions > 0)]
    )
    np.save(tmp_path / "r.npy", np.where(regions > 0, regions.astype(int) * 10**10, -1))
    forms = {
        (7, 300): [regions.tolist(), regions.astype(float), regions[::2, ::2]],
        ("#0000ff", "#ff0000"): [colours, Image.fromarray(clear.astype(np.uint8))],
        (7 * 10**10, 300 * 10**10): [tmp_path / "r.npy"],
    }
    for keys, given in forms.items():
        for each in given:
            rows = ahnseg.refine(GREY, blurred_answer(), regions=each).regions
            assert [(row["region"], row["pixels"]) for row in rows] == [(k, 1200) for k in keys]


def test_thousands_of_polygons_keep_their_own_numbers(tmp_path):
    corners = [(x, y) for y in range(0, 60, 2) for x in range(0, 90, 2)]
    squares = [(shapely.box(x, y, x + 2, y + 2), {}) for x, y in corners]
    path = write_shapes(tmp_path / "r.geojson", squares, crs=None)
    rows = ahnseg.refine(GREY, blurred_answer(), regions=path).regions
    assert [(row["region"], row["pixels"]) for row in rows] == [(n + 1, 4) for n in range(1350)]


@pytest.mark.parametrize("ending", ["geojson", "shp", "gpkg"])
def test_parcels_on_a_map_give_a_table_that_names_them(run, ending):
    photo = GREY.copy()
    photo[:, 70:] = 0
    write_map("a.tif", photo, no_data=0)
    np.save("a.npy", blurred_answer())
    shapes = [shapely.Point(1, 1), *(shapely.box(*box) for box in BOXES.values())]
    shapes.append(shapely.box(500, 0, 510, 10))
    if ending == "shp":  # which holds only one kind of shape
        shapes[0] = shapes[-1]
    fields = [{"crop": "x", "parcel_id": name} for name in ("well", "=1+1", "east", "far")]
    write_shapes(f"p.{ending}", list(zip(shapes, fields, strict=True)), "EPSG:4326")
    result = run("segment", "a.tif", "--unaries", "a.npy", "--regions", f"p.{ending}", "--explain")
    assert "2 of 2 regions have one class" in result.stdout
    assert ("1 shape(s) are lines or points" in result.stderr) == (ending != "shp")
    found = [
        [row[key] for key in ("region", "name", "class", "share", "pixels")]
        for row in rows_in("a.regions.csv")
    ]
    names = [each["name"] for each in json.loads(Path("a.report.json").read_text())["classes"]]
    assert found == [["2", "'=1+1", names[1], "1", "1200"], ["3", "east", names[0], "1", "800"]]


def test_a_raster_of_regions_is_put_on_the_maps_grid(tmp_path):
    photo = write_map(tmp_path / "a.tif", GREY)
    regions = np.where(numbered() > 0, numbered(), 9999)[:, 20:]
    path = write_map(tmp_path / "r.tif", regions, no_data=9999, transform=moved_east(20))
    rows = ahnseg.refine(photo, blurred_answer(), regions=path).regions
    assert [(row["region"], row["pixels"]) for row in rows] == [(7, 800), (300, 1200)]


@pytest.mark.slow
def test_a_batch_pairs_regions_by_name_and_follows_their_changes(run):
    for folder in ("photos", "scores", "more"):
        Path(folder).mkdir()
    for name in "abc":
        Image.fromarray(GREY).save(f"photos/{name}.png")
        np.save(f"scores/{name}.npy", blurred_answer())
        np.save(f"more/{name}.npy", numbered() == 300)
    for name in "ab":
        Image.fromarray(numbered()).save(f"photos/{name}_regions.png")
    plain = "segment", "photos", "--unaries", "scores", "-o", "out", "--regions", "photos"
    assert "c.png: has no regions" in run(*plain, "--regions", "more", status=1).stderr
    found = [
        (Path(row["image"]).name, Path(row["file"]).name)
        for row in rows_in("out/ahnseg-regions.csv")
    ]
    assert found == [
        (f"{n}.png", f"{n}{end}") for n in "ab" for end in ("_regions.png",) * 2 + (".npy",)
    ]
    Path("photos/c.png").unlink()
    np.save("more/b.npy", numbered() == 7)
    printed = run(*plain, "--regions", "more", "--json").stdout.splitlines()
    assert [json.loads(line)["status"] for line in printed] == ["skipped", "done"]
    assert "skipped" not in run(*plain, "--regions", "more", "--strict-regions").stdout
    run("segment", "photos/a.png", "--unaries", "scores", "-o", "out")
    assert not Path("out/a.regions.csv").exists()
    assert {Path(row["image"]).name for row in rows_in("out/ahnseg-regions.csv")} == {"b.png"}


@pytest.mark.usefixtures("files")
def test_bad_regions_get_one_clear_message(run):
    Image.fromarray(GREY).save("r.jpg")
    Image.fromarray(numbered().T.copy()).save("turned.png")
    np.save("soft.npy", blurred_answer())
    write_shapes("line.geojson", [(shapely.LineString([(0, 0), (9, 9)]), {})], crs=None)
    write_shapes("far.geojson", [(shapely.box(500, 1, 510, 9), {})], crs=None)
    causes = {
        "r.jpg": "JPEG",
        "turned.png": "proportions",
        "soft.npy": "fractions",
        "line.geojson": "only lines or points",
        "far.geojson": "none of its shapes lies on the image",
        "missing.png": "",
    }
    command = "segment", "a.png", "--unaries", "a.npy"
    for name, cause in causes.items():
        (line,) = run(*command, "--regions", name, status=1).stderr.splitlines()
        assert name in line and cause in line
    assert "needs --regions" in run(*command, "--strict-regions", status=2).stderr
    assert not Path("a.labels.png").exists()


def test_strokes_and_regions_may_both_lie_beside_their_photos(run):
    photo, truth = street(41)
    Path("photos").mkdir()
    Image.fromarray(photo).save("photos/a.png")
    Image.fromarray(strokes_on(truth)).save("photos/a_scribbles.png")
    Image.fromarray(label(truth + 1).astype(np.uint16)).save("photos/a_cp_masks.png")
    run("segment", "photos", "--scribbles=photos", "--regions=photos", "--features=textons")
    assert [Path(row["input"]).name for row in rows_in("summary.csv")] == ["a.png"]
    assert len(rows_in("a.regions.csv")) == label(truth + 1).max()


@pytest.mark.parametrize("strict", [False, True])
def test_the_pixels_outside_a_tile_do_not_choose_a_regions_class(strict, monkeypatch):
    monkeypatch.setattr(tiling, "TILE_BYTES", 4_500_000)
    chance = np.full((60, 90), 0.7)
    chance[:, 65:] = 0.3
    result = ahnseg.refine(GREY, chance, regions=np.ones((60, 90), int), strict_regions=strict)
    assert result.solution.tiles > 1 and result.solution.labels[: chance.size].all()
