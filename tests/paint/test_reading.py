"""A painted folder remembers how its images were read, on the page and in training."""

import json
import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pytest
import tifffile
from nibabel import orientations
from paint import client
from paint.user import accept, drag, press, settle, states
from particles import iou
from PIL import Image
from released.page import paint_command
from scipy import ndimage
from stacks import balls, nifti_of

import ahnseg
from ahnseg.image.stored import read_bands


def paint_slice(url, truth, photo, slice_number):
    """Exactly, with plain strokes along its rows."""
    client.paint(url, 0, [[0, 0]], photo, 300, slice_number, plain=True)
    for rows, columns in ndimage.find_objects(ndimage.label(truth, [[0] * 3, [1] * 3, [0] * 3])[0]):
        points = [[columns.start, rows.start], [columns.stop - 1, rows.start]]
        client.paint(url, 1, points, photo, 1, slice_number, plain=True)


def write_slices(folder, values):
    folder.mkdir()
    for number, each in enumerate(values):
        Image.fromarray(each).save(folder / f"{number}.png")


@pytest.mark.slow
def test_a_plain_tiff_that_a_model_reads_as_a_stack_stays_one(ball_model, open_tab, tmp_path, run):
    values = balls(7, (10, 36, 44))[0]
    tifffile.imwrite("a.tif", values, photometric="minisblack", metadata=None)
    with paint_command("a.tif", "-o", "data", "--model", ball_model) as url:
        page = open_tab(url)
        settle(page)
        assert "10 slices of 44×36 pixels" in page.inner_text("#reading")
        for _ in range(3):
            accept(page)
        assert states(page) == ["partial"]
        assert page.inner_text("#progress") == "0 of 1 accepted"
        told = page.text_content("#command")
    with paint_command("a.tif", "-o", "data") as url:
        page = open_tab(url)
        settle(page)
        assert page.locator("#slices-with-work button").all_text_contents() == ["1", "2", "3"]
    model = client.train_as_told(run, told, "--features", "textons")[0]
    assert ahnseg.segment("a.tif", model).labels.shape == values.shape


@pytest.mark.slow
def test_work_resumes_and_trains_without_its_flags(open_tab, tmp_path, run):
    write_slices(tmp_path / "core", balls(7)[0])
    with paint_command("core", "-o", "data", "--stack", "--spacing", "1,1,4um") as url:
        page = open_tab(url)
        settle(page)
        press(page, "ArrowDown")
        drag(page, [(5, 5), (15, 5)])
        press(page, "2")
        drag(page, [(5, 15), (15, 15)])
        before = page.inner_text("#reading")
    assert before.startswith("44 slices of 36×20") and "--spacing 1,1,4um" in before
    with paint_command("core", "-o", "data") as url:
        page = open_tab(url)
        settle(page)
        assert (states(page), page.inner_text("#reading")) == (["painted"], before)
    sample = ahnseg.open_dataset("folder", "data").samples[0]
    assert sample.decoded().grid.spacing == (4, 1, 1)


def test_flags_that_would_move_the_work_are_refused_at_the_start(serve, tmp_path, run):
    (folder := tmp_path / "cubes").mkdir()
    cube = balls(7, (24, 24, 24))[0]
    tifffile.imwrite(folder / "a.tif", cube, imagej=True, metadata={"axes": "ZYX"})
    with serve(folder) as running:
        client.paint(running.url, 0, [[3, 3]])
        client.paint(running.url, 1, [[13, 13]])
    before = (tmp_path / "data/paint.json").read_text()
    for flag, value in (("--spacing", "1,1,4"), ("--axes", "XYZ"), ("--series", "1")):
        assert flag in run("paint", folder, "-o", "data", flag, value, status=1).stderr
    assert "--spacing" in run("train", "--root", "data", "--spacing", "1,1,4", status=1).stderr
    assert (tmp_path / "data/paint.json").read_text() == before


@pytest.mark.parametrize("flag", ["--bands=7", "--rgb=nir", "--spacing=1,2,3"])
def test_flags_that_suit_no_image_are_refused_at_the_start(photos, tmp_path, run, flag):
    assert "a.png" in run("paint", photos, "-o", "data", flag, status=1).stderr
    assert not (tmp_path / "data").exists()


@pytest.mark.slow
def test_a_stack_of_format_2_resumes_without_its_flag(tmp_path, run):
    write_slices(tmp_path / "core", balls(7)[0])
    shutil.copytree("core", "data/images/core")
    classes = [{"name": name, "color": f"#00000{n}"} for n, name in enumerate("ab")]
    strokes = [{"label": n, "size": 3, "points": [[9 + 9 * n, 9]]} for n in (0, 1)]
    records = {
        "paint.json": {"classes": classes, "models": {}},
        "slices/core/4.json": {"strokes": strokes, "undone": [], "accepted": None, "slices": 20},
    }
    (tmp_path / "data/slices/core").mkdir(parents=True)
    for name, record in records.items():
        whole = record | {"format_version": 2, "revision": 2}
        (tmp_path / "data" / name).write_text(json.dumps(whole))
    dataset = ahnseg.open_dataset("folder", "data")
    assert dataset.samples[0].load(dataset.classes)[1][4, 9, [9, 18]].tolist() == [0, 1]
    with paint_command("core", "-o", "data") as url:
        assert client.photo_record(url, slice_number=4)["strokes"] == strokes


def turned(values, codes):
    """The same volume in the same place, with its file's axes pointing as the `codes` say."""
    change = orientations.ornt_transform(*map(orientations.axcodes2ornt, ("RAS", codes)))
    return nifti_of(values).as_reoriented(change)


@pytest.mark.slow
def test_volumes_of_mixed_orientation_are_painted_trained_and_segmented(serve, tmp_path, run):
    def scene(seed, codes):
        values, labels = balls(seed, noise=10)
        return [turned(each, codes) for each in (values, (labels == 1).astype(np.uint8))]

    (folder := tmp_path / "scans").mkdir()
    truths = []
    for seed, codes in enumerate(("RAS", "LPS", "PIR")):
        image, truth = scene(seed, codes)
        nibabel.save(image, folder / f"{seed}.nii.gz")
        truths.append(truth)
    with serve(folder) as running:
        for photo, truth in enumerate(truths):
            nibabel.save(truth, "truth.nii")
            shown = np.asarray(read_bands("truth.nii").raster.values)[..., 0]
            for number in np.argsort(-np.count_nonzero(shown, axis=(1, 2)))[:6:2].tolist():
                paint_slice(running.url, shown[number], photo, number)
                client.accept(running.url, photo, number)
    model = client.train_as_told(run, running.train_command)[0]
    for sample in ahnseg.open_dataset("folder", "data").samples:
        turned_as_trained = replace(sample, preprocessing=model.preprocessing)
        grey, labels = turned_as_trained.load(model.classes)
        assert grey[labels == 1].mean() > grey[labels == 0].mean() + 25
    for codes in ("LPS", "SRA"):
        image, truth = scene(9, codes)
        nibabel.save(image, f"{codes}.nii.gz")
        run("segment", f"{codes}.nii.gz", "--model", "data/model.npz")
        found = nibabel.load(f"{codes}.labels.nii.gz")
        np.testing.assert_allclose(found.affine, image.affine)
        assert iou(np.asarray(found.dataobj) == 1, np.asarray(truth.dataobj) == 1) > 0.8
