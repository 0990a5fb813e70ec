from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scenes import NAMES, street
from scipy import ndimage

from ahnseg import AhnsegError, Config, refine
from ahnseg.runtime import limits

PHOTO, TRUTH = street(3)
NOISE = np.random.default_rng(0).normal(0, 1.2, (*TRUTH.shape, 4))
LOGITS = (3 * np.eye(4)[TRUTH] + NOISE).astype(np.float32)
PROBABILITIES = np.exp(LOGITS) / np.exp(LOGITS).sum(axis=2, keepdims=True)


def test_refining_mends_noise_and_keeps_thin_things():
    labels = refine(PHOTO, PROBABILITIES).labels
    assert (LOGITS.argmax(axis=2) == TRUTH).mean() < 0.93 < 0.99 < (labels == TRUTH).mean()
    assert (labels[TRUTH == 3] == 3).mean() > 0.9


@pytest.mark.parametrize(
    ("scores", "kind"),
    [
        (LOGITS, "logits"),
        (-LOGITS.astype(np.float64), "costs"),
        (np.log(PROBABILITIES), None),
        (-np.log(PROBABILITIES), None),
        (PROBABILITIES.transpose(2, 0, 1), None),
        (PROBABILITIES.transpose(2, 0, 1)[None].astype(">f4"), None),
        (PROBABILITIES[None].astype(np.float16), None),
        (-np.log(PROBABILITIES).reshape(-1, 4).T, None),
        (PROBABILITIES.reshape(1, -1, 4), None),
        (PROBABILITIES.astype(np.longdouble), "probabilities"),
    ],
)
def test_every_spelling_gives_the_same_labels(scores, kind):
    assert np.array_equal(
        refine(PHOTO, scores, kind=kind).labels, refine(PHOTO, PROBABILITIES).labels
    )


def test_exact_zeros_and_infinities():
    certain = np.eye(4)[TRUTH]
    assert np.array_equal(refine(PHOTO, certain).labels, TRUTH)
    assert np.array_equal(refine(PHOTO, np.where(certain, 0, -np.inf), kind="logits").labels, TRUTH)


@pytest.mark.parametrize("shape", [(54, 72), (54, 72, 1), (1, 54, 72), (1, 1, 54, 72)])
def test_one_channel_is_a_sigmoid(shape):
    road = np.where(TRUTH == 1, 0.95, 0.05).reshape(shape)
    assert np.array_equal(refine(PHOTO, road).labels, TRUTH == 1)
    assert np.array_equal(refine(PHOTO, 8 * road - 4, kind="logits").labels, TRUTH == 1)


def test_low_resolution_scores_snap_to_the_photo():
    small = ndimage.zoom(
        ndimage.gaussian_filter(np.eye(4)[TRUTH], (3, 3, 0)), (1 / 6, 1 / 6, 1), order=1
    )
    rough = refine(PHOTO, small, config=Config(structure="unaries")).labels
    assert (refine(PHOTO, small).labels == TRUTH).mean() > (rough == TRUTH).mean()


@pytest.mark.parametrize(
    ("photo", "scores", "message"),
    [
        (PHOTO, LOGITS, "kind='logits'"),
        (PHOTO[:4, :4], np.full((4, 4, 4), 0.25), "either way.*layout="),
        (PHOTO, PROBABILITIES.transpose(1, 0, 2), "proportions"),
        (PHOTO, np.stack([PROBABILITIES] * 2), "one image's scores"),
        (PHOTO, PROBABILITIES * np.nan, "NaN"),
        (PHOTO, TRUTH, "label map.*refine_labels"),
        (PHOTO, TRUTH.astype(np.float32), "label map.*refine_labels"),
        (PHOTO, PROBABILITIES[::2, ::2].reshape(-1, 4).T, "flattened"),
    ],
)
def test_doubtful_scores_name_the_fix(photo, scores, message):
    with pytest.raises(AhnsegError, match=message):
        refine(photo, scores)


def test_an_archive_of_several_arrays_needs_a_key(tmp_path):
    np.savez(tmp_path / "s.npz", main=PROBABILITIES, aux=LOGITS)
    with pytest.raises(AhnsegError, match=r"s\.npz: .*main, aux.*`key`"):
        refine(PHOTO, tmp_path / "s.npz")
    assert (refine(PHOTO, tmp_path / "s.npz", key="main").labels == TRUTH).mean() > 0.99


def test_a_network_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 1e6)
    with pytest.raises(AhnsegError, match=r"GB of memory.*scale the image down"):
        refine(PHOTO, PROBABILITIES)


@pytest.mark.parametrize(("align", "first_of_class_1"), [("corners", 18), (None, 27)])
def test_alignment_says_where_the_cells_lie(align, first_of_class_1):
    logits = np.array([[[0, -1], [0, 3]]] * 2, np.float32)
    unaries = Config(structure="unaries")
    labels = refine(PHOTO, logits, kind="logits", layout="hwc", align=align, config=unaries).labels
    assert labels[0].argmax() == first_of_class_1


def test_a_square_grid_is_not_read_sideways_for_a_photo_that_it_would_then_fit():
    photo, truth = street(3, 66, 42)
    blurred = ndimage.gaussian_filter(6 * np.eye(21)[truth], (2, 2, 0))
    logits = ndimage.zoom(blurred, (33 / 66, 33 / 42, 1), order=1) + np.arange(21) % 2 / 2
    with pytest.raises(AhnsegError, match=r"layout=.*padding, crop"):
        refine(photo, logits, kind="logits")
    with pytest.raises(AhnsegError, match="either way"):
        refine(photo, logits, kind="logits", align="corners")
    result = refine(photo, logits, kind="logits", align="corners", layout="hwc")
    assert len(result.class_names) == 21
    assert (result.labels == truth).mean() > 0.9


def test_scores_that_are_only_a_mask_get_a_warning(caplog):
    refine(PHOTO, TRUTH == 1)
    assert "refine_labels" in caplog.text


def test_large_scores_are_converted_in_blocks_without_seams(monkeypatch):
    whole = refine(PHOTO, LOGITS[::3, ::3], kind="logits").network.unary
    monkeypatch.setattr("ahnseg.io.lazy._VALUES_IN_A_ROW_BLOCK", 500)
    assert np.allclose(
        refine(PHOTO, LOGITS[::3, ::3], kind="logits").network.unary, whole, atol=1e-3
    )


def test_classes_name_and_colour_the_channels(run):
    Image.fromarray(PHOTO).save("a.png")
    np.save("a.npy", PROBABILITIES)
    rows = "name,index,color,ignore\nroad,8,#010203,\nsky,7,,\nvoid,0,,yes\nhouse,11,,\n"
    Path("c.csv").write_text(rows + "pole,17,,")
    assert "sky" in run("segment", "a.png", "--unaries", "a.npy", "--classes", "c.csv").stdout
    assert Image.open("a.labels.png").getpalette()[3:6] == [1, 2, 3]
    assert refine(PHOTO, "a.npy", classes="c.csv").class_names == NAMES
    with pytest.raises(AhnsegError, match=r"a\.npy: has 4 classes, but `classes` lists 2"):
        refine(PHOTO, "a.npy", classes=["a", "b"])


@pytest.mark.parametrize("temperature", [0.1, 1, 4])
def test_default_weights_suit_soft_and_confident_scores_and_set_ones_stay(temperature):
    labels = refine(PHOTO, temperature * LOGITS, kind="logits").labels
    assert (labels == TRUTH).mean() > 0.99
    assert (labels[TRUTH == 3] == 3).mean() > 0.9
    config = Config(weights={"colour_cell": 0.2})
    result = refine(PHOTO, temperature * LOGITS, kind="logits", config=config)
    assert result.report()["settings"]["weights"]["colour_cell"] == 0.2
