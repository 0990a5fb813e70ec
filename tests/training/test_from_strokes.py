"""Training on brush strokes, with no masks."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenes import street, strokes_on, write_pair, write_streets

import ahnseg
from ahnseg.training.survey import choose_scale
from ahnseg.unaries.mlp_training import Examples, Schedule, fit_classifier, quantise
from ahnseg.unaries.scribble_classifier import self_train


def write_strokes(folder, seeds, height=54, width=72):
    folder.mkdir(parents=True)
    for seed in seeds:
        Image.fromarray(strokes_on(street(seed, height, width)[1])).save(folder / f"s{seed}.png")


@pytest.mark.slow
def test_one_photo_with_strokes_gives_an_ordinary_model(run):
    Path("data").mkdir()
    Image.fromarray(street(0)[0]).save("data/s0.png")
    write_strokes(Path("strokes"), [0])
    result = run("train", "--root", "data", "--scribbles", "strokes", "-o", "m.npz", "--quick")
    assert "strokes are first filled in" in result.stderr and "mean IoU" not in result.stdout
    photo, truth = street(1)
    assert np.mean(ahnseg.segment(photo, model="m.npz").labels == truth) > 0.85


@pytest.mark.slow
def test_a_model_from_one_photos_strokes_is_as_good_as_segmenting_from_them():
    photo, truth = street(0, 108, 144)
    strokes = strokes_on(truth)
    direct = ahnseg.segment_scribbles(photo, strokes, ignore_index=255).labels
    learned = ahnseg.Segmenter(quick=True).fit(photo, strokes).predict(photo)
    assert np.mean(learned == truth) > np.mean(direct == truth) - 0.01


@pytest.mark.slow
def test_a_figure_from_strokes_comes_with_a_warning(run):
    write_streets(Path("data/train"), [0, 1, 2])
    write_strokes(Path("strokes"), [0, 1, 2])
    result = run("train", "--root", "data", "--scribbles", "strokes", "-o", "m.npz", "--quick")
    assert "Accuracy on strokes overstates accuracy on whole images" in result.stderr
    assert "mean IoU" in result.stdout


def test_no_mask_and_no_test_photo_is_read(tmp_path):
    write_streets(tmp_path / "train", [0, 1, 2])
    write_streets(tmp_path / "test", [3])
    write_strokes(tmp_path / "strokes", [0, 1, 3])
    (tmp_path / "train/masks/s0.png").write_bytes(b"damaged")
    dataset = ahnseg.open_dataset("folder", tmp_path, scribbles=tmp_path / "strokes")
    assert [sample.image.path.stem for sample in dataset.samples] == ["s0", "s1"]
    assert np.array_equal(dataset.samples[0].load(dataset.classes)[1], strokes_on(street(0)[1]))


def test_strokes_of_one_class_are_refused(tmp_path):
    write_streets(tmp_path / "data", [0])
    (tmp_path / "strokes").mkdir()
    Image.fromarray(np.uint8(strokes_on(street(0)[1]) == 1)).save(tmp_path / "strokes/s0.png")
    with pytest.raises(ahnseg.AhnsegError, match="under two classes"):
        ahnseg.open_dataset("folder", tmp_path / "data", scribbles=tmp_path / "strokes")


@pytest.mark.parametrize("are_strokes", [True, False])
def test_masks_that_look_like_strokes_are_refused(run, are_strokes):
    for seed in range(4):
        photo, truth = street(seed, 108, 144)
        write_pair(Path("data"), seed, photo, strokes_on(truth) + 1 if are_strokes else truth)
    said = run("data", "check", "--root", "data", status=int(are_strokes)).output
    assert ("--scribbles" in said) == are_strokes
    run("data", "check", "--root", "data", "--ignore-index=none")


@pytest.mark.parametrize(("own", "working"), [(1296, 1296), (4000, 1448)])
def test_strokes_are_no_reason_to_shrink_an_image(own, working):
    assert choose_scale([(own // 2, own)], None, False, None, None)[0] == working


def test_unpainted_rows_are_labelled_and_learned_from():
    random = np.random.default_rng(0)
    truth = np.arange(2000) % 2
    features = quantise(random.normal(4.0 * truth[:, None] - 2, 1, (2000, 3)))

    def fit(examples, rows):
        return fit_classifier(examples, 2, Schedule(hidden=8, rate=1e-2), seed=0, rows=rows)

    given = Examples(features, np.where(np.arange(2000) < 100, truth, 255).astype(np.uint8))
    guessed, rows = self_train(given, np.arange(1500), 2, fit, random)
    assert np.mean(guessed.labels[100:1500] == truth[100:1500]) > 0.98
    assert (np.sum(rows < 100), np.sum((rows >= 100) & (rows < 1500)), len(rows)) == (100, 100, 200)
