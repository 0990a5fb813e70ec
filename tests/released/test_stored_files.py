"""Whatever a release stored still opens whole, and gives what it gave then."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from released.calls import (
    AXIS_LAYOUT,
    CALLS,
    EXPORTING,
    MEASURING,
    TABULATING,
    WITHOUT_DINOV2,
)
from released.page import painting
from released.record import write_data
from released.releases import EXPECTED, FOLDERS, each_of, processor, since
from scenes import read_labels

import ahnseg

pytestmark = pytest.mark.slow


def is_rounded_alike(expected, name):
    """DINOv2 runs in 8 bits, so on another kind of processor a few close calls go the other way."""
    return name in WITHOUT_DINOV2 or expected.get("processor", processor()) == processor()


def near(energy, expected, name="full"):
    return pytest.approx(energy, rel=1e-4 if is_rounded_alike(expected, name) else 0.05)


def assert_same_labels(found, recorded, expected, name="full"):
    assert found.shape == recorded.shape
    assert np.mean(found != recorded) <= (0 if is_rounded_alike(expected, name) else 0.025)


def with_keys_of(old, new):
    """A format may gain keys."""
    if isinstance(old, dict):
        return {key: with_keys_of(value, new[key]) for key, value in old.items()}
    if isinstance(old, list):
        return [with_keys_of(*pair) for pair in zip(old, new, strict=True)]
    return new


def within(margin, figures):
    if isinstance(figures, dict):
        return {key: within(margin, value) for key, value in figures.items()}
    return pytest.approx(figures, rel=0, abs=margin) if isinstance(figures, float) else figures


@pytest.fixture(params=EXPECTED)
def expected(request, run, tmp_path):
    """What a release recorded. Its files are copied to the working folder."""
    shutil.copytree(FOLDERS[request.param], tmp_path, dirs_exist_ok=True)
    return EXPECTED[request.param]


PINNED = [(release, name) for release, name in each_of("energies") if name in CALLS]


@pytest.mark.parametrize(("expected", "name"), PINNED, indirect=["expected"])
def test_each_call_gives_its_labels_and_energy(expected, name):
    result = CALLS[name]()
    assert_same_labels(result.labels, np.load("labels.npz")[name], expected, name)
    assert result.solution.energy == near(expected["energies"][name], expected, name)


def test_the_model_gives_its_labels_with_no_config(expected):
    result = ahnseg.segment("photos/a.png", ahnseg.load_model("model.npz"))
    assert result.solution.energy == near(expected["energies"]["full"], expected)


def test_the_model_is_saved_again_as_it_was(expected):
    model = ahnseg.load_model("model.npz")
    assert (len(model.class_names), len(model.colours), len(model.seen_images)) == (4, 4, 8)
    ahnseg.save_model(model, "again.npz")
    assert model.fingerprint == ahnseg.load_model("again.npz").fingerprint
    assert model.fingerprint == expected["fingerprint"]
    for name, fingerprint in expected.get("fingerprints", {}).items():
        ahnseg.save_model(ahnseg.load_model(name), f"again-{name}")
        assert ahnseg.load_model(f"again-{name}").fingerprint == fingerprint


@pytest.mark.parametrize("expected", list(EXPECTED)[1:], indirect=True)
def test_evaluating_and_tuning_give_their_reports(expected, tmp_path):
    write_data(tmp_path / "data", tmp_path / "scores")
    dataset = ahnseg.open_dataset("folder", "data")
    stored, again = (
        json.loads(Path("evaluation.json").read_text()),
        ahnseg.evaluate(dataset, "model.npz"),
    )
    assert again.report().keys() >= stored.keys()
    margin = 0 if is_rounded_alike(expected, "full") else 0.01
    for key in ("per_class", "unaries", "mean_iou"):
        assert with_keys_of(stored[key], again.report()[key]) == within(margin, stored[key])
    tuning = ahnseg.tune(dataset, "scores", kind="logits")
    assert tuning.report().keys() >= json.loads(Path("tuning.json").read_text()).keys()


def test_the_network_and_its_solution(expected, run):
    network, stored = ahnseg.load_network("network.npz"), dict(np.load("network.solution.npz"))
    assert ahnseg.energy(network, stored["labels"]) == pytest.approx(expected["energies"]["full"])
    run("solve", "network.npz", "-o", "new")
    written = np.load("new/network.solution.npz")
    assert written.keys() >= stored.keys()
    assert np.array_equal(written["labels"], stored["labels"])


def summary_rows():
    with open("batch/summary.csv") as summary:
        return {row["input"]: row for row in csv.DictReader(summary)}


def test_a_batch_folder_is_added_to_and_keeps_its_names_and_keys(expected, run):
    report, rows = json.loads(Path("batch/a.report.json").read_text()), summary_rows()
    run("segment", "photos/a.png", "--model", "model.npz", "-o", "batch", "--force",
        "--summary", "batch/summary.csv")  # fmt: skip
    assert summary_rows()["photos/b.png"].items() >= rows["photos/b.png"].items()
    assert summary_rows()["photos/a.png"]["labels"] == "batch/a.labels.png"
    assert_same_labels(read_labels("batch/a.labels.png"), np.load("labels.npz")["full"], expected)
    again = json.loads(Path("batch/a.report.json").read_text())
    assert again["energy"] == near(report["energy"], expected)
    assert again.keys() >= report.keys()
    assert again["stage_seconds"].keys() >= report["stage_seconds"].keys()
    for key, value in report["settings"].items():
        if key not in ("weights", "format_version"):
            assert again["settings"][key] == value
    assert again["settings"]["weights"].items() >= report["settings"]["weights"].items()


def test_a_comparison_folder_is_brought_up_to_date_and_keeps_its_columns(expected, run):
    stored, methods = json.loads(Path("comparison/table.json").read_text()), expected["methods"]
    command = "compare", "network.npz", "--max-iterations", "5", "--methods", ",".join(methods)
    # Another release's timings must not be mixed with this one's, but this one's are reused.
    assert "Resuming" not in run(*command).stderr
    assert "Resuming: 1 of 1" in run(*command).stderr
    again = json.loads(Path("comparison/table.json").read_text())
    assert len(list(Path("comparison/runs").iterdir())) == 2
    for method in methods:
        assert again["energies"][0][method] == pytest.approx(stored["energies"][0][method])
    for row, old_row in zip(again["methods"], stored["methods"], strict=True):
        assert row.keys() >= old_row.keys()
        assert row["mean_gap"] == pytest.approx(old_row["mean_gap"])


def with_whole_pixels(document):
    """labelme 5 dropped repeats of a shape's first point, so those now lie a fraction beside it."""
    for shape in document["shapes"]:
        pixels = [(int(x), int(y)) for x, y in shape["points"]]
        shape["points"] = pixels if len(pixels) > 3 else list(dict.fromkeys(pixels))
    return document


@pytest.mark.parametrize("expected", since("0.6.0"), indirect=True)
def test_every_export_is_written_as_it_was(expected, run):
    if expected["processor"] != processor():
        pytest.skip("outlines are compared exactly, which needs the recorded kind of processor")
    run(*EXPORTING, "-o", "again")
    recorded = [path for path in Path("exports").glob("[!.]*") if path.name != "summary.csv"]
    assert len(recorded) == 16
    for path in recorded:
        again = Path("again", path.name)
        if path.suffix in (".png", ".tif"):
            with Image.open(path) as old, Image.open(again) as new:
                assert (new.mode, new.tobytes()) == (old.mode, old.tobytes()), path
                assert new.getpalette() == old.getpalette()
        elif path.name.endswith(".report.json"):
            assert json.loads(again.read_text()).keys() >= json.loads(path.read_text()).keys()
        elif path.suffix == ".geojson":
            old, new = (json.loads(each.read_text()) for each in (path, again))
            assert with_keys_of(old, new) == old
        elif path.name.endswith("coco.json"):
            # Other tools refused the photo's path as its `file_name`, so it has a key of its own.
            old, new = (json.loads(each.read_text()) for each in (path, again))
            for image in old["images"]:
                image.setdefault("path", image["file_name"])
                image["file_name"] = Path(image["file_name"]).name
            assert new == old
        else:
            old, new = (json.loads(each.read_text()) for each in (path, again))
            assert with_whole_pixels(new) == with_whole_pixels(old)
    with (
        rasterio.open("exports/map.labels.tif") as old,
        rasterio.open("again/map.labels.tif") as new,
    ):
        assert (new.crs, new.transform, new.nodata) == (old.crs, old.transform, old.nodata)


@pytest.mark.parametrize("expected", since("0.6.0"), indirect=True)
def test_a_painted_folder_resumes_and_trains(expected, run):
    with painting("photos", "painted") as page:
        assert page.ask("project")["classes"] == expected["painted"]["classes"]
        for photo, recorded in enumerate(expected["painted"]["photos"]):
            assert page.ask(f"photos/{photo}").items() >= recorded.items()
        np.testing.assert_array_equal(page.overlay(0), read_labels("painted/masks/a.png"))
        # The result of strokes that were not accepted is not stored, and a release may improve it.
        assert np.mean(page.overlay(1) == np.load("overlays.npz")["arr_1"]) > 0.8
        assert len(page.act(1, "redo")["strokes"]) == 3
        page.act(1, "undo")
    run("train", "--root", "painted", "--quick", "-j1", "-o", "painted.npz")
    assert len(ahnseg.load_model("painted.npz").seen_images) == 2
    labels = ahnseg.segment("photos/a.png", "painted.npz").labels
    assert np.mean(labels == read_labels("painted/masks/a.png")) > 0.9


def test_releases_are_ordered_by_their_numbers():
    assert since("0.6.0")[:2] == ["0.6.0", "0.13.0"]


@pytest.mark.parametrize("expected", since("0.13.0"), indirect=True)
def test_each_format_has_a_file(expected):
    formats = {int(np.load(name)["format_version"]) for name in expected["fingerprints"]}
    assert formats >= {3, 5, 6, 7}
    for version in (2, 3):
        assert np.load(f"network-{version}.npz")["format_version"] == version


@pytest.mark.parametrize("expected", since("0.13.0"), indirect=True)
def test_later_networks_give_their_solutions(expected):
    for name, energy in expected["networks"].items():
        network, stored = ahnseg.load_network(f"{name}.npz"), np.load(f"{name}.solution.npz")
        assert ahnseg.energy(network, stored["labels"]) == pytest.approx(energy)
        assert np.array_equal(ahnseg.solve(network).labels, stored["labels"])


def rows_of(path):
    with open(path) as table:
        return list(csv.DictReader(table))


@pytest.mark.parametrize("expected", since("0.13.0"), indirect=True)
def test_tables_and_stacks_are_written_as_they_were(expected, run):
    names = ["classes.csv", "objects.csv", *map(str, Path("tables").glob("[af]*.csv"))]
    tables = {name: rows_of(name) for name in names}
    labels = tifffile.imread("stacks/stack.labels.tif")
    run(*MEASURING)
    run(*TABULATING, "--force")
    run(*AXIS_LAYOUT, "--force")
    assert len(tables) == 6
    for name, rows in tables.items():
        assert with_keys_of(rows, rows_of(name)) == rows, name
    assert np.array_equal(tifffile.imread("stacks/stack.labels.tif"), labels)
    assert not list(Path("stacks").glob("*.bak"))


@pytest.mark.parametrize("expected", since("0.13.0"), indirect=True)
def test_a_painted_stack_resumes_and_trains(expected, run):
    with painting("stack.tif", "painted-stack") as page:
        for number, recorded in expected["painted stack"].items():
            page.slice = int(number)
            assert page.ask("photos/0").items() >= recorded.items()
        accepted = read_labels("painted-stack/slices/stack/9.png")
        np.testing.assert_array_equal(page.overlay(0), accepted)
    run("train", "--root", "painted-stack", "--quick", "--features", "textons", "-j1")
    assert np.mean(ahnseg.segment("stack.tif", "model.npz").labels[9] == accepted) > 0.8


@pytest.mark.parametrize("expected", ["0.13.0"], indirect=True)
def test_the_first_model_of_bands_gives_what_its_own_release_gave(expected):
    result = ahnseg.segment("fields.tif", "first-bands.npz")
    report = json.loads(Path("first-bands/fields.report.json").read_text())
    assert np.array_equal(result.labels, read_labels("first-bands/fields.labels.png"))
    assert result.solution.energy == pytest.approx(report["energy"], rel=1e-4)
