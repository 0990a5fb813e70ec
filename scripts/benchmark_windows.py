"""Accuracy, time and memory on mosaics of a data set's test images, with `--scale native`.

`accuracy` compares a mosaic with its images one by one. `cost` runs mosaics of the given sizes; it
needs Linux, the `peers` extra and an idle machine. MODEL was trained on SET.
"""

import argparse
import tempfile
from itertools import cycle, islice
from math import ceil
from pathlib import Path

import numpy as np
import tifffile
from benchmark_commands import run
from scipy import ndimage

import ahnseg
from ahnseg.datasets.dataset import Dataset
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.grid import Window
from ahnseg.imaging.classes import VOID

# Of one image, cut from the mosaic's top and left, so that no window lines up with an image.
CUT = 0.37
# Within so many pixels of a pasted edge, the filters see two unrelated images.
NEAR = 32


def test_images(dataset: Dataset) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The photos of the commonest shape, and their masks."""
    loaded = [sample.load_all(dataset.classes) for sample in dataset.split("test")]
    shapes = [photo.shape for photo, _ in loaded]
    usual = max(shapes, key=shapes.count)
    kept = [(photo, masks[0]) for photo, masks in loaded if photo.shape == usual]
    return [photo for photo, _ in kept], [mask for _, mask in kept]


def mosaic(tiles: list[np.ndarray], rows: int, columns: int) -> np.ndarray:
    supply, (height, width) = cycle(tiles), tiles[0].shape[:2]
    whole = np.vstack([np.hstack(list(islice(supply, columns))) for _ in range(rows)])
    return whole[round(CUT * height) :, round(CUT * width) :]


def seam_ratio(labels: np.ndarray, windows: list[Window]) -> float:
    """How often labels change across the windows' left and right sides, over the usual rate."""
    changes = (labels[:, 1:] != labels[:, :-1]).mean(axis=0)
    sides = {x for window in windows for x in (window.spans[1].start, window.spans[1].stop)}
    inner = sorted(sides - {0, labels.shape[1]})
    return float(changes[np.array(inner) - 1].mean() / changes.mean())


def accuracy(dataset: Dataset, model: Path) -> None:
    photos, masks = test_images(dataset)
    rows = int(len(photos) ** 0.5)
    columns = len(photos) // rows
    truth = mosaic(masks, rows, columns)
    alone = [ahnseg.segment(photo, model).labels for photo in photos[: rows * columns]]
    result = ahnseg.segment(mosaic(photos, rows, columns), model, scale="native")
    windows = result.scaling.windows
    print(f"{dataset.root.name}: {rows * columns} images, {len(windows)} windows")
    tile = mosaic([np.full(masks[0].shape, n) for n in range(rows * columns)], rows, columns)
    is_near = ndimage.maximum_filter(tile, 2 * NEAR) != ndimage.minimum_filter(tile, 2 * NEAR)
    for name, labels in (("one by one", mosaic(alone, rows, columns)), ("mosaic", result.labels)):
        score, inner = (
            100 * Accuracy(confusion_matrix(each, labels, len(dataset.classes))).mean_iou
            for each in (truth, np.where(is_near, VOID, truth))
        )
        print(
            f"  {name}: mean IoU {score:.2f}, and {inner:.2f} away from the images' edges; "
            f"seams {seam_ratio(labels, windows):.2f}"
        )


def write_mosaic(photos: list[np.ndarray], megapixels: float, path: Path) -> None:
    side, (height, width) = round((megapixels * 1e6) ** 0.5), photos[0].shape[:2]
    whole = mosaic(photos, ceil(side / height) + 1, ceil(side / width) + 1)
    tifffile.imwrite(path, whole[:side, :side], tile=(512, 512))


def cost(dataset: Dataset, model: Path, sizes: list[float], jobs: list[int]) -> None:
    photos, _ = test_images(dataset)
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "mosaic.tif")
        command = "segment", path, "--model", model, "--scale=native", "-o", scratch, "--force"
        write_mosaic(photos, 0.01, path)
        run(*command)  # which compiles
        print("start-up:", run(*command))
        for megapixels in sizes:
            write_mosaic(photos, megapixels, path)
            for count in jobs:
                print(f"{megapixels:g} megapixels, --jobs {count}:", run(*command, "-j", count))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=("accuracy", "cost"))
    parser.add_argument("set", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--megapixels", type=float, nargs="+", default=[2.5, 25, 250])
    parser.add_argument("--jobs", type=int, nargs="+", default=[1])
    given = parser.parse_args()
    dataset = ahnseg.open_dataset("folder", given.set)
    if given.measure == "accuracy":
        accuracy(dataset, given.model)
    else:
        cost(dataset, given.model, given.megapixels, given.jobs)


if __name__ == "__main__":
    main()
