"""Scores and masks in forms that are easily taken for something else."""

import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import read_labels, street
from scipy import ndimage

import ahnseg
from ahnseg import AhnsegError
from ahnseg.image.load import read_rgb

PHOTO, LABELS = street(0)
IS_ROAD = ndimage.gaussian_filter(1.0 * (LABELS == 1), 4)


def refined(scores, **options):
    return ahnseg.refine(PHOTO, scores, config="unaries", **options).labels


@pytest.mark.parametrize("axes", [0, 1, 3, (0, 2)])
def test_extra_axes_of_one_are_dropped(axes):
    scores = np.expand_dims(np.stack([1 - IS_ROAD, IS_ROAD]), axes)
    np.testing.assert_array_equal(refined(scores), IS_ROAD > 0.5)


@pytest.mark.parametrize("kind", [None, "logits", "costs"])
def test_a_label_map_of_floats_is_not_scores(kind):
    with pytest.raises(AhnsegError, match="looks like a label map"):
        refined(LABELS.astype(np.float32), kind=kind)


def test_a_stack_of_objects_needs_a_background():
    stack = np.stack([LABELS == 2, LABELS == 3]).astype(np.float32)
    with pytest.raises(AhnsegError, match="add a first channel for the background"):
        refined(stack, kind="probabilities")


@pytest.mark.parametrize("under", [[], [PHOTO], [PHOTO // 8 * 8]])
def test_the_advice_for_a_soft_mask_or_a_cut_out_works(run, tmp_path, under):
    alpha = np.rint(255 * IS_ROAD).astype(np.uint8)
    Image.fromarray(np.dstack([*under, alpha]).squeeze()).save(tmp_path / "soft.png")
    Image.fromarray(PHOTO).save(tmp_path / "a.png")
    assert "pass it as --unaries" in run("segment", "a.png", "--labels=soft.png", status=1).stderr
    run("segment", "a.png", "--unaries=soft.png", "--config=unaries")
    np.testing.assert_array_equal(read_labels(tmp_path / "a.labels.png"), alpha > 127)


@pytest.mark.parametrize("bands", [1, 3])
def test_grey_levels_under_a_varying_alpha_are_not_guessed_at(tmp_path, bands):
    grey = np.rint(255 * IS_ROAD).astype(np.uint8)
    alpha = np.full_like(grey, 255)
    alpha[:4] = 0  # a margin with no data
    Image.fromarray(np.dstack([*[grey] * bands, alpha])).save(tmp_path / "soft.png")
    with pytest.raises(AhnsegError, match=r"soft\.png.*either could be the scores"):
        refined(tmp_path / "soft.png")


def test_bands_of_floats_under_a_varying_alpha_are_not_a_cut_out(tmp_path):
    bands = np.dstack([IS_ROAD / 3, IS_ROAD * 2 / 3, 1 - IS_ROAD, LABELS > 0]).astype(np.float32)
    tifffile.imwrite(tmp_path / "a.tif", bands, photometric="rgb", extrasamples=["unassalpha"])
    with pytest.raises(AhnsegError, match="either could be the scores"):
        refined(tmp_path / "a.tif")


@pytest.mark.parametrize("copies_alpha", [False, True])
def test_a_grey_that_says_nothing_more_leaves_the_alpha_as_the_scores(tmp_path, copies_alpha):
    alpha = np.rint(255 * IS_ROAD).astype(np.uint8)
    grey = alpha if copies_alpha else np.where(alpha, 255, 0).astype(np.uint8)
    Image.fromarray(np.dstack([grey, alpha])).save(tmp_path / "soft.png")
    np.testing.assert_array_equal(refined(tmp_path / "soft.png"), alpha > 127)


@pytest.mark.parametrize("others", [(12, 120), (12, 0)])
def test_each_map_of_a_batch_says_for_itself_what_255_is(run, tmp_path, others):
    for folder in ("photos", "maps"):
        (tmp_path / folder).mkdir()
    for name, value in zip("ab", others, strict=True):
        Image.fromarray(PHOTO).save(tmp_path / f"photos/{name}.png")
        mask = np.array([0, value, 255, 0], np.uint8)[LABELS]
        Image.fromarray(mask).save(tmp_path / f"maps/{name}.png")
    run("segment", "photos", "--labels=maps", "--config=unaries")
    assert [255 in read_labels(tmp_path / f"{name}.labels.png") for name in "ab"] == [False, True]
    assert "unlabelled is 255" in (tmp_path / "a.report.json").read_text()


@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
@pytest.mark.parametrize("planes", ["contig", "separate"])
def test_premultiplied_alpha_is_shown_over_white(tmp_path, kind, planes):
    alpha = IS_ROAD[..., None]
    stored = np.rint(np.dstack([PHOTO / 255 * alpha, alpha]) * np.iinfo(kind).max).astype(kind)
    stored = np.moveaxis(stored, 2, 0) if planes == "separate" else stored
    tags = {"photometric": "rgb", "planarconfig": planes, "extrasamples": ["assocalpha"]}
    tifffile.imwrite(tmp_path / "a.tif", stored, **tags)
    expected = PHOTO * alpha + 255 * (1 - alpha)
    np.testing.assert_allclose(read_rgb(tmp_path / "a.tif"), expected, atol=2)


def test_cmyk_with_alpha_is_refused_by_name(tmp_path):
    tags = {"photometric": "separated", "extrasamples": ["unassalpha"]}
    tifffile.imwrite(tmp_path / "a.tif", np.zeros((8, 8, 5), np.uint8), **tags)
    with pytest.raises(AhnsegError, match="CMYK with alpha"):
        read_rgb(tmp_path / "a.tif")
