import json

import numpy as np
import pytest
from scenes import COLOURS, NAMES, street, write_pair, write_streets

import ahnseg
from ahnseg import AhnsegError, load_model
from ahnseg.training.textons import first_learners


def test_a_model_learns_its_own_classes_and_thin_poles(streets, street_model, caplog):
    model = load_model(street_model)
    assert model.class_names == NAMES
    assert np.array_equal(model.colours, COLOURS)
    assert set(model.seen_images) == {f"train/s{n}" for n in range(8)} | {"val/s8", "val/s9"}
    report = ahnseg.evaluate(ahnseg.open_dataset("folder", streets), model).report()
    assert report["global_accuracy"] > 0.97
    assert report["per_class"]["pole"]["iou"] > 0.8
    assert not caplog.records


def test_both_sources_train_and_resume_to_the_same_bytes(streets, tmp_path, monkeypatch):
    dataset, cache = ahnseg.open_dataset("folder", streets), tmp_path / "cache"
    options = {"features": "both", "quick": True, "cache": cache}
    model = ahnseg.train(dataset, tmp_path / "first.npz", **options)
    for features in ("both", "textons", "pretrained"):
        report = ahnseg.evaluate(dataset, model, ahnseg.Config(features=features)).report()
        assert (report["settings"]["features"], report["mean_iou"] > 0.9) == (features, True)
    for piece in [*cache.glob("*/*-classifiers/[03].npz"), *cache.glob("*/boosting/*")]:
        piece.unlink()
    monkeypatch.setattr(first_learners, "fit_dictionary", None)  # cached, so never called
    ahnseg.train(dataset, tmp_path / "again.npz", **options)
    assert (tmp_path / "again.npz").read_bytes() == (tmp_path / "first.npz").read_bytes()


def test_quick_uses_pretrained_features_alone(street_model):
    assert list(load_model(street_model).sources) == ["pretrained"]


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


def test_too_few_images_are_refused(tmp_path):
    write_pair(tmp_path, "a", *street(0))
    with pytest.raises(AhnsegError, match="at least 3"):
        ahnseg.train(ahnseg.open_dataset("folder", tmp_path), cache=tmp_path / "cache")
