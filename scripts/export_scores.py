"""Write a small net's scores for the test images, as fixed input for benchmark_refining.py.

The net is the EfficientNet-Lite2 classifier in a model from release 0.2.0 (the `lite2` extra).
"""

import argparse
from pathlib import Path

import numpy as np

import ahnseg
from ahnseg.files.photos import read_photo
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_photo, working_shape
from ahnseg.legacy.lite2.source import Lite2Source


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--root", help="a data set folder; by default MSRC")
    given = parser.parse_args()
    model = ahnseg.load_model(given.model)
    source = model.sources.get("pretrained")
    if not isinstance(source, Lite2Source):
        parser.error(f"{given.model} has no EfficientNet-Lite2 classifier")
    for sample in ahnseg.open_dataset("folder" if given.root else "msrc", given.root).split("test"):
        photo = read_photo(sample.image)
        picture = Picture(resize_photo(photo, working_shape(photo.shape, model.long_side)))
        scores = source.grid_scores(source.describe(picture, mirror=True, network=None))
        path = given.output / f"{sample.name}.npy"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, scores.astype(np.float16))


if __name__ == "__main__":
    main()
