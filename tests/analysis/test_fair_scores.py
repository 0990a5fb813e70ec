"""No score is too good, and a report says how its labels were read."""

import json
from pathlib import Path

import numpy as np
import pytest
import shapely
from annotation_files import SHAPE, SQUARE, coco, write_json, write_photo
from maps import write_map, write_shapes
from stacks import write_imagej

SCORING = "--unaries", "scores", "--config", "unaries", "--json"


def save_scores(name, labels):
    Path("scores").mkdir(exist_ok=True)
    np.save(f"scores/{name}", np.where(np.eye(2)[labels], 0.9, 0.1))


@pytest.mark.parametrize(("flags", "iou"), [((), 1 / 3), (("--empty-slices", "unlabelled"), 1)])
def test_a_false_find_in_empty_slices_counts(run, flags, iou):
    truth = np.zeros((20, 32, 32), np.uint8)
    truth[8:11, 4:24, 4:24] = 1
    found = truth.copy()
    found[13:19, 4:24, 4:24] = 1
    write_imagej("v.tif", 100 * truth, spacing=(1, 1, 1))
    write_imagej("m.tif", truth, spacing=(1, 1, 1))
    save_scores("v", found)
    report = json.loads(run("evaluate", "--images=v.tif", "--masks=m.tif", *SCORING, *flags).stdout)
    assert report["per_class"]["class 1"]["iou"] == pytest.approx(iou)
    assert any("17 empty slices" in choice for choice in report["choices"])


def test_points_are_weighted_by_the_area_that_they_stand_for(run):
    mapped = np.zeros((100, 100), np.uint8)
    mapped[:5] = 1
    write_map("scene.tif", 100 * mapped)
    save_scores("scene", mapped)
    # In each mapped class, 5 of 50 points are of the other.
    points = [
        (shapely.Point(2 * n + 0.5, row + 0.5), {"class": own if n >= 5 else 1 - own})
        for own, row in ((0, 50), (1, 2))
        for n in range(50)
    ]
    write_shapes("points.geojson", points)
    result = run("evaluate", "--images=scene.tif", "--masks=points.geojson", *SCORING)
    report, true_share = json.loads(result.stdout), 0.05 * 0.9 + 0.95 * 0.1
    for figures in (report, report["unaries"]):
        rare = figures["per_class"]["class 1"]
        assert rare["accuracy"] == pytest.approx(0.05 * 0.9 / true_share)
        assert rare["size_error"] == pytest.approx(0.05 / true_share - 1)
        assert (rare["precision"], rare["pixels"]) == (pytest.approx(0.9), 50)
    area = report["areas"]["per_class"]["class 1"]
    assert area["mapped"] / area["corrected"] == pytest.approx(0.05 / true_share)


def test_objects_with_only_a_box_are_not_scored_as_background(run):
    write_photo(Path("data/a.png"))
    write_json(Path("data/a.json"), coco([(7, []), (7, [SQUARE])]))
    save_scores("a", np.zeros(SHAPE, np.uint8))
    said = run("evaluate", "--root=data", *SCORING, status=1).stderr
    assert "a.json: has boxes with no outline, which would be scored as background" in said


def test_uncovered_pixels_are_left_out_only_on_request(run, street_model):
    write_photo(Path("data/a.png"))
    shapes = [(0, [SQUARE]), (1, [[30 + each for each in SQUARE]])]
    write_json(Path("data/a.json"), coco(shapes, categories={0: "sky", 1: "road"}))
    command = "evaluate", "--root=data", "--model", street_model, "--split=all", "--json"
    assert "leave them out with --ignore-uncovered" in run(*command, status=1).stderr
    report = json.loads(run(*command, "--ignore-uncovered").stdout)
    assert sum(each["pixels"] for each in report["per_class"].values()) == 32


def test_a_results_report_records_how_its_inputs_were_read(run):
    volume = np.zeros((6, 20, 24), np.uint8)
    volume[:, 5:15, 5:15] = 1
    np.save("v.npy", 100 * volume)
    volume[:, :2] = 255
    np.save("rough.npy", volume)
    run("segment", "v.npy", "--labels=rough.npy", "--config=unaries")
    choices = " ".join(json.loads(Path("v.report.json").read_text())["choices"])
    assert "unlabelled is 255" in choices
    assert "ZYX" in choices
