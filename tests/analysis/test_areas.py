import json

import numpy as np
import pytest
import shapely
from maps import write_map, write_shapes
from scenes import NAMES
from sklearn import metrics

import ahnseg
from ahnseg.analysis.areas import estimate_areas
from ahnseg.analysis.metrics import Accuracy


@pytest.mark.parametrize("seed", range(4))
def test_precision_f1_and_kappa_are_scikit_learns(seed):
    random = np.random.default_rng(seed)
    truth = random.integers(0, 4, 300)
    labels = np.where(random.random(300) < 0.6, truth, random.integers(0, 3, 300))
    figures = Accuracy(metrics.confusion_matrix(truth, labels)).figures(tuple("abcd"))
    precision, _, f1, true = metrics.precision_recall_fscore_support(truth, labels)
    expected = {"precision": precision, "f1": f1, "size_error": np.bincount(labels) / true - 1}
    for key, values in expected.items():
        assert [own[key] for own in figures["per_class"].values()] == pytest.approx(values)
    assert figures["kappa"] == pytest.approx(metrics.cohen_kappa_score(truth, labels))
    assert figures["mean_f1"] == pytest.approx(f1.mean())


def test_figures_that_have_no_meaning_are_null():
    figures = Accuracy(np.array([[5, 0], [0, 0]])).figures(("a", "b"))
    assert figures["kappa"] is None
    assert [figures["per_class"]["b"][key] for key in ("precision", "f1", "size_error")] == [
        None
    ] * 3


# Each mapped class's area, and in its column, the shares of the true classes within it.
MAPS = {
    "usual": ([60, 30, 10], [[0.9, 0.1, 0.1], [0.07, 0.85, 0.1], [0.03, 0.05, 0.8]]),
    "accurate": ([70, 30], [[0.96, 0.05], [0.04, 0.95]]),
    "a rare class": ([3, 32, 65], [[0.85, 0.01, 0.01], [0.05, 0.92, 0.04], [0.1, 0.07, 0.95]]),
}


@pytest.mark.parametrize("by_class", [False, True], ids=["at random", "within each class"])
@pytest.mark.parametrize("points", [300, 1000])
@pytest.mark.parametrize("name", MAPS)
def test_the_intervals_cover_the_true_area_93_to_97_percent_of_the_time(name, points, by_class):
    random, (mapped, shares) = np.random.default_rng(0), map(np.array, MAPS[name])
    true, found = shares @ mapped, []
    for _ in range(3000):
        equal = [points // len(mapped)] * len(mapped)
        counts = equal if by_class else random.multinomial(points, mapped / 100)
        found.append(estimate_areas(random.multinomial(counts, shares.T).T, mapped))
    covered = np.mean([(each.low <= true) & (true <= each.high) for each in found], axis=0)
    print(f"\n{name}, {points} points, by class {by_class}: {np.round(100 * covered, 1)}")
    assert covered.min() >= 0.93 and covered.max() <= 0.97
    assert np.mean([each.estimate for each in found], axis=0) == pytest.approx(true, abs=0.15)


def test_ground_that_no_point_fell_on_could_be_anything():
    areas = estimate_areas(np.array([[900, 0], [0, 0]]), np.array([80.0, 20]))
    assert areas.estimate.tolist() == [80, 20]
    assert (areas.low[1], areas.high[0]) == (0, 100)
    assert 20 < areas.high[1] < 21


def test_reference_points_correct_a_maps_areas(run, streets, street_model):
    dataset = ahnseg.open_dataset("folder", streets)
    photo, truth = dataset.split("test")[0].load(dataset.classes)
    write_map("a.tif", photo)
    truth[:, : truth.shape[1] // 3] = 0  # which the model cannot know
    drawn = np.random.default_rng(0).choice(truth.size, 400, replace=False)
    places = zip(*np.unravel_index(drawn, truth.shape), strict=True)
    points = [(shapely.Point(x + 0.5, y + 0.5), {"class": NAMES[truth[y, x]]}) for y, x in places]
    write_shapes("points.gpkg", points)
    command = (
        "evaluate",
        "--images",
        "a.tif",
        "--masks",
        "points.gpkg",
        "--model",
        street_model,
        "-j1",
    )
    areas = json.loads(run(*command, "--json").stdout)["areas"]
    assert (areas["unit"], areas["points"]) == ("ha", 400)
    own, true = areas["per_class"][NAMES[0]], np.count_nonzero(truth == 0) * 0.25e-4
    assert own["mapped"] < own["low"] < true < own["high"]
    mapped = ahnseg.measure(ahnseg.segment("a.tif", street_model)).classes
    assert [each["mapped"] for each in areas["per_class"].values()] == [
        row["size"] for row in mapped
    ]
    printed = " ".join(run(*command).stdout.split())
    assert all(words in printed for words in ("95% interval", "drawn at random", "kappa", "F1"))

    write_shapes("areas.gpkg", [(shape.buffer(1), fields) for shape, fields in points])
    assert (
        json.loads(run(*command[:4], "areas.gpkg", *command[5:], "--json").stdout)["areas"] is None
    )
