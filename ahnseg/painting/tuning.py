"""The constants by which strokes are spread. scripts/tune_spreading.py fits them."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from ahnseg.painting.features import GROUPS

TUNING_FILE = Path(__file__).parent.parent / "bundled/spreading.json"


@dataclass(frozen=True)
class Tuning:
    """Most are logarithms, so that any value is allowed.

    scales: (kernels, GROUPS). How much a difference in each group parts two pixels.
    mixture: (kernels, facts). How much each kernel counts, given the facts of a stroke.
    everywhere, noise, target: (facts). The constant kernel, the tolerance, and the score to reach.
    alignment: how far kernels that tell the strokes' classes apart are preferred.
    older_noise: the tolerance at earlier strokes, beside that at the new one.
    typicality: how much more a first stroke counts if many pixels are like it.
    start: the score of a class that the start is sure of.
    The rest is for the second look, and is explained there.
    """

    scales: np.ndarray
    mixture: np.ndarray
    everywhere: np.ndarray
    noise: np.ndarray
    target: np.ndarray
    alignment: np.ndarray
    older_noise: np.ndarray
    typicality: np.ndarray
    start: np.ndarray
    ridge: np.ndarray
    sharpness: np.ndarray
    gain: np.ndarray
    rarity: np.ndarray
    prior: np.ndarray


@cache
def bundled_tuning() -> Tuning:
    record = json.loads(TUNING_FILE.read_text())
    return Tuning(**{name: np.array(values, np.float32) for name, values in record.items()})


def group_numbers(groups: np.ndarray) -> np.ndarray:
    """Each trait's place in GROUPS. An image's own bands count as lightness does."""
    return np.array([GROUPS.index("lightness" if name == "bands" else name) for name in groups])
