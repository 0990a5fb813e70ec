"""Against plain counting and `regionprops`, on seeded random labels."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import label, regionprops

import ahnseg


def random_case(seed):
    """Labels with no-data in them, a spacing, and an image of two bands."""
    random = np.random.default_rng(seed)
    shape = random.integers(2, 14, 3) if seed % 2 else random.integers(1, 45, 2)
    fields = ndimage.gaussian_filter(random.random((4, *shape)), [0, *[seed % 3] * len(shape)])
    labels = np.array([0, 1, 2, 255])[fields.argmax(axis=0)]
    return labels, random.uniform(0.2, 3, len(shape)), random.normal(size=(*shape, 2))


@pytest.mark.parametrize("block", [1, 150, 1 << 22])
@pytest.mark.parametrize("seed", range(12))
def test_every_figure_in_any_blocks(seed, block, monkeypatch):
    monkeypatch.setattr("ahnseg.analysis.objects.PIXELS_IN_A_BLOCK", block)
    labels, spacing, image = random_case(seed)
    found = ahnseg.measure(
        labels, image=image, spacing=spacing, classes=list("abc"), ignore_index=255
    )
    for value, row in enumerate(found.classes):
        pixels = np.count_nonzero(labels == value)
        assert (row["class"], row["pixels"]) == ("abc"[value], pixels)
        assert row["share"] == pytest.approx(pixels / np.count_nonzero(labels != 255))
        assert row["size"] == pytest.approx(pixels * spacing.prod())
        assert row["objects"] == ndimage.label(labels == value, np.ones([3] * labels.ndim))[1]

    regions = regionprops(label(labels, background=255), image, spacing=spacing)
    assert len(found.objects) == len(regions)
    assert not found.object_numbers[labels == 255].any()
    letters = "zyx"[-labels.ndim :]
    for region in regions:
        (number,) = np.unique(found.object_numbers[tuple(region.coords.T)])
        row = found.objects[number - 1]
        assert (row["object"], row["pixels"]) == (number, region.num_pixels)
        assert row["class"] == "abc"[labels[tuple(region.coords[0])]]
        box = [row[f"bbox_{end}_{axis}"] for end in ("start", "stop") for axis in letters]
        assert box == list(region.bbox)
        on_border = (region.coords == 0) | (region.coords == np.array(labels.shape) - 1)
        assert row["touches_border"] == on_border.any()
        assert [row[f"centre_{axis}"] for axis in letters] == pytest.approx(region.centroid)
        assert row["size"] == pytest.approx(region.area)
        assert row["equivalent_diameter"] == pytest.approx(region.equivalent_diameter_area)
        assert [row["mean_band 1"], row["mean_band 2"]] == pytest.approx(region.intensity_mean)
        assert row["major_axis"] == pytest.approx(region.axis_major_length, abs=1e-5)
        if row["minor_axis"] > 1e-5:  # regionprops may take the root of a negative number
            assert row["minor_axis"] == pytest.approx(region.axis_minor_length)


@pytest.mark.parametrize("seed", range(6))
def test_blocks_give_the_same_numbers_as_the_whole(seed, monkeypatch):
    labels, spacing, _ = random_case(seed)
    whole = ahnseg.measure(labels, spacing=spacing, min_size="2px")
    monkeypatch.setattr("ahnseg.analysis.objects.PIXELS_IN_A_BLOCK", 60)
    monkeypatch.setattr("ahnseg.labels.masks._MOST_PIXELS_WHOLE", 1)
    monkeypatch.setattr("ahnseg.io.lazy._VALUES_AT_ONCE_IN_MEMORY", 90)
    monkeypatch.setattr("ahnseg.io.lazy.ON_DISK_FROM_BYTES", 1)
    monkeypatch.setattr("ahnseg.io.lazy._FLAT_ON_DISK_FROM_BYTES", 1)
    parts = ahnseg.measure(labels, spacing=spacing, min_size="2px")
    assert np.array_equal(parts.object_numbers, whole.object_numbers)
    assert (parts.classes, parts.objects) == (whole.classes, whole.objects)


def test_an_ellipsoids_three_axes():
    z, y, x = np.ogrid[-20:21, -30:31, -40:41]
    inside = (2 * z / 30) ** 2 + (y / 12) ** 2 + (x / 20) ** 2 <= 1
    (row,) = ahnseg.measure(inside, spacing="2,1,1 um", only=1).objects
    lengths = [row[f"{name}_axis"] for name in ("major", "middle", "minor")]
    assert lengths == pytest.approx([60, 40, 24], rel=0.01)
    assert (row["unit"], row["length_unit"]) == ("um^3", "um")


@pytest.mark.parametrize(("least", "kept"), [(0.03, [3, 4]), ("0.031", [4]), ("2px", [2, 3, 4])])
def test_specks_are_no_objects_but_count_for_their_class(least, kept):
    labels = np.zeros((9, 6), int)
    for size in range(1, 5):
        labels[2 * size - 1, :size] = 1
    found = ahnseg.measure(labels, spacing="0.1mm", min_size=least, only="class 1")
    assert [row["pixels"] for row in found.objects] == kept
    assert (found.classes[1]["pixels"], found.classes[1]["objects"]) == (10, len(kept))
    assert np.bincount(found.object_numbers.ravel())[1:].tolist() == kept


def test_instances_stay_apart_and_keep_their_values():
    labels = np.arange(900).reshape(30, 30).repeat(2, 0).repeat(2, 1) * 1000
    with pytest.raises(ahnseg.AhnsegError, match=r"900 values.*instances=True"):
        ahnseg.measure(labels)
    labels[-1, -1] = 5000
    found = ahnseg.measure(labels, instances=True)
    assert [(row["class"], row["objects"]) for row in found.classes] == [
        ("background", 0),
        ("object", 899),
    ]
    expected = [(region.label, region.area, region.centroid[1]) for region in regionprops(labels)]
    assert [(row["value"], row["size"], row["centre_x"]) for row in found.objects] == expected


@pytest.mark.parametrize("axes", ["TYX", "TZYX"])
def test_time_points_are_measured_one_by_one(axes):
    labels = np.zeros((2, 3, 8, 8), int)
    labels[:, :, :2, :2] = labels[1, :, 5:, 5:] = 1
    labels = labels if "Z" in axes else labels[:, 0]
    image = labels * np.array([10.0, 20]).reshape(-1, *[1] * (labels.ndim - 1))
    found = ahnseg.measure(labels, axes=axes, spacing="1um", image=image, only=1)
    assert [(row["image"][-3:], row["objects"]) for row in found.classes[1::2]] == [
        ("t=0", 1),
        ("t=1", 2),
    ]
    assert found.classes[0]["unit"] == f"um^{len(axes) - 1}"
    assert [(row["object"], row["mean_grey"]) for row in found.objects] == [
        (1, 10),
        (1, 20),
        (2, 20),
    ]


def test_an_images_missing_values_are_left_out_of_the_means():
    labels, image = np.array([[0, 0, 1, 1]] * 2), np.array([[1, 3, np.nan, np.nan], [np.nan] * 4])
    first, second = ahnseg.measure(labels, image=image).objects
    assert (first["mean_grey"], first["pixels"]) == (2, 4)
    assert np.isnan(second["mean_grey"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_size": -1}, "min_size"),
        ({"min_size": "big"}, "20px"),
        ({"spacing": (1, 2, 3)}, "2 axes in space"),
        ({"only": "clas 1"}, "did you mean 'class 1'"),
        ({"image": np.zeros((5, 6))}, "is 4×4, but the image is 6×5"),
        ({"instances": True, "split": True}, "leave `split` out"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ahnseg.AhnsegError, match=message):
        ahnseg.measure(np.eye(4, dtype=int), **options)
