"""A mosaic of test images that states its pixel size, and copies with other pixel sizes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import tifffile

import ahnseg
from ahnseg.image.calibration import pixel_size
from ahnseg.image.resample import resize_bytes, resize_nearest, scaled_shape
from common.bench import Bench
from common.mosaic import mosaic, usual_test_images
from common.scoring import mean_iou
from common.table import Table

_COPIES = {"As it is": 1, "Pixels twice as wide": 2, "Pixels half as wide": 0.5}


def run(bench: Bench) -> Iterator[Table]:
    dataset = ahnseg.open_dataset("folder", bench.matching("sandstone")[0])
    photos, masks = usual_test_images(dataset)
    whole, truth = (mosaic(tiles, 2, 3) for tiles in (photos, masks))
    size = pixel_size(dataset.samples[0].stored().grid)
    assert size
    table = Table("Mean IoU")
    for seed in bench.seeds:
        model = ahnseg.load_model(bench.model(dataset, seed))
        for title, ratio in _COPIES.items():
            copy = resize_bytes(whole, scaled_shape(whole.shape, 1 / ratio))
            path = _saved(bench.scratch / "copy.tif", copy, size * ratio)
            found = {
                "No flag": ahnseg.segment(path, model),
                "Resampled first": ahnseg.segment(
                    resize_bytes(copy, whole.shape), model, scale="native"
                ),
                "--scale native": ahnseg.segment(path, model, scale="native"),
                "--scale fit": ahnseg.segment(path, model, scale="fit"),
            }
            for column, result in found.items():
                labels = resize_nearest(result.labels, truth.shape)
                table.add(title, column, mean_iou(dataset, [(truth, labels)]))
            unlike = found["No flag"].labels != found["--scale native"].labels
            table.add(title, "Pixels unlike native's, in %", 100 * unlike.mean())
    yield table


def _saved(path: Path, photo: np.ndarray, metres: float) -> Path:
    dots = 0.01 / metres
    tifffile.imwrite(path, photo, resolution=(dots, dots), resolutionunit="CENTIMETER")
    return path
