import csv
import json
import shutil

import numpy as np
import pytest
from brute_force import lowest, random_network
from PIL import Image
from scenes import street, write_pair

from ahnseg import METHODS, save_network
from ahnseg.analysis.metrics import Accuracy, confusion_matrix


def test_figures_from_a_worked_example():
    truth, labels = np.uint8([0, 0, 0, 1, 255]), np.uint8([0, 0, 2, 1, 1])
    figures = Accuracy(confusion_matrix(truth, labels, 3)).figures(("a", "b", "c"))
    assert figures["global_accuracy"] == 3 / 4
    assert figures["class_average"] == figures["mean_iou"] == pytest.approx(5 / 6)
    unknown = dict.fromkeys(("accuracy", "iou", "f1", "size_error"))
    assert (
        figures["per_class"]["c"] == {"pixels": 0, "predicted_pixels": 1, "precision": 0} | unknown
    )


def test_evaluate_matches_classes_by_name_and_warns_of_seen_images(run, streets, street_model):
    command = "evaluate", "--dataset", "folder", "--model", street_model, "-j", "1", "--root"
    plain = json.loads(run(*command, streets, "--json", "--confusion", "c.png").stdout)
    assert Image.open("c.png").width > 300
    root = shutil.copytree(streets, "copy")
    with open(f"{root}/classes.csv", "w") as table:
        table.write("name,index\npole,3\nSky,0\nhouse,2\nroad,1")
    assert json.loads(run(*command, root, "--json").stdout)["per_class"] == plain["per_class"]
    assert "has seen 2 of these 2" in run(*command, root, "--split", "val").stderr
    assert "does not know the class" in run(*command[:3], "--root", root, status=1).stderr


def test_a_plain_folder_is_scored_on_unseen_pixels_whatever_the_names(run, tmp_path, street_model):
    write_pair(tmp_path / "d", "renamed", *street(0))
    write_pair(tmp_path / "d", "s1", *street(50))
    result = run(
        "evaluate", "--dataset", "folder", "--root", "d", "--model", street_model, "--json"
    )
    report = json.loads(result.stdout)
    assert (report["images"], report["seen_in_training"]) == (1, [])


def test_a_copy_of_a_training_image_is_named_and_the_rest_are_scored_apart(
    run, tmp_path, street_model
):
    photo, truth = street(0)
    write_pair(tmp_path / "d", "renamed", photo, truth[::-1])
    write_pair(tmp_path / "d", "new", *street(50))
    command = "evaluate", "--root", "d", "--model", street_model, "--json", "-j", "1"
    alone, result = json.loads(run(*command).stdout), run(*command, "--split", "all")
    both = json.loads(result.stdout)
    assert (alone["unseen"], both["seen_in_training"]) == (None, ["renamed"])
    assert both["unseen"]["mean_iou"] == alone["mean_iou"] != both["mean_iou"]
    assert "renamed, a copy of train/s0" in result.stderr
    assert f"on the other 1, global accuracy is {alone['global_accuracy']:.1%}" in result.stderr


def test_compare_on_networks_tabulates_and_resumes(run, tmp_path):
    networks = [random_network(seed, labels=2) for seed in range(3)]
    for number, network in enumerate(networks):
        save_network(network, tmp_path / "nets" / f"{number}.npz")
    run("compare", "nets/0.npz", "-j", "1")
    result = run("compare", "nets", "--json", "-j", "1")
    assert "1 of 3 inputs are done" in result.stderr
    rows = [json.loads(line) for line in result.stdout.splitlines()]
    energies = json.loads((tmp_path / "comparison/table.json").read_text())["energies"]
    best = np.array([lowest(network) for network in networks])
    for row, method in zip(rows, METHODS, strict=True):
        found = np.array([entry[method] for entry in energies])
        assert row["times_best"] == (found == best).sum()
        assert row["mean_energy_difference"] == pytest.approx((found - best).mean())
        assert row["mean_gap"] >= row["mean_energy_difference"] - 1e-9
    with open("comparison/table.csv") as table:
        assert [row["method"] for row in csv.DictReader(table)] == list(METHODS)
    assert Image.open("comparison/energy-time.png").width > 300


def test_compare_on_a_data_set_starts_alike_and_adds_accuracy(run, streets, street_model, tmp_path):
    data = "--dataset", "folder", "--root", streets, "--model", street_model
    rows = run("compare", *data, "--every", "4", "--json", "-j", "1").stdout.splitlines()
    assert all(json.loads(row)["pixel_accuracy"] > 0.9 for row in rows)
    (record,) = (json.loads(path.read_text()) for path in tmp_path.glob("comparison/runs/*"))
    assert len({each["trace"][0][1] for each in record["runs"].values()}) == 1
