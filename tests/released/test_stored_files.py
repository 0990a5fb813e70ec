"""Whatever a release stored still opens whole, and gives what it gave then."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scenes import read_labels

import ahnseg

STORED = Path(__file__).parent / "0.1.0"
EXPECTED = json.loads((STORED / "expected.json").read_text())
LABELS = np.load(STORED / "labels.npz")


def near(energy):
    """Single-precision sums differ a little between processors."""
    return pytest.approx(energy, rel=1e-4)


@pytest.fixture
def copied(run, tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)


@pytest.mark.parametrize("name", [name for name in LABELS if name != "refined"])
def test_the_model_gives_its_labels_with_every_preset_and_the_config(copied, name):
    model, config = ahnseg.load_model("model.npz"), ahnseg.load_config(name)
    result = ahnseg.segment("photos/a.png", model, config)
    assert np.array_equal(result.labels, LABELS[name])
    assert result.solution.energy == near(EXPECTED["energies"][name])


def test_the_model_gives_its_labels_with_no_config(copied):
    result = ahnseg.segment("photos/a.png", ahnseg.load_model("model.npz"))
    assert result.solution.energy == near(EXPECTED["energies"]["full"])


def test_the_model_is_saved_again_as_it_was(copied):
    model = ahnseg.load_model("model.npz")
    assert (len(model.class_names), len(model.colours), len(model.seen_images)) == (4, 4, 8)
    ahnseg.save_model(model, "again.npz")
    assert model.fingerprint == ahnseg.load_model("again.npz").fingerprint
    assert model.fingerprint == EXPECTED["fingerprint"]


def test_the_configs_weights_keep_their_meaning_for_imported_scores(copied):
    config = ahnseg.load_config("config.toml")
    result = ahnseg.refine("photos/a.png", "scores.npy", kind="logits", config=config)
    assert np.array_equal(result.labels, LABELS["refined"])
    assert result.solution.energy == near(EXPECTED["energies"]["refined"])


def test_the_network_and_its_solution(copied, run):
    network, stored = ahnseg.load_network("network.npz"), dict(np.load("network.solution.npz"))
    assert ahnseg.energy(network, stored["labels"]) == pytest.approx(EXPECTED["energies"]["full"])
    run("solve", "network.npz", "-o", "new")
    written = np.load("new/network.solution.npz")
    assert all(np.array_equal(written[key], array) for key, array in stored.items())


def summary_rows():
    with open("batch/summary.csv") as summary:
        return {row["input"]: row for row in csv.DictReader(summary)}


def test_a_batch_folder_is_added_to_and_keeps_its_names_and_keys(copied, run):
    report, rows = json.loads(Path("batch/a.report.json").read_text()), summary_rows()
    run("segment", "photos/a.png", "--model", "model.npz", "-o", "batch", "--force",
        "--summary", "batch/summary.csv")  # fmt: skip
    assert summary_rows()["photos/b.png"].items() >= rows["photos/b.png"].items()
    assert summary_rows()["photos/a.png"]["labels"] == "batch/a.labels.png"
    assert np.array_equal(read_labels("batch/a.labels.png"), LABELS["full"])
    again = json.loads(Path("batch/a.report.json").read_text())
    assert again["energy"] == near(report["energy"])
    assert again.keys() >= report.keys()
    assert again["stage_seconds"].keys() >= report["stage_seconds"].keys()
    for key, value in report["settings"].items():
        if key != "weights":
            assert again["settings"][key] == value
    assert again["settings"]["weights"].items() >= report["settings"]["weights"].items()


def test_a_comparison_folder_is_reused_and_keeps_its_columns(copied, run):
    stored, methods = json.loads(Path("comparison/table.json").read_text()), EXPECTED["methods"]
    run("compare", "network.npz", "--max-iterations", "5", "--methods", ",".join(methods))
    again = json.loads(Path("comparison/table.json").read_text())
    assert all(Path("comparison/runs", p.name).exists() for p in STORED.glob("comparison/runs/*"))
    for method in methods:
        assert again["energies"][0][method] == pytest.approx(stored["energies"][0][method])
    for row, old_row in zip(again["methods"], stored["methods"], strict=True):
        assert row.keys() >= old_row.keys()
        assert row["mean_gap"] == pytest.approx(old_row["mean_gap"])
