"""Images of any size at their true scale."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenes import read_labels, street, street_mosaic, write_pair

import ahnseg
from ahnseg.pipeline import parallel, scale


def test_a_mosaic_keeps_its_poles_at_native_scale_and_loses_them_when_fitted(street_model):
    photo, truth = street_mosaic(4, 5)
    native, fitted = (ahnseg.segment(photo, street_model, scale=s) for s in ("native", "fit"))
    assert (native.labels == truth).mean() > 0.95
    assert (native.labels[truth == 3] == 3).mean() > 0.9 > (fitted.labels[truth == 3] == 3).mean()
    assert native.report()["working_shape"] == list(truth.shape)
    assert not native.notes
    assert not fitted.notes


def test_a_factor_undoes_an_enlargement(street_model):
    photo, truth = (each.repeat(2, 0).repeat(2, 1) for each in street_mosaic(2, 2))
    result = ahnseg.segment(photo, street_model, ahnseg.Config(scale=0.5))
    assert result.report()["working_shape"] == [side // 2 for side in truth.shape]
    assert (result.labels == truth).mean() > 0.95


def test_the_bundled_model_fits_a_photo_of_an_unusual_size_and_says_so(run):
    Image.fromarray(street(0)[0]).save("small.png")
    assert "--scale native" in run("segment", "small.png", "--config=fast").stderr
    assert json.loads(Path("small.report.json").read_text())["working_shape"] == [240, 320]


def test_a_scale_settles_an_unusual_size(run, street_model):
    Image.fromarray(street_mosaic(4, 4)[0]).save("big.png")
    assert "--scale native" in run("segment", "big.png", "--model", street_model, status=1).stderr
    result = run("segment", "big.png", "--model", street_model, "--scale", "native", "--certify")
    assert "--scale" not in result.stderr
    assert "not one exact solve" in result.stdout
    report = json.loads(Path("big.report.json").read_text())
    assert report["windows"] == report["windows_proved_optimal"] > 1
    assert (report["optimal"], report["lower_bound"], report["scale"]) == (None, None, "native")


def test_the_network_of_a_windowed_result_has_its_labels(street_model):
    result = ahnseg.segment(street_mosaic(2, 2)[0], street_model, scale="native")
    assert np.array_equal(result.solution.labels[: result.labels.size], result.labels.ravel())
    assert result.solution.energy == ahnseg.energy(result.network, result.solution.labels)


def test_two_jobs_share_one_image_and_give_the_same_labels(run, street_model, monkeypatch):
    monkeypatch.setattr(parallel, "_LEAST_PIXELS", 0)
    Image.fromarray(street_mosaic(2, 3)[0]).save("big.png")
    for jobs in ("1", "2"):
        run("segment", "big.png", "--model", street_model, "--scale=native", "-j", jobs, "-o", jobs)
    assert np.array_equal(read_labels("1/big.labels.png"), read_labels("2/big.labels.png"))


@pytest.mark.parametrize("shrink", [1, 3])
def test_imported_scores_give_the_same_labels_in_windows(monkeypatch, shrink):
    photo, truth = street_mosaic(3, 3)
    coarse = truth[::shrink, ::shrink]
    scores = np.random.default_rng(0).normal(3 * np.eye(4)[coarse])
    whole = ahnseg.refine(photo, scores, kind="logits")
    monkeypatch.setattr(scale, "_MOST_PIXELS_WHOLE", 0)
    monkeypatch.setattr(scale, "_IMPORTED_SIDE", 80)
    cut = ahnseg.refine(photo, scores, kind="logits")
    assert cut.report()["windows"] > 4
    assert np.array_equal(cut.unary_numbers, whole.unary_numbers)
    assert (cut.labels == whole.labels).mean() > 0.98


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 2), (5, 7)])
@pytest.mark.parametrize("how", ["native", 0.01, 2])
def test_odd_shapes(street_model, shape, how):
    photo = np.random.default_rng(0).integers(256, size=(*shape, 3), dtype=np.uint8)
    assert ahnseg.segment(photo, street_model, "fast", scale=how).labels.shape == shape
    assert (ahnseg.refine(photo, np.full(shape, 0.9), layout="hwc", scale=how).labels == 1).all()


@pytest.mark.parametrize("given", ["big", "0", "-1", "nan", "1000"])
def test_a_wrong_scale_is_refused(run, given):
    Image.fromarray(street(0)[0]).save("a.png")
    assert "scale" in run("segment", "a.png", "--scale", given, status=2).stderr


@pytest.mark.slow
def test_a_model_learns_from_windows_and_stores_its_scale(run, tmp_path):
    write_pair(tmp_path / "data/train", "big", *street_mosaic(3, 3))
    write_pair(tmp_path / "data/test", "other", *street_mosaic(2, 4, first_seed=50))
    flags = "--root", "data", "-j", "1"
    trained = run("train", *flags, "--quick", "--scale=native", "--size=72", "-o", "m.npz")
    assert "windows of up to 72×72" in trained.stderr
    scores = [
        json.loads(run("evaluate", *flags, "--model=m.npz", "--json", *how).stdout)["mean_iou"]
        for how in ([], ["--scale=fit"])
    ]
    assert scores[0] > 0.9 > scores[1]
