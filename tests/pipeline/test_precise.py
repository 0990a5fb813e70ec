"""`--config precise`: SAM's masks in the network."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
from scenes import cells, crack, street, strokes_on
from scipy import ndimage
from sklearn.datasets import load_sample_image

import ahnseg
from ahnseg.analysis import overlays
from ahnseg.backbones.sam import SAM_TINY, Sam
from ahnseg.backbones.weights import download_weights, load_sam
from ahnseg.config import Weights
from ahnseg.errors import AhnsegError, UsageError
from ahnseg.image.image import Image
from ahnseg.inference.options import METHODS
from ahnseg.pipeline.scorers import Scores
from ahnseg.pipeline.steps import add_regions
from ahnseg.runtime.timing import Stopwatch

PRECISE = ahnseg.load_config("precise")


@pytest.fixture(autouse=True)
def embedded(monkeypatch, known={}, embed=Sam.embed):  # noqa: B006
    """Lists the shapes of the images that are embedded. Each is worked only once in this file."""
    shapes = []

    def remembering(sam, rgb):
        shapes.append(rgb.shape[:2])
        if (key := (rgb.shape, rgb.tobytes())) not in known:
            known[key] = embed(sam, rgb)
        return known[key]

    monkeypatch.setattr(Sam, "embed", remembering)
    return shapes


@cache
def flower():
    """A shape with petals, whose outline a blurred map rounds off. Also returns the labels."""
    rows, columns = np.mgrid[-48:48, -64:64]
    truth = np.hypot(rows, columns) < 30 + 9 * np.sin(5 * np.arctan2(rows, columns))
    photo = np.random.default_rng(0).normal(np.where(truth[..., None], (140, 120, 100), 110), 6)
    return photo.astype(np.uint8), truth.astype(np.uint8)


def vague(truth, sigma=7):
    share = ndimage.gaussian_filter(truth.astype(float), sigma).clip(0.01, 0.99)
    return np.dstack([1 - share, share])


def refine(photo, scores, config=PRECISE, **keywords):
    return ahnseg.refine(photo, scores, kind="probabilities", config=config, **keywords)


def test_masks_mend_a_vague_outline_and_the_image_is_embedded_once(embedded):
    photo, truth = flower()
    # Superpixels would mend so plain an image too.
    configs = (ahnseg.Config(structure="unaries", sam=sam) for sam in (False, True))
    default, precise = (refine(photo, vague(truth), config) for config in configs)
    assert embedded == [truth.shape]
    assert np.sum(precise.labels != truth) < np.sum(default.labels != truth) / 3
    assert default.report()["sam_masks"] == 0 < precise.report()["sam_masks"]
    assert precise.report()["hierarchically_consistent"]
    assert np.array_equal(precise.unary_numbers, default.unary_numbers)


@pytest.mark.slow
def test_every_method_solves_the_same_network():
    photo, truth = flower()
    results = [
        refine(photo, vague(truth), replace(PRECISE, method=method, max_iterations=8))
        for method in METHODS
    ]
    for result in results:
        total = ahnseg.energy(results[0].network, result.solution.labels)
        assert result.solution.energy == pytest.approx(total)
        assert np.mean(result.labels == truth) > 0.97


def test_weights_that_the_user_set_are_kept():
    photo, truth = flower()
    result = refine(photo, vague(truth), replace(PRECISE, weights={"contrast": 0.7}))
    assert result.report()["settings"]["weights"]["contrast"] == 0.7


def test_thin_things_and_gaps_stay_though_sam_is_heard_beside_them():
    photo, truth = (each.copy() for each in flower())
    scores, fine = vague(truth), np.zeros_like(truth, bool)
    fine[3, 8:120] = fine[88:92, 10:14] = fine[88:92, 16:20] = True
    photo[fine], scores[fine] = (200, 150, 100), (0.1, 0.9)
    result = refine(photo, scores, replace(PRECISE, structure="unaries"))
    assert result.report()["sam_masks"]
    assert result.labels[fine].all()
    assert ndimage.label(result.labels[86:, :24])[1] == 2


@pytest.mark.parametrize("scene", [crack, cells])
def test_an_exact_label_map_keeps_each_of_its_things(scene):
    photo, truth = scene(0)
    found = ahnseg.refine_labels(photo, truth, config=PRECISE).labels
    assert np.sum(found & truth) / np.sum(found | truth) > 0.99
    assert ndimage.label(found, np.ones((3, 3)))[1] == ndimage.label(truth, np.ones((3, 3)))[1]


def test_sam_does_not_run_where_the_unaries_are_sharp(embedded):
    photo, truth = flower()
    assert refine(photo, vague(truth, 0.3)).report()["sam_masks"] == 0
    assert not embedded


def test_strokes_keep_their_class_against_a_mask():
    photo, truth = flower()
    strokes = np.full_like(truth, 255)
    strokes[46:50, 62:66] = 0
    image, weights = Image.of(photo), Weights(contrast=0.5)
    scores = Scores(np.log(vague(truth), dtype=np.float32), weights, constraints=strokes)
    ahn = add_regions(image, image, scores, PRECISE, Stopwatch())
    ahn.add_masks(load_sam(None), 2, Stopwatch())
    assert (ahn.evidence.mask_scores[42:44, 62:66, 1] > 5).all()
    assert not ahn.solve(Stopwatch())[46:50, 62:66].any()


def test_it_works_from_strokes_and_with_a_users_model(street_model):
    photo, truth = street(20)
    from_strokes = ahnseg.segment_scribbles(photo, strokes_on(truth), config=PRECISE)
    for result in (from_strokes, ahnseg.segment(photo, street_model, PRECISE)):
        assert "sam" in result.seconds
        assert np.mean(result.labels == truth) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_each_window_gets_its_own_masks(jobs, embedded):
    photo = load_sample_image("china.jpg")[100:300, 100:500]
    report = ahnseg.segment(photo, config=PRECISE, scale="native", jobs=jobs).report()
    assert report["windows"] > 1 and report["sam_masks"] > 1
    assert len(embedded) == (report["windows"] if jobs == 1 else 0)


def test_the_command_explains_the_masks_and_takes_a_folder(run, monkeypatch):
    panels, arrange = {}, overlays.arrange_panels

    def noting(given, *layout):
        panels.update(given)
        return arrange(given, *layout)

    monkeypatch.setattr(overlays, "arrange_panels", noting)
    PIL.Image.fromarray(load_sample_image("china.jpg")).save("china.png")
    Path("Own Copy").mkdir()
    command = "segment", "china.png", "--config", "precise", "--sam-folder", "Own Copy", "--explain"
    assert "does not hold the model.safetensors of" in run(*command, status=1).stderr
    Path("Own Copy/model.safetensors").symlink_to(download_weights(SAM_TINY))
    run(*command)
    count = json.loads(Path("china.report.json").read_text())["sam_masks"]
    assert len(np.unique(panels[f"SAM's masks: {count}"].reshape(-1, 3), axis=0)) > 3


def test_a_configs_folder_keeps_its_case_and_starts_beside_the_file(tmp_path):
    (path := tmp_path / "own.toml").write_text('sam = true\nsam_folder = "Nets/SAM"\n')
    assert ahnseg.load_config(path).sam_folder == str(tmp_path / "Nets/SAM")
    with pytest.raises(UsageError, match="precise"):
        ahnseg.segment(np.zeros((9, 9), np.uint8), config=ahnseg.Config(sam_folder="Nets/SAM"))


def test_a_volume_is_refused(ball_model):
    with pytest.raises(AhnsegError, match="SAM outlines flat images"):
        ahnseg.segment(
            np.arange(4000.0).reshape(10, 20, 20), ball_model, PRECISE, axes="ZYX", scale=1
        )
