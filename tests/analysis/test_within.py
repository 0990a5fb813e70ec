"""Measuring and scoring within the bounds of a sample, and over a batch."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from maps import write_map, write_shapes
from PIL import Image
from scenes import street, write_scores
from scipy import ndimage, stats
from skimage.measure import label

import ahnseg

SCORING = "evaluate", "--root=data", "--unaries=scores", "--unary-kind=logits", "-j1", "--json"


def patches(random, shape, values, size):
    noise = ndimage.gaussian_filter(random.normal(size=(values, *shape)), (0, *[size] * len(shape)))
    return noise.argmax(axis=0).astype(np.uint8)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


@pytest.mark.parametrize("block", [70, 1 << 22])
@pytest.mark.parametrize("seed", range(9))
def test_within_agrees_with_plain_counting(seed, block, monkeypatch):
    monkeypatch.setattr("ahnseg.analysis.objects.PIXELS_IN_A_BLOCK", block)
    random, shape = np.random.default_rng(seed), (40, 50) if seed % 3 == 0 else (9, 20, 24)
    labels = patches(random, shape, 3, 1.5)
    given = 7 * patches(random, shape[-2:] if seed % 3 == 1 else shape, 2 if seed > 5 else 4, 4)
    regions, before = np.broadcast_to(given, shape), labels.copy()
    found = ahnseg.measure(labels, within=given)
    objects = label(np.where(regions > 0, labels + 1, 0))
    owners = [np.bincount(regions[objects == n]).argmax() for n in range(1, objects.max() + 1)]
    keys, expected = np.unique(regions[regions > 0]), []
    for key in keys:
        for value in range(3):
            own = (regions == key) & (labels == value)
            count = sum(owners[n - 1] == key for n in np.unique(objects[own]))
            expected.append(
                [
                    str(key) if keys[1:].size else None,
                    own.sum(),
                    own.sum() / (regions == key).sum(),
                    count,
                ]
            )
    columns = "region", "pixels", "share", "objects"
    assert [[row.get(name) for name in columns] for row in found.classes] == expected
    is_edge = ~ndimage.binary_erosion(regions > 0)
    assert [(row["pixels"], row["touches_border"]) for row in found.objects] == [
        ((objects == n).sum(), is_edge[objects == n].any()) for n in range(1, objects.max() + 1)
    ]
    assert np.array_equal(labels, before)


def test_the_air_around_a_core_is_not_pore(run):
    radii = np.hypot(*np.mgrid[-50:50, -50:50] + 0.5)
    pores = (radii > 45) | (radii < 45 * 0.1**0.5)
    Image.fromarray(~pores).save("rock.png")
    Image.fromarray(255 * (radii <= 45).astype(np.uint8)).save("core.png")
    write_shapes("core.geojson", [(shapely.Point(50, 50).buffer(45), {})], None)
    for bounds in ("core.png", "core.geojson"):
        run("measure", "rock.png", "--within", bounds, "-o", "table.csv")
        pore = rows("table.csv")[0]
        assert float(pore["share"]) == pytest.approx(0.1, abs=0.003) and "region" not in pore
    Image.fromarray(np.zeros((100, 100), np.uint8)).save("none.png")
    assert (
        "none.png: marks nothing"
        in run("measure", "rock.png", "--within=none.png", status=1).stderr
    )


def test_shapes_of_one_name_are_one_region(run):
    labels = np.zeros((40, 60), np.uint8)
    labels[:10] = 1
    write_map("land.tif", labels)
    boxes = {(0, 0, 20, 20): "=north", (20, 0, 40, 40): "south", (40, 0, 60, 20): "=north"}
    write_shapes(
        "plots.geojson", [(shapely.box(*b), {"name": n}) for b, n in boxes.items()], "EPSG:4326"
    )
    run("measure", "land.tif", "--within=plots.geojson", "--output=t.csv", "--plot=p.png")
    found = [
        (row["region"], float(row["share"]), float(row["size"])) for row in rows("t.csv")[1::2]
    ]
    assert found == [
        ("'=north", pytest.approx(0.5), pytest.approx(0.01, rel=0.01)),
        ("south", pytest.approx(0.25), pytest.approx(0.005, rel=0.01)),
    ]


def test_a_batch_is_summarised_over_its_images(run):
    masks = [patches(np.random.default_rng(seed), (30 + 9 * seed, 40), 2, 1) for seed in range(5)]
    for folder in ("masks", "bounds"):
        Path(folder).mkdir()
    for number, mask in enumerate(masks):
        Image.fromarray(mask).save(f"masks/{number}.png")
        Image.fromarray(np.indices(mask.shape)[1] < 20 + number).save(f"bounds/{number}.png")
    assert "Over 5 images" in run("measure", "masks").stdout
    run("measure", "masks", "--within=bounds", "--summary=all.csv")
    masks, row = [mask[:, : 20 + number] for number, mask in enumerate(masks)], rows("all.csv")[1]
    shares = [mask.mean() for mask in masks]
    sizes = np.concatenate([np.bincount(label(mask).ravel())[1:] for mask in masks])
    expected = (
        np.mean(shares),
        *stats.ttest_1samp(shares, 0).confidence_interval(),
        len(sizes),
        *np.percentile(sizes, [5, 50]),
    )
    columns = "mean_share", "share_low", "share_high", "objects", "size_p5", "size_p50"
    assert [float(row[name]) for name in columns] == pytest.approx(expected)
    Path("bounds/3.png").unlink()
    assert "has no bounds" in run("measure", "masks", "--within=bounds", status=1).stderr


def test_evaluate_scores_only_what_lies_within(run):
    write_scores(Path("data"), Path("scores"), range(4))
    halves = np.zeros((54, 72), np.uint8)
    halves[:, :20], halves[:, 50:] = 3, 9
    Image.fromarray(halves).save("parts.png")
    report = json.loads(run(*SCORING, "--within=parts.png", "--every=2").stdout)
    truths = np.array([street(seed)[1] for seed in (0, 2)])
    pixels = [own["pixels"] for own in report["per_class"].values()]
    assert report["images"] == 2 and pixels == np.bincount(truths[:, halves > 0].ravel()).tolist()
    right = [row for row in report["regions"] if row["region"] == "9"]
    shares = np.bincount(truths[..., 50:].ravel(), minlength=4) / truths[..., 50:].size
    assert [row["true_share"] for row in right] == pytest.approx(shares)
    assert [row["found_share"] for row in right] == pytest.approx(shares, abs=0.06)
    assert "9: class 0" in run(*SCORING[:-1], "--within=parts.png").stdout
