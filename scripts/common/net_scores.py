"""Data sets whose test images come with a net's coarse scores."""

from pathlib import Path

import numpy as np
from scipy import ndimage

import ahnseg
from ahnseg.analysis.ground_truth import Paired, pair_with_scores
from ahnseg.datasets.dataset import Dataset
from ahnseg.unaries.imported import ScoreHints
from common.bench import Bench

# As DeepLab writes them. The first and last cells lie on the first and last pixels.
HINTS = ScoreHints(kind="logits", layout="hwc", align="corners")
_STRIDE = 16


def voc(bench: Bench) -> Paired:
    dataset = ahnseg.open_dataset("folder", bench.data / "voc")
    return pair_with_scores(dataset, ("all",), dataset.root / "scores", HINTS, None)


def imitated(bench: Bench, dataset: Dataset, model_path: Path | None) -> Paired:
    """A model's unaries stand in for a small net's scores. No path means the bundled model."""
    folder, model = bench.scratch / f"{dataset.root.name}-scores", ahnseg.load_model(model_path)
    config = ahnseg.Config(structure="unaries", features="pretrained")
    for sample in dataset.split("test"):
        fine = ahnseg.segment(sample.image.path, model, config).whole.evidence.pixel_scores
        (path := folder / f"{sample.name}.npy").parent.mkdir(parents=True, exist_ok=True)
        np.save(path, _coarse(fine).astype(np.float16))
    return pair_with_scores(dataset, ("test",), folder, HINTS, None)


def _coarse(log_probabilities: np.ndarray) -> np.ndarray:
    """From (height, width, classes) to about one cell in every _STRIDE pixels."""
    averaged = ndimage.uniform_filter(np.exp(log_probabilities), (_STRIDE + 1, _STRIDE + 1, 1))
    rows, columns = (
        np.rint(np.linspace(0, side - 1, round(side / _STRIDE) + 1)).astype(int)
        for side in averaged.shape[:2]
    )
    return np.log(np.maximum(averaged[np.ix_(rows, columns)], 1e-8))
