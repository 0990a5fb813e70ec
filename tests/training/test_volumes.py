import itertools
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from stacks import (
    SPACING,
    balls,
    few_slices,
    write_imagej,
    write_nifti,
    write_slices,
    write_volumes,
    write_zarr,
)

import ahnseg
from ahnseg.geometry import Grid
from ahnseg.image.bands import pack_band_choice
from ahnseg.image.load import preprocess
from ahnseg.image.stored import read_bands
from ahnseg.training.crops import subvolume_windows
from ahnseg.unaries.pretrained import description_from, on_one_grid
from ahnseg.unaries.volumes import slice_of

QUICK = "--quick", "--features", "textons", "-j", 1, "-o", "m.npz"
SEGMENTER = {"quick": True, "features": "textons"}


def mean_iou(run, *data):
    return json.loads(run("evaluate", *data, "--model", "m.npz", "--json", "-j", 1).stdout)[
        "mean_iou"
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("write", "ending"), [(write_nifti, ".nii.gz"), (write_zarr, ".ome.zarr")])
def test_empty_slices_are_not_learned_as_background(run, write, ending):
    write_volumes(Path("data/train"), [0, 1], write, ending, labelled=[3, 9, 15], empty=0)
    write_volumes(Path("data/test"), [5], write, ending)
    said = run("data", "check", "data").stdout
    assert "44×36×20 voxels of 1×1.25×2 µm" in said
    assert f"17 empty slices of data/train/masks/0{ending} are taken as unlabelled" in said
    assert (
        "as unlabelled" not in run("data", "check", "data", "--empty-slices", "background").stdout
    )
    run("train", "--root", "data", *QUICK)
    assert mean_iou(run, "--root", "data") > 0.85


def test_folders_of_slices_need_masks_for_only_some(run):
    for split, seed, labelled in (("train", 0, [3, 9, 15]), ("test", 5, None)):
        values, labels = balls(seed)
        write_slices(Path(f"data/{split}/images/v{seed}"), values)
        write_slices(Path(f"data/{split}/masks/v{seed}"), labels * np.uint8(9), labelled)
    run("train", "--root", "data", "--stack", "--spacing", "2,1.25,1", *QUICK)
    assert mean_iou(run, "--root", "data", "--stack") > 0.8
    assert (
        mean_iou(run, "--images", "data/test/images/v5", "--masks", "data/test/masks/v5", "--stack")
        > 0.8
    )
    run("segment", "data/test/images/v5", "--stack", "--model", "m.npz")
    assert np.unique(tifffile.imread("v5.labels.tif")).tolist() == [0, 9, 18]


def test_strokes_in_plain_stacks_train_a_model(run):
    values, labels = balls(0)
    strokes = np.zeros_like(labels)
    strokes[3::6, ::5] = labels[3::6, ::5] + 1
    for folder, own in (("images", values), ("strokes", strokes)):
        Path(folder).mkdir()
        tifffile.imwrite(f"{folder}/a.tif", own)
    said = run("train", "--root", "images", "--scribbles", "strokes", *QUICK).stderr
    assert "with 20 slices" in said
    assert "voxels are taken for cubes" in said
    other, truth = balls(5)
    assert (ahnseg.segment(other, "m.npz").labels == truth + 1).mean() > 0.93


def test_a_mask_of_another_depth_and_a_flat_image_are_refused(run):
    root = write_volumes(Path("data"), [0, 1, 2])
    values, labels = balls(0)
    write_imagej(root / "masks/0.tif", labels[1:])
    tifffile.imwrite(root / "masks/1.tif", labels[5])
    tifffile.imwrite(root / "images/2.tif", values[5])
    said = run("data", "check", "data", status=1).stderr
    assert "masks/0.tif: the mask is 44×36×19 but 0.tif is 44×36×20" in said
    assert "masks/1.tif: the mask is 44×36 but" in said
    assert "images/2.tif: is flat, but" in said


def test_the_segmenter_learns_a_volume_of_bands(tmp_path):
    def bands(seed):
        values, labels = balls(seed)
        return np.stack([values, balls(seed + 1)[0]], axis=1), labels

    values, labels = bands(0)
    segmenter = ahnseg.Segmenter(**SEGMENTER, axes="ZCYX", spacing=SPACING)
    segmenter.fit(values, few_slices(labels, [3, 9, 15], empty=0))
    other, truth = bands(5)
    assert (segmenter.predict(other) == truth).mean() > 0.95
    probabilities = segmenter.predict_proba(other)
    assert probabilities.shape == (*truth.shape, 3)
    np.testing.assert_allclose(probabilities.sum(axis=-1), 1, atol=1e-4)
    segmenter.save(tmp_path / "m.npz")
    assert (ahnseg.Segmenter.load(tmp_path / "m.npz").predict(other) == truth).mean() > 0.95


def test_a_film_of_flat_frames_is_learned_and_labelled():
    values, labels = balls(0)
    segmenter = ahnseg.Segmenter(**SEGMENTER, axes="TYX").fit(
        values, few_slices(labels, [3, 9, 15])
    )
    assert (segmenter.predict(values) == labels).mean() > 0.95


def test_imported_scores_are_evaluated_on_volumes(run):
    write_volumes(Path("data"), [0, 1])
    Path("scores").mkdir()
    for seed in (0, 1):
        noise = np.random.default_rng(seed).normal(0, 1.2, (20, 36, 44, 3))
        np.save(f"scores/{seed}.npy", 2 * np.eye(3)[balls(seed)[1]] + noise)
    flags = "--unaries", "scores", "--unary-kind", "logits", "--json", "-j", 1
    report = json.loads(run("evaluate", "--root", "data", *flags).stdout)
    assert report["mean_iou"] > report["unaries"]["mean_iou"] + 0.1


def test_held_out_slices_never_touch_those_that_are_learned():
    grid = Grid((60, 30, 30))
    groups = subvolume_windows(grid, grid.flat.windows(), np.arange(60), 8, in_folds=True)
    cores = [
        np.concatenate(
            [np.arange(60)[subvolume.slices[0]][subvolume.core[0]] for subvolume in group]
        )
        for group in groups
    ]
    assert len(cores) > 1
    for before, after in itertools.pairwise(cores):
        assert after.min() - before.max() > 2


@pytest.mark.slow
def test_thick_slices_read_their_neighbours_as_they_did_in_training():
    values, labels = balls(0)
    segmenter = ahnseg.Segmenter(quick=True, features="pretrained", axes="ZYX", spacing=(8, 1, 1))
    model = segmenter.fit(values[:7], few_slices(labels[:7], [1, 3, 5])).model_
    source = model.sources["pretrained"]
    assert "DINOv2 on the next slices" in source.parts(mirror=False)
    choice = pack_band_choice(None, axes="ZYX", spacing=(8, 1, 1))
    volume = preprocess(read_bands(values[:3], choice, model.preprocessing), model.preprocessing)
    found = source.describe(volume, 1.0, False, model.dinov2).scores
    for number in range(3):
        image = slice_of(volume, number, source.reaches)
        patches = on_one_grid(
            [each.of_image(image, 1.0, model.dinov2) for each in source.first.passes]
        )
        as_trained = source.first.pixel_scores(description_from(patches, image))
        np.testing.assert_allclose(found[number], as_trained, atol=0.02)
