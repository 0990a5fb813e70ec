"""Time and memory of `ahnseg measure`, and the calibration of the exported probabilities.

Usage: python scripts/benchmark_measuring.py size [--megapixels N]
       python scripts/benchmark_measuring.py calibration SET... [--seeds N...]

Each SET has train/ and test/ folders.
"""

import argparse
import csv
import logging
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import rasterio
from racing import keep_to_core, race, side_by_side
from skimage.draw import disk

import ahnseg
from ahnseg.imaging.classes import VOID

# One disc lies in each square of this side, which makes 400 of them in a megapixel.
CELL, BINS = 50, 15
EVERYTHING = "--objects=objects.csv", "--object-image=numbers.tif", "--plot=plot.png"
RUNS = {
    "the table of classes": ("discs.tif",),
    "objects, their numbers and a plot": ("discs.tif", *EVERYTHING),
    "the same, with three bands' means": ("discs.tif", *EVERYTHING, "--images={}/image.tif"),
    "the same, with --split": ("discs.tif", *EVERYTHING, "--split"),
    "the same, from 32-bit instances": ("instances.tif", *EVERYTHING, "--instances"),
}


def write_discs(folder: Path, megapixels: float) -> int:
    """Maps in degrees, where the pixels' areas differ. Returns the number of discs."""
    cells, random = int(np.ceil(1000 * megapixels**0.5 / CELL)), np.random.default_rng(0)
    numbers = np.zeros((cells * CELL, cells * CELL), np.uint32)
    for number, cell in enumerate(np.ndindex(cells, cells), 1):
        centre = CELL * (np.array(cell) + 0.5) + random.uniform(-5, 5, 2)
        numbers[disk(tuple(centre), random.uniform(5, 18))] = number
    discs = (numbers > 0).view(np.uint8)
    images: dict[str, list[np.ndarray]] = {
        "discs": [discs],
        "instances": [numbers],
        "image": [discs * 200] * 3,
    }
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(1e-4, 0, 10, 0, -1e-4, 60)}
    folder.mkdir()
    for name, bands in images.items():
        size = {"height": len(discs), "width": len(discs), "count": len(bands)}
        stored = {"dtype": bands[0].dtype, "tiled": True, "compress": "deflate"}
        with rasterio.open(folder / f"{name}.tif", "w", **size, **stored, **place) as file:
            for number, band in enumerate(bands, 1):
                file.write(band, number)
    return cells**2


def size(megapixels: float, scratch: Path) -> None:
    """The large image runs beside ten of a tenth its size, on one core."""
    large, small = scratch / "large", scratch / "small"
    # In another process, or the commands would inherit this one's peak of memory.
    with ProcessPoolExecutor(1) as pool:
        discs, _ = pool.map(write_discs, (large, small), (megapixels, megapixels / 10))
    for title, (name, *flags) in RUNS.items():
        command = [sys.executable, "-m", "ahnseg", "measure", "-o", "table.csv"]
        of_large, of_small = (
            [*command, folder / name, *(flag.format(folder) for flag in flags)]
            for folder in (large, small)
        )
        ten_times = ["sh", "-ec", 'for n in $(seq 10); do "$@"; done', "sh", *of_small]
        one, ten = side_by_side([of_large, ten_times], scratch)
        with (scratch / "0/table.csv").open() as table:
            found = list(csv.DictReader(table))[1]["objects"]
        print(
            f"{title:36} {found} of {discs} discs, {one.cpu_seconds:5.1f} CPU-s, "
            f"{one.megabytes:5.0f} MB, {10 * one.cpu_seconds / ten.cpu_seconds:.1f} times a tenth",
            flush=True,
        )


def calibration_error(root: Path, seed: int, scratch: Path) -> tuple[float, float, float]:
    """The expected calibration error, the confidence less the accuracy, and the worst sum."""
    import tifffile

    dataset, model = ahnseg.open_dataset("folder", root), scratch / "model.npz"
    ahnseg.train(dataset, model, seed=seed)
    samples = dataset.split("test")
    photos = [sample.image.path for sample in samples]
    race([sys.executable], scratch, "segment", *photos, "--model", model, "--export=probabilities")
    excess, pixels, worst_sum = np.zeros(BINS), 0, 0.0
    for sample in samples:
        bands = tifffile.imread(scratch / f"0/{sample.image.path.stem}.probabilities.tif")
        worst_sum = max(worst_sum, np.abs(bands.sum(axis=0, dtype=np.float64) - 1).max())
        truth = sample.load(dataset.classes)[1]
        known = bands[:, truth != VOID]
        confidence, is_right = known.max(axis=0), known.argmax(axis=0) == truth[truth != VOID]
        bins = np.minimum((BINS * confidence).astype(int), BINS - 1)
        excess += np.bincount(bins, confidence - is_right, BINS)
        pixels += len(bins)
    return 100 * np.abs(excess).sum() / pixels, 100 * excess.sum() / pixels, worst_sum


def calibration(sets: list[Path], seeds: list[int], scratch: Path) -> None:
    for root in sets:
        own = Path(tempfile.mkdtemp(dir=scratch))  # two sets may have photos of one name
        errors, excesses, sums = np.transpose(
            [calibration_error(root.resolve(), seed, own) for seed in seeds]
        )
        print(
            f"{root.name:12} calibration error {errors.mean():.1f} points {np.round(errors, 1)}, "
            f"overconfident by {excesses.mean():+.1f}, sums within {sums.max():.0e} of 1",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=("size", "calibration"))
    parser.add_argument("sets", nargs="*", type=Path)
    parser.add_argument("--megapixels", type=float, default=250)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    given = parser.parse_args()
    logging.getLogger("ahnseg").setLevel(logging.ERROR)
    keep_to_core(0)
    with tempfile.TemporaryDirectory() as scratch:
        if given.run == "size":
            size(given.megapixels, Path(scratch))
        else:
            calibration(given.sets, given.seeds, Path(scratch))


if __name__ == "__main__":
    main()
