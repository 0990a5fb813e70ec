"""What a georeference, or a fourth band, changes in how an image is learned."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from scenes import street, strokes_on

import ahnseg
from ahnseg.training.fit import TrainingOptions, plan_training
from ahnseg.training.train import labelled_images

ON_MAP = {"crs": "EPSG:32617", "transform": rasterio.Affine(0.5, 0, 5e5, 0, -0.5, 4e6)}


def planned(root, count, dtype, painted, on_map, bands=3):
    """Return the preprocessing's type, and the recipe, for so many streets."""
    for folder in ("images", "labels"):
        (root / folder).mkdir(parents=True)
    for seed in range(count):
        photo, truth = street(seed, 108, 144)
        values = np.dstack([photo, photo[..., 1] // 2])[..., :bands].astype(dtype)
        values *= 1 if dtype == "uint8" else 13
        path = root / f"images/{seed}.tif"
        if on_map:
            size = {"height": 108, "width": 144, "count": bands, "dtype": dtype}
            with rasterio.open(path, "w", photometric="RGB", **size, **ON_MAP) as file:
                file.write(np.moveaxis(values, 2, 0))
        else:
            tifffile.imwrite(path, values, photometric="rgb")
        Image.fromarray(strokes_on(truth) if painted else truth).save(root / f"labels/{seed}.png")
    labels = {"scribbles" if painted else "masks": root / "labels"}
    dataset = ahnseg.open_dataset("folder", images=root / "images", **labels)
    examples, origin = labelled_images(dataset, 0, hold_out=False)
    options = TrainingOptions()
    with plan_training(examples, dataset.classes, origin, options, "pretrained", None) as run:
        return type(origin.preprocessing), run[1].recipe


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize("painted", [False, True])
def test_a_georeference_changes_nothing(tmp_path, dtype, painted):
    plain, on_map = (planned(tmp_path / str(n), 3, dtype, painted, n) for n in (False, True))
    assert plain == on_map


@pytest.mark.parametrize(("count", "is_spectral"), [(1, True), (3, False)])
def test_several_tiles_of_four_bands_are_learned_as_pictures(tmp_path, count, is_spectral):
    assert planned(tmp_path, count, "uint8", True, True, bands=4)[1].is_spectral == is_spectral
