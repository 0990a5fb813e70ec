import json
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from scenes import street
from scipy import ndimage
from stacks import (
    FORMATS,
    SPACING,
    balls,
    few_slices,
    nifti_of,
    read_tiff,
    read_zarr,
    write_imagej,
    write_nifti,
    write_slices,
    write_zarr,
)

import ahnseg
from ahnseg.inference.options import METHODS
from ahnseg.pipeline import scale, windows

VALUES, LABELS = balls(10)
AS_ARRAY = {"axes": "ZYX", "spacing": "2,1.25,1 um"}


@pytest.fixture(scope="module")
def expected(ball_model):
    labels = ahnseg.segment(VALUES, ball_model, **AS_ARRAY).labels
    assert (labels == LABELS).mean() > 0.97
    return labels


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(scale, "_BYTES_IN_A_BLOCK", 1)
    monkeypatch.setattr("ahnseg.pipeline.parallel._LEAST_PIXELS", 1)
    monkeypatch.setattr("ahnseg.io.lazy.ON_DISK_FROM_BYTES", 1)
    monkeypatch.setattr("ahnseg.io.lazy.LAZY_FROM_BYTES", 1)


@pytest.mark.parametrize("name", FORMATS)
def test_labels_read_back_as_their_image_does(run, ball_model, expected, name):
    write, output, read = FORMATS[name]
    write(Path(name), VALUES)
    run("segment", name, "--model", ball_model)
    labels, axes, spacing = read(output)
    assert np.array_equal(labels, expected)
    assert (axes, list(spacing)) == ("ZYX", pytest.approx(SPACING))
    said = run("segment", ".", "--model", ball_model, "--json", "-j", 1).stdout
    assert json.loads(said)["status"] == "skipped"
    run("segment", name, "--model", ball_model, "--spacing", "3,3,3um", "--force")
    if "nii" in name:
        assert np.array_equal(np.diag(nibabel.load(output).affine), [3, 3, 3, 1])
    else:
        assert list(read(output)[2]) == pytest.approx([3, 3, 3])
    assert not list(Path().glob(".ahnseg-[pb]*"))


def test_a_folder_of_slices_needs_its_flag(run, ball_model, expected):
    write_slices(Path("scans/one"), VALUES)
    for given in ("scans/one", "scans"):
        flags = "--model", ball_model, "--spacing", AS_ARRAY["spacing"], "-j", 1, "--force"
        run("segment", given, "--stack", *flags)
        assert np.array_equal(read_tiff("one.labels.tif")[0], expected)


def test_time_points_are_labelled_one_by_one(run, ball_model, expected):
    other = balls(11)[0]
    times = np.stack([VALUES, other])
    alone = np.stack([expected, ahnseg.segment(other, ball_model, **AS_ARRAY).labels])
    write_imagej("a.tif", times, "TZYX")
    write_zarr("b.zarr", times[:, None], "TCZYX")
    run("segment", "a.tif", "b.zarr", "--model", ball_model, "--overlay", "-j", 1)
    assert read_tiff("a.labels.tif")[1] == "TZYX"
    assert np.array_equal(read_tiff("a.labels.tif")[0], alone)
    assert np.array_equal(read_zarr("b.labels.zarr")[0], alone[:, None])
    refused = run("segment", "a.tif", "--model", ball_model, "--save-network", status=1)
    assert "a.tif: has a network for each" in refused.stderr


def test_a_model_of_photos_labels_slice_by_slice(run, street_model):
    photos = np.stack([street(seed)[0] for seed in (20, 21, 22)])
    tifffile.imwrite("a.tif", photos, photometric="rgb")
    assert "with 3 slices" in run("segment", "a.tif", "--model", street_model).stderr
    alone = [ahnseg.segment(photo, street_model).labels for photo in photos]
    assert np.array_equal(tifffile.imread("a.labels.tif"), alone)


def test_a_flat_tiff_keeps_its_pixel_size(run, street_model):
    write_imagej("a.tif", street(20)[0], "YXS")
    run("segment", "a.tif", "--model", street_model)
    labels, axes, spacing = read_tiff("a.labels.tif")
    assert (axes, spacing[1:]) == ("YX", pytest.approx(SPACING[1:]))
    assert np.array_equal(labels, Image.open("a.labels.png"))


@pytest.mark.slow
def test_a_turned_scan_gets_the_same_labels(run, tmp_path):
    for name, values in (("a.nii", VALUES), ("mask.nii", few_slices(LABELS, [3, 9, 15]))):
        write_nifti(name, values)
    run(
        "train",
        "--images",
        "a.nii",
        "--masks",
        "mask.nii",
        "--quick",
        "--features",
        "textons",
        "-j",
        1,
        "-o",
        "m.npz",
    )
    nibabel.save(nifti_of(VALUES).as_reoriented([[2, -1], [0, 1], [1, -1]]), "turned.nii")
    run("segment", "a.nii", "turned.nii", "--model", "m.npz", "-j", 1)
    upright = nibabel.as_closest_canonical(nibabel.load("turned.labels.nii"))
    assert np.array_equal(upright.dataobj, nibabel.load("a.labels.nii").dataobj)


def test_pictures_and_exports_of_a_stack(run, ball_model):
    write_imagej("a.tif", VALUES)
    wanted = "--overlay", "--rgb", 1, "--explain", "--save-network", "--export", "confidence"
    run("segment", "a.tif", "--model", ball_model, *wanted)
    assert Image.open("a.overlay.png").height > 3 * 200
    assert tifffile.imread("a.confidence.tif").shape == VALUES.shape
    report = json.loads(Path("a.report.json").read_text())
    assert (report["axes"], report["spacing"], report["unit"]) == ("ZYX", list(SPACING), "µm")
    solved = json.loads(run("solve", "a.network.npz", "--json").stdout)
    # `segment` solves by tiles, so it may end in another local minimum.
    assert solved["energy"] == pytest.approx(report["energy"], rel=1e-3)
    assert "up to date" in run("segment", "a.tif", "--model", ball_model, *wanted).stdout
    refused = run("segment", "a.tif", "--model", ball_model, "--export", "coco", status=1)
    assert "a.tif: is a stack, and --export coco" in refused.stderr


def noisy_scores(seed=0, labels=LABELS):
    return 2 * np.eye(3, dtype="f4")[labels] + np.random.default_rng(seed).normal(
        0, 1.2, (*labels.shape, 3)
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_lowers_a_volumes_energy(method):
    part = np.s_[4:10, 8:24, 8:24]
    scores, config = noisy_scores()[part], ahnseg.Config(method=method, time_limit=20)
    result = ahnseg.refine(VALUES[part], scores, kind="logits", config=config, **AS_ARRAY)
    assert (result.labels == LABELS[part]).mean() > (scores.argmax(-1) == LABELS[part]).mean()
    assert ahnseg.energy(result.network, result.solution.labels) == pytest.approx(
        result.solution.energy
    )


def test_refining_a_volume_beats_refining_its_slices(run):
    scores = noisy_scores()
    write_nifti("a.nii", VALUES)
    np.save("scores.npy", np.moveaxis(scores, -1, 0))
    run("segment", "a.nii", "--unaries", "scores.npy", "--unary-kind", "logits")
    whole = np.asarray(nibabel.load("a.labels.nii").dataobj).T
    flat = [ahnseg.refine(*each, kind="logits").labels for each in zip(VALUES, scores, strict=True)]
    assert (whole != LABELS).sum() < (flat != LABELS).sum()
    with pytest.raises(ahnseg.AhnsegError, match=r"scores: the scores are .* image is 44×36×20"):
        ahnseg.refine("a.nii", scores[1:], kind="logits")


def test_rough_labels_are_snapped_and_filled(run):
    rough = ndimage.grey_dilation(LABELS, 3) * np.uint8(7)
    result = ahnseg.refine_labels(VALUES, rough, confidence=0.5, **AS_ARRAY)
    assert (result.labels != 7 * LABELS).sum() < 0.8 * (rough != 7 * LABELS).sum()
    sparse = few_slices(LABELS, range(1, 20, 3))
    assert (ahnseg.refine_labels(VALUES, sparse).labels == LABELS).mean() > 0.93


def test_a_stacks_rough_labels_are_refined_at_another_scale():
    result = ahnseg.refine_labels(VALUES, LABELS, scale=0.5, **AS_ARRAY)
    assert (result.labels == LABELS).mean() > 0.95


@pytest.mark.slow
def test_strokes_in_a_few_slices_label_the_others(run, ball_model):
    strokes = np.zeros_like(LABELS)
    strokes[3::6, ::5] = LABELS[3::6, ::5] + 1
    write_imagej("a.tif", VALUES)
    tifffile.imwrite("strokes.tif", strokes)
    run("segment", "a.tif", "--scribbles", "strokes.tif", "--features", "textons")
    labels = tifffile.imread("a.labels.tif")
    assert (labels == LABELS + 1).mean() > 0.94
    assert np.array_equal(labels[strokes > 0], strokes[strokes > 0])

    wrong = np.full_like(LABELS, 255)
    wrong[5, 2:6, 2:6] = (LABELS[5, 3, 3] + 1) % 3
    corrected = ahnseg.segment_scribbles("a.tif", wrong, model=ball_model).labels
    assert np.array_equal(corrected[wrong != 255], wrong[wrong != 255])


def test_voxels_with_no_data_get_no_class(ball_model):
    values = VALUES.astype(np.float32)
    values[3], values[:, :5] = np.nan, np.nan
    labels = ahnseg.segment(values, ball_model, **AS_ARRAY).labels
    assert np.array_equal(labels == 255, np.isnan(values))


@pytest.mark.slow
def test_blocks_agree_with_one_solve_and_resume(run, ball_model, monkeypatch, request):
    values, truth = balls(12, (120, 36, 44))
    whole = ahnseg.segment(values, ball_model, **AS_ARRAY)
    request.getfixturevalue("small_blocks")
    write_imagej("a.tif", values)
    answer, done = windows._solve_window, []

    def counted(*arguments):
        done.append(None)
        if len(done) == 3:
            raise KeyboardInterrupt
        return answer(*arguments)

    monkeypatch.setattr(windows, "_solve_window", counted)
    run("segment", "a.tif", "--model", ball_model, "-j", 1, status=130)
    assert not Path("a.labels.tif").exists()
    said = run("segment", "a.tif", "--model", ball_model, "-j", 1).stderr
    assert f"resuming, with 2 of {len(done) - 1} blocks done" in said
    labels = tifffile.imread("a.labels.tif")
    assert (labels == whole.labels).mean() > 0.995
    assert (labels == truth).mean() > 0.97
    assert not list(Path().glob(".ahnseg-blocks*"))
    monkeypatch.setattr(windows, "_solve_window", answer)
    shared = ahnseg.segment("a.tif", ball_model, jobs=2)
    assert np.array_equal(shared.labels, labels)


def test_a_result_is_saved_in_a_format_that_can_hold_it(ball_model, expected, tmp_path):
    write_nifti(tmp_path / "a.nii", VALUES)
    result = ahnseg.segment(tmp_path / "a.nii", ball_model)
    assert np.array_equal(result.labels, expected.T)
    for name in ("b.tif", "b.npy", "b.nii.gz"):
        result.save(tmp_path / name)
    assert np.array_equal(read_tiff(tmp_path / "b.tif")[0], expected)
    assert np.array_equal(np.load(tmp_path / "b.npy"), nibabel.load(tmp_path / "b.nii.gz").dataobj)
    with pytest.raises(
        ahnseg.AhnsegError, match=r"b.png: .* end the name in .nii or .nii.gz or .nrrd or .tif"
    ):
        result.save(tmp_path / "b.png")


def test_workers_that_label_stacks_end_quietly(tmp_path, street_model):
    for name in "ab":
        write_imagej(tmp_path / f"{name}.tif", VALUES[:2])
    command = [sys.executable, "-m", "ahnseg", "segment", ".", "--model", street_model, "-j1"]
    command.append("--scale=fit")
    finished = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "2 done" in finished.stderr.splitlines()[-1]


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_no_text_of_a_nifti_header_reaches_a_result(run, ball_model, kind):
    image = kind(VALUES.T, nifti_of(VALUES).affine)
    image.header.set_xyzt_units("micron")
    for name in {"db_name", "aux_file", "descrip", "intent_name", "data_type"} & {*image.header}:
        image.header[name] = b"PRIVATE"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"PRIVATE"))
    nibabel.save(image, "a.nii")
    run("segment", "a.nii", "--model", ball_model, "-o", "out", "--export", "probabilities")
    run("measure", "out/a.labels.nii", "--images", "a.nii", "--object-image", "out/objects.nii")
    results = list(Path("out").glob("*.nii"))
    assert len(results) == 3
    assert not [path for path in Path("out").iterdir() if b"PRIVATE" in path.read_bytes()]
    for path in results:
        assert np.array_equal(nibabel.load(path).affine, image.affine)
