"""Write OUTPUT/stanford-large: 468 of Stanford Background's scenes at 480×360, to time training.

Usage: python scripts/make_datasets.py STANFORD OUTPUT
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from PIL import Image

import ahnseg

COUNT, SIZE = 468, (480, 360)


def write_enlarged(source: Path, root: Path) -> None:
    """A seeded draw of the training images."""
    train = ahnseg.open_dataset("folder", source).split("train")
    for number in np.random.default_rng(0).permutation(len(train))[:COUNT]:
        sample = train[number]
        photo = Image.open(sample.image.path).resize(SIZE)
        mask = Image.open(sample.mask.path).resize(SIZE, Image.Resampling.NEAREST)
        for kind, image in (("images", photo), ("masks", mask)):
            path = root / "train" / kind / f"{sample.image.path.stem}.png"
            path.parent.mkdir(parents=True, exist_ok=True)
            image.save(path, compress_level=1)
    shutil.copy(source / "classes.csv", root)


if __name__ == "__main__":
    stanford, output = map(Path, sys.argv[1:])
    write_enlarged(stanford, output / "stanford-large")
