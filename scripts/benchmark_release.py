"""This checkout's CPU time as a share of another release's, and whether the labels are the same.

Usage: python scripts/benchmark_release.py PYTHON [MODEL...]

PYTHON has the other release installed. With no MODEL, each uses its own bundled one. The photos are
from MSRC's validation split, and the windowed image is a mosaic of nine of them.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from racing import Finished, keep_to_core, race

import ahnseg

PHOTOS_FOR_LABELS, CALLS = 20, 7


def compare(
    title: str, pythons: list[str], *arguments: object, calls: int = 1, **environment: str
) -> None:
    """`ahnseg segment ARGUMENTS` with both releases. The times are means over the `calls`."""
    runs: list[list[Finished]] = []
    for _ in range(calls):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            runs.append(race(pythons, folder, "segment", *arguments, "-j1", **environment))
            pairs = [(path, folder / "1" / path.name) for path in folder.glob("0/*.labels.png")]
            same = sum(Image.open(a).tobytes() == Image.open(b).tobytes() for a, b in pairs)
    ours, other = np.mean([[each.cpu_seconds for each in run] for run in runs], axis=0)
    print(
        f"{title}: {ours:.2f} CPU-s against {other:.2f}, {ours / other:.2f} of it; "
        f"{runs[0][0].megabytes:.0f} MB; the same labels on {same} of {len(pairs)}",
        flush=True,
    )


def own_models(pythons: list[str], photos: list[Path]) -> None:
    compare("compiling, if need be", pythons, photos[0])
    compare(f"{len(photos)} photos", pythons, *photos)
    compare(f"{len(photos)} photos, fast", pythons, *photos, "--config=fast")
    compare("one call", pythons, photos[0], calls=CALLS)
    compare("the first call ever", pythons, photos[0], NUMBA_CACHE_DIR="kernels")


def one_model(pythons: list[str], model: str, photos: list[Path], mosaic: Path) -> None:
    flag = f"--model={os.path.abspath(model)}"
    print(model)
    compare("  compiling, if need be", pythons, photos[0], flag)
    compare(f"  {len(photos)} photos", pythons, *photos, flag)
    compare("  in windows", pythons, mosaic, flag, "--scale=native")


def main(other: str, *models: str) -> None:
    keep_to_core(min(os.sched_getaffinity(0)))
    pythons, dataset = [sys.executable, os.path.abspath(other)], ahnseg.open_dataset("msrc")
    photos = [sample.image.path.resolve() for sample in dataset.split("val")]
    if not models:
        own_models(pythons, photos)
    with tempfile.TemporaryDirectory() as folder:
        tiles = [np.asarray(Image.open(path).resize((240, 160))) for path in photos[::6][:9]]
        mosaic = np.vstack([np.hstack(tiles[row : row + 3]) for row in (0, 3, 6)])
        Image.fromarray(mosaic).save(path := Path(folder, "mosaic.png"))
        for model in models:
            one_model(pythons, model, photos[::3][:PHOTOS_FOR_LABELS], path)


if __name__ == "__main__":
    main(*sys.argv[1:])
