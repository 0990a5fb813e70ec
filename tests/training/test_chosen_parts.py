"""A model pays only for what helps it."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scenes import street
from scipy.ndimage import gaussian_filter

import ahnseg
from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.hierarchy import layers
from ahnseg.training import first_stage
from ahnseg.training.weights import NO_SMOOTHING, tune_structures


@pytest.fixture(scope="module")
def model(streets):
    """Colour alone tells these classes apart."""
    return ahnseg.train(ahnseg.open_dataset("folder", streets), quick=True)


@pytest.mark.parametrize("features", ["both", "textons", "pretrained"])
def test_parts_that_add_nothing_do_not_run(model, monkeypatch, features):
    monkeypatch.setattr(Dinov2, "features", None)
    monkeypatch.setattr(layers, "find_segments", None)
    photo, truth = street(20)
    result = ahnseg.segment(photo, model, ahnseg.Config(features=features))
    assert np.mean(result.labels == truth) > 0.97
    report = result.report()
    assert (report["features_run"], report["model"]["backbone"]) == (["filters"], None)
    assert report["settings"]["structure"] == "unaries"
    assert list(model.sources) == ["pretrained"]


def test_a_config_may_ask_for_regions_that_the_model_leaves_out(model):
    config = ahnseg.Config(slic_sizes=(), weights={"segment": 0.05})
    result = ahnseg.segment(street(20)[0], model, config)
    assert len(result.network.layer_sizes) == 3
    assert list(result.report()["settings"]["felzenszwalb_scales"]) == [250]


def test_dinov2_stays_if_it_is_asked_for(street_model):
    assert (
        "DINOv2's overview" in ahnseg.segment(street(0)[0], street_model).report()["features_run"]
    )


def test_the_bundled_model_keeps_its_textons_and_both_kinds_of_segment():
    report = ahnseg.segment(street(0)[0]).report()
    assert "textons" in report["features_run"]
    assert report["settings"]["slic_sizes"] and report["settings"]["felzenszwalb_scales"]


def thresholded(seed, shape):
    """Classes that are narrow bands of grey, as a threshold makes them."""
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.5)
    grey = np.clip(128 + 45 * noise / noise.std(), 0, 255).astype(np.uint8)
    return grey, (np.digitize(grey, [90, 120, 130, 160]) % 3).astype(np.uint8)


@pytest.mark.parametrize("axes", [None, "ZYX"])
@pytest.mark.parametrize("stage", ["trees", "second stage"])
def test_trees_learn_grey_levels_and_are_stored(stage, axes, monkeypatch, tmp_path):
    if stage == "second stage":
        monkeypatch.setattr(first_stage, "_WORTH_TREES", 1)
    shape = (6, 36, 44) if axes else (60, 80)
    images, masks = zip(*(thresholded(seed, shape) for seed in range(3)), strict=True)
    segmenter = ahnseg.Segmenter(quick=True, axes=axes, features="textons" if axes else None)
    segmenter.fit(list(images), list(masks)).save(tmp_path / "model.npz")
    image, truth = thresholded(9, shape)
    result = ahnseg.segment(image, tmp_path / "model.npz", axes=axes)
    assert stage in result.report()["features_run"]
    assert np.mean(result.labels == truth) > 0.97
    assert np.array_equal(result.labels, segmenter.predict(image))
    without = replace(segmenter.model_.sources["pretrained"], trees=())
    if stage == "second stage":
        first = replace(segmenter.model_, sources={"pretrained": without})
        assert np.mean(ahnseg.segment(image, first, axes=axes).labels == truth) < 0.95


@pytest.mark.parametrize(
    ("errors", "sparseness", "step", "tried"),
    [
        ([100, 90, 80, 70, 60, 50], 0, 5, 6),
        ([100, 90, 101, 0, 0, 0], 0, 1, 3),
        ([100, 90, 91, 80, 99, 0], 0, 3, 5),
        ([100, 99, 120, 0, 0, 0], 0, 0, 3),
        ([100, 150, 0, 0], 1, 0, 2),
    ],
)
def test_the_ladder_is_climbed_until_it_clearly_falls(errors, sparseness, step, tried):
    seen = []

    def confusions(_, trials):
        seen.extend(trials)
        wrong = errors[len(seen) - 1]
        return [np.array([[[1000 - wrong, wrong], [0, 1000]]])]

    recipe = SimpleNamespace(search_rounds=0, sparseness=sparseness, is_spectral=False)
    plan = SimpleNamespace(in_parts=False, chance=0, recipe=recipe)
    tuned = tune_structures(plan, "both", SimpleNamespace(confusions=confusions))
    assert (tuned["full"], len(seen)) == (seen[step], tried)
    assert seen[0].smooths == bool(sparseness)
    assert tuned["pixel-crf"].contrast >= seen[step].contrast and tuned["unaries"] == NO_SMOOTHING
