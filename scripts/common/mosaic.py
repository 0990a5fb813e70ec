"""Large images, pasted together from a data set's test images."""

from itertools import cycle, islice

import numpy as np

from ahnseg.datasets.dataset import Dataset

# Of one image, cut from the mosaic's top and left, so that no window lines up with an image.
_CUT = 0.37


def usual_test_images(dataset: Dataset) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The photos of the commonest shape, and their masks."""
    loaded = [sample.load(dataset.classes) for sample in dataset.split("test")]
    shapes = [photo.shape for photo, _ in loaded]
    usual = max(shapes, key=shapes.count)
    kept = [(photo, mask) for photo, mask in loaded if photo.shape == usual]
    return [photo for photo, _ in kept], [mask for _, mask in kept]


def mosaic(tiles: list[np.ndarray], rows: int, columns: int) -> np.ndarray:
    supply, (height, width) = cycle(tiles), tiles[0].shape[:2]
    whole = np.vstack([np.hstack(list(islice(supply, columns))) for _ in range(rows)])
    return whole[round(_CUT * height) :, round(_CUT * width) :]


def mosaic_of_shape(tiles: list[np.ndarray], height: int, width: int) -> np.ndarray:
    rows, columns = height // tiles[0].shape[0] + 2, width // tiles[0].shape[1] + 2
    return mosaic(tiles, rows, columns)[:height, :width]
