import json
from pathlib import Path

import numpy as np
import pytest
from scenes import COLOURS, NAMES, street, write_pair, write_scores

import ahnseg
from ahnseg.analysis.metrics import near_outlines

COMMAND = "evaluate", "--root", "d", "--unaries", "scores", "--unary-kind", "logits", "-j", "1"


def test_the_band_is_four_pixels_on_each_side_of_an_outline():
    truth = np.uint8([[0] * 10 + [1] * 10])
    assert np.flatnonzero(near_outlines(truth) != 255).tolist() == list(range(6, 14))


def test_scores_are_measured_before_and_after_with_no_model(run):
    write_scores(Path("d"), Path("scores"), range(3))
    report = json.loads(run(*COMMAND, "--json", "--confusion", "c.png").stdout)
    right = [np.load(f"scores/s{n}.npy").argmax(axis=2) == street(n)[1] for n in range(3)]
    assert report["unaries"]["global_accuracy"] == pytest.approx(np.mean(right))
    assert report["outline_accuracy"] > report["unaries"]["outline_accuracy"] + 0.05
    assert (report["images"], report["model"]) == (3, None)
    Path("scores/s1.npy").unlink()
    result = run(*COMMAND, status=1)
    assert "s1.png: has no scores" in result.stderr
    assert "near outlines" in result.stdout


@pytest.mark.parametrize(
    ("values", "channels", "own_table", "given_table"),
    [
        (np.uint8([0, 2, 5, 6]), [0, 2, 5, 6], None, None),
        (np.uint8([10, 20, 30, 40]), [0, 1, 2, 3], None, None),
        (np.uint8([0, 1, 2, 3]), [3, 2, 1, 0], NAMES, NAMES[::-1]),
        (COLOURS, [0, 1, 2, 3], None, [f"{n},#{bytes(c).hex()}" for n, c in enumerate(COLOURS)]),
    ],
)
def test_channels_find_their_classes(tmp_path, values, channels, own_table, given_table):
    photo, truth = street(0)
    write_pair(tmp_path, "a", photo, values[truth])
    np.save(tmp_path / "a.npy", np.eye(max(channels) + 1)[channels][truth] * 0.99 + 0.001)
    for name, rows in (("classes.csv", own_table), ("net.csv", given_table)):
        if rows:
            (tmp_path / name).write_text("\n".join(["name,color", *rows]))
    dataset, table = ahnseg.open_dataset("folder", tmp_path), given_table and tmp_path / "net.csv"
    result = ahnseg.evaluate(dataset, unaries=tmp_path, classes=table)
    assert result.report()["unaries"]["global_accuracy"] == 1


def test_channels_that_cannot_be_matched_are_refused(run):
    write_scores(Path("d"), Path("scores"), range(2))
    np.save("scores/s1.npy", np.zeros((54, 72, 5)))
    assert "s1.npy: has 5 classes, where the first" in run(*COMMAND, status=1).stderr
    np.save("scores/s0.npy", np.zeros((54, 72, 3)))
    assert "s0.npy: d: the scores' 3 channels" in run(*COMMAND, status=1).stderr
