"""SAM's graphs. scripts/check_sam.py compares them with transformers' own."""

import numpy as np
import pytest

from ahnseg.backbones.sam import Prompt
from ahnseg.backbones.weights import load_sam
from ahnseg.image.resample import stretch

ROWS, COLUMNS = np.mgrid[:120, :300]
DISC, BAR = (
    np.hypot(ROWS - 40, COLUMNS - 220) < 28,
    (abs(ROWS - 90) < 15) & (abs(COLUMNS - 80) < 50),
)


@pytest.fixture(scope="module")
def embedding():
    photo = np.random.default_rng(0).normal(90, 5, (120, 300, 3))
    photo[DISC] += 120, 20, 0
    photo[BAR] += 0, 40, 130
    return load_sam(None).embed(photo.astype(np.uint8))


@pytest.mark.parametrize(
    ("prompt", "truth"),
    [
        (Prompt(inside=((40, 220),)), DISC),
        (Prompt(box=((76, 31), (104, 129))), BAR),
        (Prompt(inside=((90, 80),), outside=((40, 220),)), BAR),
    ],
)
def test_points_and_boxes_find_their_thing_in_a_wide_image(embedding, prompt, truth):
    logits, qualities = load_sam(None).find_masks(embedding, prompt)
    mask = stretch(logits[qualities.argmax(), ..., None], truth.shape)[..., 0] > 0
    assert np.sum(mask & truth) / np.sum(mask | truth) > 0.93
    assert 0.9 < qualities.max() <= 1
