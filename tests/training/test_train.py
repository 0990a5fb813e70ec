import json
from types import SimpleNamespace

import numpy as np
import pytest
from scenes import COLOURS, NAMES, street, write_pair, write_streets

import ahnseg
import ahnseg.training.fit
from ahnseg import AhnsegError, load_model
from ahnseg.config import STRUCTURES, Weights
from ahnseg.training import out_of_fold, textons
from ahnseg.training.stacking import fit_stacker
from ahnseg.training.weights import NO_SMOOTHING
from ahnseg.unaries.classifiers import Stacker


def test_a_model_learns_its_own_classes_and_thin_poles(streets, street_model, caplog):
    model = load_model(street_model)
    assert model.class_names == NAMES
    assert np.array_equal(model.colours, COLOURS)
    assert set(model.seen_images) == {f"train/s{n}" for n in range(8)} | {"val/s8", "val/s9"}
    report = ahnseg.evaluate(ahnseg.open_dataset("folder", streets), model).report()
    assert report["global_accuracy"] > 0.97
    assert report["per_class"]["pole"]["iou"] > 0.8
    assert not caplog.records


@pytest.mark.slow
def test_both_sources_train_and_resume_to_the_same_bytes(streets, tmp_path, monkeypatch):
    dataset, cache = ahnseg.open_dataset("folder", streets), tmp_path / "cache"
    options = {"features": "both", "quick": True, "cache": cache}
    model = ahnseg.train(dataset, tmp_path / "first.npz", **options)
    for features in ("both", "textons", "pretrained"):
        report = ahnseg.evaluate(dataset, model, ahnseg.Config(features=features)).report()
        assert (report["settings"]["features"], report["mean_iou"] > 0.9) == (features, True)
    for piece in [*cache.glob("*/*-classifiers/[03].npz"), *cache.glob("*/boosting/*")]:
        piece.unlink()
    monkeypatch.setattr(textons, "fit_dictionary", None)  # cached, so never called
    ahnseg.train(dataset, tmp_path / "again.npz", **options)
    assert (tmp_path / "again.npz").read_bytes() == (tmp_path / "first.npz").read_bytes()


@pytest.mark.slow
def test_255_classes_from_a_plain_folder(run, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    looks = np.random.default_rng(0).integers(256, size=(256, 3), dtype=np.uint8)
    for seed in range(7):
        # Each image shows only part of the classes, so some are missing from every fold.
        mask = ((np.arange(48) + 36 * seed) % 256).reshape(6, 8).repeat(5, 0).repeat(5, 1)
        write_pair(tmp_path / "d", seed, looks[mask], mask.astype(np.uint8))
    result = run("train", "--dataset", "folder", "--root", "d", "--quick", "-j", "1", "--json")
    assert len(json.loads(result.stdout)["classes"]) == 255
    assert "No classes.csv" in result.stderr
    assert not list(tmp_path.glob("cache/ahnseg/training/*"))
    result = run("evaluate", "--dataset", "folder", "--root", "d", "--model", "model.npz", "--json")
    assert json.loads(result.stdout)["images"] == 1


def test_a_class_that_no_mask_shows_is_not_favoured_for_its_rarity(tmp_path, caplog):
    write_streets(tmp_path / "train", range(4))
    (tmp_path / "classes.csv").write_text("\n".join(["name", *NAMES, "tram"]))
    dataset = ahnseg.open_dataset("folder", tmp_path)
    model = ahnseg.train(dataset, quick=True, cache=tmp_path / "cache")
    assert "'tram', so it cannot be learned" in caplog.text
    assert model.emphasis[4] == model.emphasis[:4].min()


@pytest.mark.slow
@pytest.mark.parametrize("images", [1, 2])
def test_one_or_two_images_are_enough(run, tmp_path, streets, images):
    write_streets(tmp_path / "few", range(images))
    (tmp_path / "few/classes.csv").write_text("\n".join(["name", *NAMES]))
    result = run("train", "--root", "few", "--quick", "--features", "both", "-j", "1")
    assert "parts of them are held out" in result.stderr
    assert len(load_model("model.npz").seen_images) == images
    assert (
        ahnseg.evaluate(ahnseg.open_dataset("folder", streets), "model.npz").report()["mean_iou"]
        > 0.8
    )
    refusal = run("evaluate", "--root", "few", "--model", "model.npz", status=1)
    assert "trained on all of these images" in refusal.stderr


def test_masks_with_one_class_are_refused(tmp_path):
    photo, mask = street(0)
    write_pair(tmp_path, "a", photo, 0 * mask)
    (tmp_path / "classes.csv").write_text("\n".join(["name", *NAMES]))
    with pytest.raises(AhnsegError, match="under two classes"):
        ahnseg.train(ahnseg.open_dataset("folder", tmp_path), cache=tmp_path / "cache")


@pytest.mark.slow
def test_turned_views_do_not_confuse_classes_that_differ_by_direction(tmp_path):
    for seed in range(6):
        random, (rows, columns) = np.random.default_rng(seed), np.indices((64, 64))
        mask = random.integers(2, size=(2, 2)).repeat(32, 0).repeat(32, 1).astype(np.uint8)
        stripes = 128 + 50 * np.sin(np.where(mask, rows, columns)) + random.normal(0, 8, mask.shape)
        write_pair(tmp_path / ("train" if seed < 4 else "test"), seed, stripes.astype("u1"), mask)
    dataset = ahnseg.open_dataset("folder", tmp_path)
    model = ahnseg.train(dataset, quick=True, cache=tmp_path / "cache")
    assert ahnseg.evaluate(dataset, model).report()["mean_iou"] > 0.9


@pytest.mark.slow
def test_hairlines_above_1024_pixels_are_learned_at_full_size(tmp_path):
    for seed in range(5):
        random, mask = np.random.default_rng(seed), np.zeros((24, 1100), np.uint8)
        mask[:, random.integers(1100, size=30)] = 1
        photo = (150 - 40 * mask + random.normal(0, 6, mask.shape)).astype(np.uint8)
        write_pair(tmp_path / ("train" if seed < 4 else "test"), seed, photo, mask)
    dataset = ahnseg.open_dataset("folder", tmp_path)
    model = ahnseg.train(dataset, quick=True, cache=tmp_path / "cache")
    assert model.long_side == 1100
    assert ahnseg.evaluate(dataset, model).report()["mean_iou"] > 0.9
    # What is printed for a shrunk copy shows what shrinking loses.
    shrunk = ahnseg.train(dataset, quick=True, size=200, cache=tmp_path / "cache")
    assert shrunk.training["held_out_accuracy"]["full"]["mean_iou"] < 0.8


@pytest.mark.slow
def test_weights_that_do_harm_at_full_size_are_not_kept(streets, tmp_path, monkeypatch):
    heavy = dict.fromkeys(STRUCTURES, Weights(pairwise=500)) | {"unaries": NO_SMOOTHING}
    tuned = {"pretrained": heavy}
    monkeypatch.setattr(ahnseg.training.fit, "tune_weights", lambda *_: tuned)
    model = ahnseg.train(ahnseg.open_dataset("folder", streets), quick=True, cache=tmp_path)
    assert set(model.weights["pretrained"].values()) == {NO_SMOOTHING}
    accuracy = model.training["held_out_accuracy"]
    assert accuracy["full"] == accuracy["unaries"]


def flat_photo(colour, seed):
    noise = np.random.default_rng(seed).normal(0, 6, (40, 40, 3))
    return np.clip(colour + noise, 0, 255).astype(np.uint8)


@pytest.mark.slow
@pytest.mark.parametrize("features", ["pretrained", "both", "textons"])
def test_one_class_in_each_image_is_learned_and_gets_no_figure(run, tmp_path, features):
    photos = [flat_photo(np.array(colour), 0) for colour in COLOURS[:3]]
    for number, photo in enumerate(photos):
        write_pair(tmp_path / "d/train", number, photo, np.full((40, 40), number, np.uint8))
    result = run("train", "--root", "d", "--quick", "--features", features, "-j", "1")
    assert "cannot judge" in result.stderr
    assert "accuracy is unknown" in result.stdout
    assert load_model("model.npz").training["held_out_accuracy"] == {}
    for number, photo in enumerate(photos):
        assert (ahnseg.segment(photo, "model.npz").labels == number).all()


def test_a_class_in_one_image_is_learned_and_left_out_of_the_figures(tmp_path, caplog):
    for seed in range(4):
        photo, mask = street(seed)
        if seed == 0:
            photo[:16, :24], mask[:16, :24] = (250, 0, 250), 4
        write_pair(tmp_path / "train", seed, photo, mask)
    (tmp_path / "classes.csv").write_text("\n".join(["name", *NAMES, "balloon"]))
    model = ahnseg.train(ahnseg.open_dataset("folder", tmp_path), quick=True, cache=tmp_path / "c")
    assert "cannot judge how well it learns 'balloon', so" in caplog.text
    assert model.training["held_out_accuracy"]["unaries"]["class_average"] > 0.85
    photo = street(0)[0]
    photo[:16, :24] = 250, 0, 250
    assert np.mean(ahnseg.segment(photo, model).labels[:16, :24] == 4) > 0.9


def test_a_blend_never_believes_a_learner_in_reverse():
    random = np.random.default_rng(0)
    targets = np.eye(3, dtype=np.float32)[random.integers(3, size=300)]
    plan = SimpleNamespace(class_weights=np.ones(3), held_out=range(50), judged=np.ones(3, bool))
    blend = fit_stacker(plan, [(np.stack([-4 * targets, -targets]), targets)])
    assert blend.weights[0] > 0
    assert blend.weights[1] == 0


@pytest.mark.slow
def test_a_model_that_fails_on_its_own_labels_is_not_saved(streets, tmp_path, monkeypatch):
    inverted = Stacker(-np.ones(1, np.float32), np.zeros(4, np.float32))
    monkeypatch.setattr(out_of_fold, "fit_stacker", lambda *_: inverted)
    dataset = ahnseg.open_dataset("folder", streets)
    with pytest.raises(AhnsegError, match="worse than guessing"):
        ahnseg.train(dataset, tmp_path / "model.npz", quick=True, cache=tmp_path / "cache")
    assert not (tmp_path / "model.npz").exists()
