"""A mask's figures depend on that mask, and on no other file in the call."""

import json
from pathlib import Path

import numpy as np
import pytest
from maps import write_map
from PIL import Image
from rasterio.transform import Affine
from scenes import street

import ahnseg


def two_squares(value, background=0, dtype=np.uint8):
    mask = np.full((20, 30), background, dtype)
    mask[2:5, 2:5] = mask[10:14, 20:24] = value
    return mask


def measured(run, *arguments):
    rows = map(json.loads, run("measure", *arguments, "--json").stdout.splitlines())
    return [row for row in rows if row["pixels"]]


def test_a_folder_gives_the_rows_of_its_masks_one_by_one(run):
    Path("masks").mkdir()
    for name, value in (("a.png", 255), ("b.png", 1), ("c.labels.png", 2)):
        Image.fromarray(two_squares(value)).save(f"masks/{name}")
    np.save("masks/d.npy", two_squares(3))
    rows = measured(run, "masks")
    assert rows == [row for path in sorted(Path("masks").iterdir()) for row in measured(run, path)]
    assert [(row["class"], row["objects"]) for row in rows[1::2]] == [
        (f"class {value}", 2) for value in (255, 1, 2, 3)
    ]


def test_only_the_photos_of_results_are_left_out(run):
    photo, labels = street(0)
    Path("all").mkdir()
    Image.fromarray(photo).save("all/a.png")
    Image.fromarray(labels).save("all/by-hand.png")
    run("segment", "all/a.png", "--labels", "all/by-hand.png", "-o", "all", "--overlay")
    Path("all").rename("moved")
    images = {row["image"] for row in measured(run, "moved")}
    assert images == {"moved/a.labels.png", "moved/by-hand.png"}


@pytest.mark.parametrize("step", [30, 5])
def test_an_image_on_another_grid_only_adds_its_means(tmp_path, step):
    labels = np.zeros((36, 48), np.uint8)
    labels[6:12, 6:18], labels[31:, 43:] = 1, 2
    path = write_map(tmp_path / "l.tif", labels, transform=Affine(10, 0, 4e5, 0, -10, 5.6e6))
    # It covers the first 300 m each way, and says how far east each pixel's centre lies.
    east = np.tile((np.arange(300 // step, dtype=np.float32) + 0.5) * step, (300 // step, 1))
    image = write_map(tmp_path / "i.tif", east, transform=Affine(step, 0, 4e5, 0, -step, 5.6e6))
    alone, beside = ahnseg.measure(path), ahnseg.measure(path, image=image)
    assert beside.classes == alone.classes
    means = {row["class"]: row["mean_grey"] for row in beside.objects}
    assert means["class 1"] == pytest.approx(120)
    assert means["class 2"] is None or np.isnan(means["class 2"])


@pytest.mark.parametrize("pattern", ["z{:03}.png", "z{}_ch00.png"])
def test_a_gap_among_slices_is_refused(run, pattern):
    Path("slices").mkdir()
    for number in (1, 2, 3, 7, 8, 9):
        Image.fromarray(two_squares(1)).save(Path("slices", pattern.format(number)))
    for command in ("measure", "segment"):
        said = run(command, "slices", "--stack", "--spacing", "1um", status=1).stderr
        assert f"{pattern.format(7)} follows {pattern.format(3)}" in said
    assert measured(run, "slices", "--stack", "--axes", "ZYX")[1]["pixels"] == 6 * 25


def test_a_negative_background_is_no_object():
    cells = two_squares(255, -1, np.int16)
    cells[:9][cells[:9] > 0] = 1
    found = ahnseg.measure(cells, instances=True)
    assert [(row["value"], row["pixels"]) for row in found.objects] == [(1, 9), (255, 16)]


@pytest.mark.parametrize("options", [{}, {"ignore_index": []}, {"instances": True}])
@pytest.mark.parametrize("shape", [(20, 30), (2, 20, 30)])
def test_what_a_masked_array_hides_is_not_measured(options, shape):
    labels = np.ma.array(np.broadcast_to(two_squares(1), shape).copy())
    labels[..., 8:, :] = np.ma.masked
    slices = labels.size // 600
    rows = ahnseg.measure(labels, **options).classes
    assert [row["pixels"] for row in rows] == [231 * slices, 9 * slices]


def test_what_a_masked_image_hides_is_in_no_mean():
    image = np.ma.masked_equal(np.where(np.arange(30) == 2, 999, np.full((20, 30), 7)), 999)
    assert {row["mean_grey"] for row in ahnseg.measure(two_squares(1), image=image).objects} == {7}


def test_the_background_is_not_guessed_for_splitting():
    with pytest.raises(ahnseg.AhnsegError, match="say which classes to split, with `only`"):
        ahnseg.measure(two_squares(2, 1), split=True)
