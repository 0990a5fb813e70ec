"""Write coarse scores for the test images, as input for benchmark_refining.py.

They stand in for a small net's: a model's pretrained unaries, averaged onto a grid as coarse as
DeepLab's. The first and last cells lie on the first and last pixels.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy import ndimage

import ahnseg

STRIDE = 16


def coarse_scores(log_probabilities: np.ndarray) -> np.ndarray:
    """From (height, width, classes) to about one cell in every STRIDE pixels."""
    averaged = ndimage.uniform_filter(np.exp(log_probabilities), (STRIDE + 1, STRIDE + 1, 1))
    rows, columns = (
        np.rint(np.linspace(0, side - 1, round(side / STRIDE) + 1)).astype(int)
        for side in averaged.shape[:2]
    )
    return np.log(np.maximum(averaged[np.ix_(rows, columns)], 1e-8))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("--root", help="a data set folder; by default MSRC")
    parser.add_argument("--model", help="one trained on it; by default the bundled model")
    given = parser.parse_args()
    model = ahnseg.load_model(given.model)
    config = ahnseg.Config(structure="unaries", features="pretrained")
    for sample in ahnseg.open_dataset("folder" if given.root else "msrc", given.root).split("test"):
        result = ahnseg.segment(sample.image.path, model, config)
        path = given.output / f"{sample.name}.npy"
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, coarse_scores(result.whole.prepared.evidence.pixel_scores).astype(np.float16))


if __name__ == "__main__":
    main()
