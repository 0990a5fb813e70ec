"""Store what a release writes, and what it computes from it, using made-up data only.

Usage, with that release installed: python tests/released/record.py tests/released/VERSION
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image

import ahnseg

sys.path.insert(0, str(Path(__file__).parent.parent))

import maps
from released.calls import AXIS_LAYOUT, CALLS, EXPORTING, MEASURING, TABULATING
from released.page import painting
from released.releases import FOLDERS, processor
from scenes import (
    BAND_NAMES,
    fields,
    street,
    street_mosaic,
    strokes_on,
    write_pair,
    write_scores,
    write_streets,
)
from stacks import balls, write_imagej, write_volumes

CONFIG = """format_version = 1
structure = "full"
mirror = false
slic_sizes = [8, 16]
felzenszwalb_scales = [40]
method = "alpha-expansion"
maxflow = "bk"
max_iterations = 20

[weights]
contrast = 1.5
segment = 0.2
segment_truncation = 0.3
super_segment_edge = 0.5
"""
CONFIG_2 = """format_version = 2
structure = "two-layer"
features = "textons"
textons_as_fallback = true
colour_cell_sizes = [90, 90, 90]
shrink_superpixels = false
time_limit = 600
certify = false
tiles = false
scale = "native"
keep_small = true
region_weight = 2
strict_regions = false

[weights]
contrast = 0.5
"""
# The commits that wrote older models, with the sets that each learns from.
WRITERS = {
    "566dc9a": {"format-5": "photos", "format-5-strokes": "strokes"},
    "e41372d": {"format-6": "photos", "format-6-strokes": "strokes", "first-bands": "bands"},
    "90ed1c9": {"format-6-bands": "bands"},
}


def command(*arguments, **environment):
    words = [sys.executable, "-m", "ahnseg", *arguments]
    subprocess.run(words, check=True, env=os.environ | environment)


def write_inputs():
    Path("config.toml").write_text(CONFIG)
    Path("config-2.toml").write_text(CONFIG_2)
    Path("photos").mkdir()
    random = np.random.default_rng(0)
    for name, seed in (("a", 40), ("b", 41)):
        # Noise makes the structures disagree, so that each is pinned on its own.
        noisy = street(seed)[0] + random.normal(0, 30, (54, 72, 3))
        Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(f"photos/{name}.png")
    truth = street(40)[1]
    np.save("scores.npy", (np.eye(4)[truth] + random.normal(0, 1, (54, 72, 4))).astype("f2"))
    Image.fromarray(np.roll(truth, 2, axis=1)).save("rough.png")
    Image.fromarray(strokes_on(truth)).save("strokes.png")
    Image.fromarray(deep(street(42)[0])).save("deep.png")
    mosaic, truth = street_mosaic(2, 3)
    Image.fromarray(mosaic).save("mosaic.png")
    Image.fromarray(strokes_on(truth)).save("mosaic-strokes.png")
    write_map("map.tif", street(43)[0])
    # No later release can write this format, so each takes it over from the one before.
    shutil.copy(FOLDERS["0.6.0"] / "format-3.npz", "format-3.npz")
    maps.write_map("fields.tif", fields(9)[0], names=BAND_NAMES)
    maps.write_map("parcels.tif", np.kron([[1, 2], [3, 0]], np.ones((30, 40))).astype(np.uint8))
    write_imagej("stack.tif", balls(9)[0])


def deep(photo):
    """Twelve bits of grey, stored in sixteen."""
    return (photo.sum(axis=2) * 5).astype(np.uint16)


def write_map(path, photo):
    photo[:10, :20] = 0
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(0.5, 0, 4e5, 0, -0.5, 5.6e6)}
    size = {"count": 3, "height": photo.shape[0], "width": photo.shape[1]}
    with rasterio.open(path, "w", "GTiff", dtype="uint8", nodata=0, **size, **place) as file:
        file.write(np.moveaxis(photo, 2, 0))


def write_data(data, scores):
    write_scores(data / "train", scores, range(8), lead=2, noise=2)
    write_streets(data / "test", range(8, 10))


def learn():
    """The models and the tuned config, with the reports on them."""
    with tempfile.TemporaryDirectory() as scratch:
        data, scores = Path(scratch, "data"), Path(scratch, "scores")
        write_data(data, scores)
        command("train", "--root", data, "--quick", "--features", "both", "-o", "model.npz")
        command("train", "--root", data, "--quick", "-o", "quick.npz")
        learn_from_strokes_and_16_bits(data, Path(scratch))
        learn_bands_and_volumes(Path(scratch))
        learn_in_older_formats(data, Path(scratch))
        dataset = ahnseg.open_dataset("folder", data)
        evaluation = ahnseg.evaluate(dataset, "model.npz")
        tuning = ahnseg.tune(dataset, scores, "tuned.toml", kind="logits")
    Path("evaluation.json").write_text(json.dumps(evaluation.report()))
    Path("tuning.json").write_text(json.dumps(tuning.report()))


def learn_from_strokes_and_16_bits(data, scratch):
    strokes = scratch / "strokes"
    strokes.mkdir()
    for seed in range(4):
        photo, truth = street(seed)
        Image.fromarray(strokes_on(truth)).save(strokes / f"s{seed}.png")
        write_pair(scratch / "deep/train", seed, deep(photo), truth)
    command("train", "--root", data, "--scribbles", strokes, "--quick", "-o", "strokes.npz")
    command("train", "--root", scratch / "deep", "--quick", "-o", "deep.npz")


def learn_bands_and_volumes(scratch):
    for seed in range(4):
        values, labels = fields(seed)
        maps.write_map(scratch / f"land/images/{seed}.tif", values, names=BAND_NAMES)
        maps.write_map(scratch / f"land/masks/{seed}.tif", labels)
    command("train", "--root", scratch / "land", "--quick", "-o", "bands.npz")
    volumes = write_volumes(scratch / "volumes", range(3))
    command("train", "--root", volumes, "--quick", "-o", "volumes.npz")
    command("train", "--root", volumes, "--quick", "--features", "textons", "-o", "filters.npz")


def learn_in_older_formats(data, scratch):
    """With the source that wrote them, from the repository's history."""
    sets = {
        "photos": [data],
        "strokes": [data, "--scribbles", scratch / "strokes"],
        "bands": [scratch / "land"],
    }
    for commit, models in WRITERS.items():
        git = ["git", "-C", Path(__file__).parents[2], "archive", commit]
        with tarfile.open(fileobj=io.BytesIO(subprocess.check_output(git))) as archive:
            archive.extractall(scratch / commit, filter="data")
        for name, kind in models.items():
            flags = "--root", *sets[kind], "--quick", "-o", f"{name}.npz"
            command("train", *flags, PYTHONPATH=scratch / commit)
    # Release 0.13.0 could not open this one, so its own writer gives the result.
    flags = "fields.tif", "--model", "first-bands.npz", "-o", "first-bands"
    command("segment", *flags, PYTHONPATH=scratch / "e41372d")


def store_later_networks():
    """Format 2 has three axes. Format 3 has label costs and a forbidden label."""
    unary = np.random.default_rng(0).uniform(0, 3, (4, 5, 6, 3))
    flat = unary[0].copy()
    flat[0, 0, 1] = np.inf
    costs = np.abs(np.subtract.outer(range(3), range(3)))
    networks = {
        "network-2": ahnseg.grid_network(unary, axis_weights=0.5),
        "network-3": ahnseg.grid_network(flat, axis_weights=0.5, label_costs=costs),
    }
    for name, network in networks.items():
        ahnseg.save_network(network, f"{name}.npz")
        command("solve", f"{name}.npz")
    return {name: ahnseg.solve(network).energy for name, network in networks.items()}


def paint_stack():
    """Slice 9 is accepted, and slice 0 has strokes only."""
    truth, shown = balls(9)[1], {}
    with painting("stack.tif", "painted-stack") as page:
        for page.slice in (0, 9):
            for label in (0, 1):
                y, x = np.argwhere(strokes_on(np.sign(truth[page.slice])) == label)[0].tolist()
                page.paint(0, label, [[x, y], [x + 1, y + 2]])
        page.accept(0)
        for page.slice in (0, 9):
            shown[page.slice] = page.ask("photos/0")
    return shown


def paint():
    """One photo is accepted. The other has two strokes, and a third that was undone."""
    with painting("photos", "painted") as page:
        for photo in (0, 1):
            for label, y in ((0, 3), (1, 50)):
                page.paint(photo, label, [[4, y], [68, y]])
        page.paint(1, 1, [[30, 20], [34, 24]])
        page.act(1, "undo")
        page.accept(0)
        shown = {"photos": [page.ask(f"photos/{photo}") for photo in (0, 1)]}
        shown["classes"] = page.ask("project")["classes"]
        np.savez_compressed("overlays.npz", *(page.overlay(photo) for photo in (0, 1)))
    return shown


def record():
    write_inputs()
    learn()
    command("segment", "photos", "--model", "model.npz", "-o", "batch")
    command(*EXPORTING, "-o", "exports")
    for words in (TABULATING, AXIS_LAYOUT, MEASURING):
        command(*words)
    results = {name: call() for name, call in CALLS.items()}
    ahnseg.save_network(results["full"].network, "network.npz")
    command("solve", "network.npz")
    command("compare", "network.npz", "--max-iterations", "5", "-o", "comparison")
    np.savez_compressed("labels.npz", **{name: each.labels for name, each in results.items()})
    models = [path.name for path in sorted(Path().glob("*.npz")) if "checksum" in np.load(path)]
    models.remove("first-bands.npz")
    expected = {
        "fingerprint": ahnseg.load_model("model.npz").fingerprint,
        "energies": {name: each.solution.energy for name, each in results.items()},
        "methods": ahnseg.METHODS,
        "fingerprints": {name: ahnseg.load_model(name).fingerprint for name in models},
        "networks": store_later_networks(),
        "painted": paint(),
        "painted stack": paint_stack(),
        "processor": processor(),
    }
    Path("expected.json").write_text(json.dumps(expected))
    for path in [*Path().rglob("*.json"), *Path().rglob("summary.csv")]:
        path.write_bytes(path.read_bytes().replace(bytes(Path.cwd()), b"/moved"))
    for path in Path().glob("*.solution.npz"):
        moved = {"input_path": f"/moved/{path.name.replace('.solution', '')}"}
        np.savez_compressed(path, **dict(np.load(path)) | moved)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with chdir(sys.argv[1]):
        record()
