"""A model works at the pixel size that it learned from, or asks."""

from pathlib import Path

import numpy as np
import pytest
from maps import write_map
from PIL import Image
from rasterio.transform import Affine
from released.releases import FOLDERS
from scenes import fields, street, street_mosaic
from stacks import SPACING, balls, write_imagej, write_with_pixel_size

import ahnseg


def enlarged(values, times=2, axes=(0, 1)):
    return values.repeat(times, axes[0]).repeat(times, axes[1])


def trained(root, pixel_sizes, **options):
    """On streets whose pixels have these sizes. At 2 µm, they are as `street` makes them."""
    (root / "masks").mkdir(parents=True)
    for seed, size in enumerate(pixel_sizes):
        photo, labels = (enlarged(each, round(2 / size)) for each in street(seed))
        write_with_pixel_size(root / f"images/{seed}.tif", photo, size)
        Image.fromarray(labels).save(root / f"masks/{seed}.png")
    dataset = ahnseg.open_dataset("folder", root)
    return ahnseg.train(dataset, quick=True, hold_out=False, **options)


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("sized"), [2, 2, 2, 2])


def test_a_mosaic_of_the_same_pixels_is_worked_as_it_is(model, tmp_path):
    photo, truth = street_mosaic(2, 3)
    write_with_pixel_size(tmp_path / "a.tif", photo, 2)
    labels = ahnseg.segment(tmp_path / "a.tif", model).labels
    assert np.array_equal(labels, ahnseg.segment(photo, model, scale="native").labels)
    assert np.mean(labels == truth) > 0.9


@pytest.mark.parametrize(("spacing", "scale"), [("1um", 0.5), ("4000nm", 2), ("2.05um", "native")])
def test_other_pixels_are_resampled_whatever_their_unit(model, spacing, scale):
    result = ahnseg.segment(street(9)[0], model, spacing=spacing)
    assert result.report()["scale"] == scale
    assert np.array_equal(result.labels, ahnseg.segment(street(9)[0], model, scale=scale).labels)


def test_a_size_that_is_far_off_is_refused(model):
    with pytest.raises(ahnseg.AhnsegError, match=r"2 mm wide.* are 2 µm; .*`spacing`"):
        ahnseg.segment(street(9)[0], model, spacing="2mm")


@pytest.mark.slow
def test_training_images_are_brought_to_one_pixel_size(tmp_path):
    model = trained(tmp_path, [2, 1, 2, 2])
    assert (model.scale.pixel_size, model.scale.long_sides) == (2e-6, (72, 72))
    report = ahnseg.evaluate(ahnseg.open_dataset("folder", tmp_path), model, split="all").report()
    assert len(report["seen_in_training"]) == 4
    assert report["mean_iou"] > 0.9


@pytest.mark.slow
def test_training_to_fit_settles_it_for_good(tmp_path):
    model = trained(tmp_path, [2, 2, 2], scale="fit")
    for spacing in (None, "0.1um"):
        result = ahnseg.segment(enlarged(street(9)[0], 3), model, spacing=spacing)
        assert result.report()["working_shape"] == [54, 72]


def test_with_no_pixel_size_an_image_of_another_size_needs_a_scale(run, model, street_model):
    ahnseg.save_model(model, "sized.npz")
    for path in ("sized.npz", street_model, FOLDERS["0.13.0"] / "quick.npz"):
        for width, status in ((47, 1), (48, 0), (108, 0), (109, 1)):
            Image.fromarray(street(9, 40, width)[0]).save("a.png")
            said = run("segment", "a.png", "--model", path, status=status).stderr
            assert ("pass --scale native if" in said) == bool(status)
        run("segment", "a.png", "--model", path, "--scale", "fit")


@pytest.mark.slow
def test_a_map_is_worked_at_the_models_pixel_size_on_the_ground(run):
    values, labels = fields(0)
    for name, pixels in (("image.tif", values), ("mask.tif", labels)):
        write_map(name, pixels, transform=Affine(10, 0, 4e5, 0, -10, 5.6e6))
    run("train", "--images", "image.tif", "--masks", "mask.tif", "--quick", "-j1")
    # New York's grid is in feet.
    place = {"crs": "EPSG:2263", "transform": Affine(16.404, 0, 1e6, 0, -16.404, 2e5)}
    result = ahnseg.segment(write_map("fine.tif", enlarged(values), **place), "model.npz")
    assert result.report()["working_shape"] == [60, 80]
    assert np.mean(result.labels == enlarged(labels)) > 0.97


@pytest.mark.parametrize("release", [None, "0.13.0"])
def test_a_volume_is_worked_at_the_models_pixel_size(ball_model, release, tmp_path):
    model, (values, labels) = FOLDERS[release] / "filters.npz" if release else ball_model, balls(9)
    spacing = SPACING[0], SPACING[1] / 2, SPACING[2] / 2
    write_imagej(path := Path(tmp_path, "fine.tif"), enlarged(values, axes=(1, 2)), spacing=spacing)
    result = ahnseg.segment(path, model)
    assert result.report()["working_shape"] == list(values.shape)
    assert np.mean(result.labels == enlarged(labels, axes=(1, 2))) > 0.95


@pytest.mark.parametrize(
    ("axes", "spacing", "order"),
    [("ZYX", (0.5, 1.25, 1), "ZYX"), ("ZYX", (2, 5, 4), "ZYX"), ("YZX", (1.25, 2, 1), "YZX")],
)
def test_a_volume_is_cut_as_the_models_own_were(ball_model, axes, spacing, order):
    values = balls(9)[0].transpose([*map("ZYX".index, axes)])
    said = ",".join(map(str, spacing)) + "um"
    result = ahnseg.segment(values, ball_model, "unaries", axes="ZYX", spacing=said)
    assert result.image.grid.axis_layout.order == order
    assert result.report()["working_shape"][0] == 20


def test_a_flat_model_labels_the_planes_of_a_stack_of_thin_slices(street_model):
    photos, masks = map(np.stack, zip(*map(street, (8, 9)), strict=True))
    labels = ahnseg.segment(photos, street_model, axes="ZYXC", spacing=(0.3, 1, 1)).labels
    assert np.mean(labels == masks) > 0.95


@pytest.mark.slow
def test_a_model_of_thin_slices_cuts_a_new_volume_as_it_cut_those():
    (values, labels), options = balls(0), {"axes": "ZYX", "spacing": "0.5,1,1um"}
    model = ahnseg.Segmenter(quick=True, features="textons", **options).fit(values, labels).model_
    result = ahnseg.segment(balls(9)[0], model, **options)
    assert result.image.grid.spacing == model.preprocessing.spacing
    assert np.mean(result.labels == balls(9)[1]) > 0.95
