from pathlib import Path

import numpy as np
import pytest
from scenes import write_scores

import ahnseg

COMMAND = "tune", "--root", "d", "--unaries", "scores", "--unary-kind", "logits"


@pytest.mark.slow
def test_tuning_overconfident_scores_gains_on_images_that_it_did_not_see(tmp_path):
    write_scores(tmp_path / "d", tmp_path / "scores", range(6), lead=12, noise=12)
    dataset, options = ahnseg.open_dataset("folder", tmp_path / "d"), {"kind": "logits"}
    tuning = ahnseg.tune(dataset, tmp_path / "scores", tmp_path / "t.toml", **options)
    report = tuning.report()
    assert report["gain_over_unaries"] > report["gain_over_start"] > 0
    assert ahnseg.load_config(tmp_path / "t.toml") == tuning.config
    assert (len(report["searched"]), len({*report["held_out"], *report["searched"]})) == (4, 6)
    for name in report["held_out"]:
        np.save(tmp_path / "scores" / name, np.load(tmp_path / f"scores/{name}.npy") * 1.3)
    assert ahnseg.tune(dataset, tmp_path / "scores", **options).config == tuning.config


def test_no_gain_is_said_and_the_test_split_is_left_alone(run):
    write_scores(Path("d/train"), Path("scores"), range(3), lead=30, noise=0.1)
    write_scores(Path("d/test"), Path("scores"), range(3, 5))
    printed = run(*COMMAND, "-j", "2", "--config", "pixel-crf").stdout
    assert "fitted on 2 images" in printed
    assert "There is no gain" in printed
    assert ahnseg.load_config("tuned.toml") == ahnseg.load_config("pixel-crf")
    assert "at least 3" in run(*COMMAND, "--split", "test", status=1).stderr
