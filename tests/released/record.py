"""Store what a release writes, and what it computes from it, using made-up data only.

Usage, with that release installed: python tests/released/record.py tests/released/VERSION
"""

import json
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import rasterio
from PIL import Image

import ahnseg

sys.path.insert(0, str(Path(__file__).parent.parent))

from released.calls import CALLS, EXPORTING
from released.interface import flags, signatures
from released.page import painting
from released.releases import processor
from scenes import street, street_mosaic, strokes_on, write_pair, write_scores, write_streets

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


def command(*arguments):
    subprocess.run([sys.executable, "-m", "ahnseg", *arguments], check=True)


def write_inputs():
    Path("config.toml").write_text(CONFIG)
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
    shutil.copy(sorted(Path(__file__).parent.glob("*/format-3.npz"))[0], "format-3.npz")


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
    results = {name: call() for name, call in CALLS.items()}
    ahnseg.save_network(results["full"].network, "network.npz")
    command("solve", "network.npz")
    command("compare", "network.npz", "--max-iterations", "5", "-o", "comparison")
    np.savez_compressed("labels.npz", **{name: each.labels for name, each in results.items()})
    expected = {
        "fingerprint": ahnseg.load_model("model.npz").fingerprint,
        "energies": {name: each.solution.energy for name, each in results.items()},
        "names": ahnseg.__all__,
        "methods": ahnseg.METHODS,
        "signatures": signatures(),
        "flags": flags(),
        "painted": paint(),
        "processor": processor(),
    }
    Path("expected.json").write_text(json.dumps(expected))
    for path in [*Path().rglob("*.json"), *Path().rglob("summary.csv")]:
        path.write_bytes(path.read_bytes().replace(bytes(Path.cwd()), b"/moved"))
    solution = dict(np.load("network.solution.npz"))
    np.savez_compressed("network.solution.npz", **solution | {"input_path": "/moved/network.npz"})


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with chdir(sys.argv[1]):
        record()
