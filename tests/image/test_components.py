import numpy as np
import pytest
from scenes import fields

from ahnseg.image.load import preprocess
from ahnseg.image.resample import resize_channels
from ahnseg.image.stored import read_bands

VALUES, LABELS = fields(0)


def components(values):
    return preprocess(read_bands(values), keeps_depth=True).values


@pytest.mark.parametrize(
    "changed",
    [
        VALUES + 60_000 - VALUES.max(),
        VALUES * 1e-9,
        VALUES.astype(np.int64) + 10**12,
        VALUES * [1, 9, 1, 1, 70, 1],
    ],
)
def test_units_and_offsets_change_nothing(changed):
    np.testing.assert_allclose(components(changed)[..., :2], components(VALUES)[..., :2], atol=0.01)


@pytest.mark.parametrize(("rows", "value"), [(1, 1e9), (12, -9999), (12, 65535)])
def test_hot_pixels_and_undeclared_fills_leave_the_classes_apart(rows, value):
    values = VALUES.astype(np.float32)
    values[:rows, : 3 if rows == 1 else None] = value
    found, labels = components(values)[rows:], LABELS[rows:]
    means = np.array([found[labels == label].mean(axis=0) for label in range(3)])
    nearest = np.linalg.norm(found[..., None, :] - means, axis=-1).argmin(axis=-1)
    assert (nearest == labels).mean() > 0.97
    assert min(np.linalg.norm(means - np.roll(means, 1, axis=0), axis=1)) > 1


def test_one_telling_band_among_hundreds_of_noise_comes_first():
    values = np.random.default_rng(0).normal(size=(*LABELS.shape, 300))
    values[..., 217] += 4 * (LABELS == 1)
    assert np.corrcoef(components(values)[..., 0].ravel(), (LABELS == 1).ravel())[0, 1] ** 2 > 0.6


@pytest.mark.parametrize("shape", [(1, 1, 5), (1, 9, 5), (7, 1, 512), (9, 9, 6)])
def test_images_that_are_tiny_or_constant_have_finite_components(shape):
    image = preprocess(read_bands(np.full(shape, 7.5)))
    assert np.isfinite(image.rendering.ranks(image.values)).all()
    assert image.guide.shape == (*shape[:2], 3)


@pytest.mark.parametrize("shape", [(17, 23), (90, 130)])
def test_resizing_by_strips_leaves_no_seams(monkeypatch, shape):
    whole = resize_channels(VALUES.astype(np.float32), shape)
    monkeypatch.setattr("ahnseg.image.resample._VALUES_A_STRIP", 4000)
    np.testing.assert_allclose(resize_channels(VALUES.astype(np.float32), shape), whole, atol=0.1)
