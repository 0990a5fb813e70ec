"""A model pays only for what helps it."""

from types import SimpleNamespace

import numpy as np
import pytest
from scenes import street

import ahnseg
from ahnseg.training.weights import NO_SMOOTHING, tune_structures
from ahnseg.unaries.textons.classifier import TextonSource


@pytest.fixture(scope="module")
def model(streets):
    return ahnseg.train(ahnseg.open_dataset("folder", streets))


@pytest.mark.slow
def test_parts_that_add_nothing_do_not_run(model, monkeypatch):
    """Colour alone tells these classes apart."""
    monkeypatch.setattr(TextonSource, "describe", None)
    photo, truth = street(20)
    result = ahnseg.segment(photo, model)
    assert np.mean(result.labels == truth) > 0.97
    assert "filters" in result.report()["features_run"]
    assert not {"textons", "mirror image"} & set(result.report()["features_run"])


@pytest.mark.slow
def test_the_textons_can_still_be_asked_for(model, streets):
    dataset = ahnseg.open_dataset("folder", streets)
    report = ahnseg.evaluate(dataset, model, ahnseg.Config(features="textons")).report()
    assert report["features_run"] == ["textons", "mirror image"]
    assert report["mean_iou"] > 0.9


@pytest.mark.slow
def test_a_config_may_ask_for_a_kind_of_segment_that_the_model_leaves_out(model):
    result = ahnseg.segment(street(20)[0], model, ahnseg.Config(slic_sizes=()))
    assert list(result.report()["settings"]["felzenszwalb_scales"]) == [250]


def test_the_bundled_model_keeps_its_textons_and_both_kinds_of_segment():
    report = ahnseg.segment(street(0)[0]).report()
    assert "textons" in report["features_run"]
    assert report["settings"]["slic_sizes"] and report["settings"]["felzenszwalb_scales"]


@pytest.mark.parametrize(
    ("errors", "step", "tried"),
    [([90, 80, 70, 60, 50], 4, 5), ([90, 101, 0, 0, 0], 0, 2), ([90, 91, 80, 99, 0], 2, 4)],
)
def test_the_ladder_is_climbed_until_it_clearly_falls(errors, step, tried):
    seen = []

    def confusions(structure, trials):
        seen.extend(trials if structure == "full" else [])
        wrong = errors[len(seen) - 1] if structure == "full" else 100 + (structure != "unaries")
        return [np.array([[[1000 - wrong, wrong], [0, 1000]]])]

    plan = SimpleNamespace(
        in_parts=False, from_strokes=False, harmless_loss=0, recipe=SimpleNamespace(searches=False)
    )
    tuned = tune_structures(plan, "both", SimpleNamespace(confusions=confusions))
    assert (tuned["full"], len(seen)) == (seen[step], tried)
    assert tuned["pixel-crf"].contrast >= seen[step].contrast and tuned["unaries"] == NO_SMOOTHING
