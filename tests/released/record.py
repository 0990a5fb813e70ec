"""Store what a release writes, and what it computes from it, using made-up data only.

Usage, with that release installed: python tests/released/record.py tests/released/VERSION
"""

import json
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from PIL import Image

import ahnseg

sys.path.insert(0, str(Path(__file__).parent.parent))

from released.interface import flags, signatures
from scenes import street, write_streets

PRESETS = ("unaries", "pixel-crf", "robust-pn", "two-layer", "full", "fast")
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


def record():
    with tempfile.TemporaryDirectory() as data:
        write_streets(Path(data, "train"), range(8))
        command("train", "--dataset", "folder", "--root", data, "--quick", "-o", "model.npz")
    Path("config.toml").write_text(CONFIG)
    Path("photos").mkdir()
    random = np.random.default_rng(0)
    for name, seed in (("a", 40), ("b", 41)):
        # Noise makes the structures disagree, so that each is pinned on its own.
        noisy = street(seed)[0] + random.normal(0, 30, (54, 72, 3))
        Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(f"photos/{name}.png")
    np.save(
        "scores.npy", (np.eye(4)[street(40)[1]] + random.normal(0, 1, (54, 72, 4))).astype("f2")
    )
    command("segment", "photos", "--model", "model.npz", "-o", "batch")
    model = ahnseg.load_model("model.npz")
    configs = {name: ahnseg.load_config(name) for name in (*PRESETS, "config.toml")}
    results = {name: ahnseg.segment("photos/a.png", model, each) for name, each in configs.items()}
    results["refined"] = ahnseg.refine(
        "photos/a.png", "scores.npy", kind="logits", config=configs["config.toml"]
    )
    ahnseg.save_network(results["full"].network, "network.npz")
    command("solve", "network.npz")
    command("compare", "network.npz", "--max-iterations", "5", "-o", "comparison")
    np.savez_compressed("labels.npz", **{name: each.labels for name, each in results.items()})
    expected = {
        "fingerprint": model.fingerprint,
        "energies": {name: each.solution.energy for name, each in results.items()},
        "names": ahnseg.__all__,
        "methods": ahnseg.METHODS,
        "signatures": signatures(),
        "flags": flags(),
    }
    Path("expected.json").write_text(json.dumps(expected))
    for report in Path("batch").glob("*.json"):
        report.write_text(report.read_text().replace(str(Path.cwd()), "/moved"))


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    with chdir(sys.argv[1]):
        record()
