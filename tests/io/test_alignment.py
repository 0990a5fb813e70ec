"""Masks whose headers are placeholders or disagree, and strokes on volumes that are turned."""

import json
from dataclasses import replace

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
from stacks import balls, write_imagej

import ahnseg
from ahnseg import AhnsegError
from ahnseg.datasets.paint_folder import History, Palette
from ahnseg.datasets.painted import PaintedLabels, PaintedSheet
from ahnseg.image.preprocessing import BandPreprocessing
from ahnseg.image.stored import read_bands
from ahnseg.io.source import Source
from ahnseg.labels.brush import stroke_from_json
from ahnseg.labels.masks import read_mask
from ahnseg.paint.canvas import Tools, volume_answer

VALUES, LABELS = balls(0)
LPS = nibabel.affines.from_matvec(np.diag([-0.5, -0.5, 2]), [12, 10, 30])
VOXELS, MEAN = np.count_nonzero(LABELS == 1), VALUES[LABELS == 1].mean()


def save(path, values, affine=LPS, unit="mm"):
    image = nibabel.Nifti1Image(values.T, affine)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


def size_and_mean(mask, image, **options):
    objects = [
        o for o in ahnseg.measure(mask, image=image, **options).objects if o["class"] == "class 1"
    ]
    mean = np.average([o["mean_grey"] for o in objects], weights=[o["pixels"] for o in objects])
    return pytest.approx(sum(o["size"] for o in objects)), objects[0]["unit"], pytest.approx(mean)


def as_trained(mask, image, **options):
    dataset = ahnseg.open_dataset("folder", images=image, masks=mask, **options)
    return dataset.samples[0].load(dataset.classes)[1]


@pytest.mark.parametrize(
    "affine", [np.eye(4), np.diag([-1, -1, 1, 1]), np.diag([0.5, 0.5, 2, 1]), None, LPS]
)
def test_a_placeholder_or_a_copied_affine_takes_the_images_geometry(tmp_path, affine):
    image = save(tmp_path / "a.nii", VALUES, unit="micron")
    mask = save(tmp_path / "m.nii", LABELS, affine, "unknown")
    assert size_and_mean(mask, image) == (VOXELS / 2, "um^3", MEAN)
    assert np.array_equal(as_trained(mask, image), LABELS)


def test_an_image_with_a_placeholder_is_paired_by_index_too(tmp_path):
    image, mask = save(tmp_path / "a.nii", VALUES, np.eye(4)), save(tmp_path / "m.nii", LABELS)
    assert size_and_mean(mask, image) == (VOXELS / 2, "mm^3", MEAN)


def test_a_mask_of_the_images_shape_is_placed_by_its_origin(tmp_path):
    image = save(tmp_path / "a.nii", VALUES)
    mask = save(
        tmp_path / "m.nii",
        np.roll(LABELS, -5, 1),
        LPS @ nibabel.affines.from_matvec(np.eye(3), [0, 5, 0]),
    )
    truth = as_trained(mask, image)
    assert (truth[:, :5] == 255).all() and np.array_equal(truth[:, 5:], LABELS[:, 5:])
    assert (as_trained(mask, image, empty_slices="background")[:, :5] == 0).all()


def test_a_cropped_mask_keeps_its_unlabelled_slices(tmp_path):
    sparse = np.zeros_like(LABELS)
    sparse[[5, 12]] = 1 + np.indices(LABELS.shape[1:])[1] // 22
    mask = save(
        tmp_path / "m.nii", sparse[:, 4:], LPS @ nibabel.affines.from_matvec(np.eye(3), [0, 4, 0])
    )
    read = read_mask(Source(mask), read_bands(save(tmp_path / "a.nii", VALUES)).grid)
    assert np.array_equal(read.covered, (sparse > 0) & (np.arange(36) >= 4)[:, None])
    assert sum(read.values.counts) == read.covered.sum()


def test_a_coarser_mask_is_resampled(tmp_path):
    coarse = LPS @ nibabel.affines.from_matvec(np.diag([2.0, 2, 1]), [0.5, 0.5, 0])
    mask = save(tmp_path / "m.nii", LABELS[:, ::2, ::2], coarse)
    expected = LABELS[:, ::2, ::2].repeat(2, 1).repeat(2, 2)
    assert np.array_equal(as_trained(mask, save(tmp_path / "a.nii", VALUES)), expected)


@pytest.mark.parametrize(
    ("values", "affine", "message"),
    [
        (LABELS, LPS @ np.diag([2, 2, 1, 1]), "its header disagrees"),
        (LABELS, LPS @ np.diag([-1, 1, 1, 1]), "its header disagrees"),
        (LABELS.T, LPS, "its header disagrees"),
        (LABELS[2:], LPS + np.outer([1, 0, 0, 0], [0, 0, 0, 900]), "lies elsewhere"),
        (LABELS[2:], np.eye(4), "the mask is 44×36×18"),
    ],
)
def test_headers_that_truly_disagree_are_refused(tmp_path, values, affine, message):
    image, mask = save(tmp_path / "a.nii", VALUES), save(tmp_path / "m.nii", values, affine)
    with pytest.raises(AhnsegError, match=rf"m\.nii: .*{message}"):
        as_trained(mask, image)


def test_sizes_follow_the_affines_determinant_and_not_pixdim(tmp_path):
    tilted = np.array([[2, 0, 0, 1], [0, 2, 1, 0], [0, 0, 2, 0], [0, 0, 0, 1.0]])
    image = nibabel.Nifti1Image(np.pad(np.ones((4, 5, 6), np.uint8), 1), None)
    image.header.set_sform(tilted, 1)
    nibabel.save(image, tmp_path / "m.nii")
    (box,) = ahnseg.measure(tmp_path / "m.nii", only="1").objects
    points = np.argwhere(image.dataobj) @ tilted[:3, :3].T
    assert box["size"] == pytest.approx(8 * 120)
    assert box["major_axis"] == pytest.approx(
        (20 * np.linalg.eigvalsh(np.cov(points.T, bias=True))[-1]) ** 0.5
    )


def test_an_mrc_mask_with_the_default_voxel_takes_the_tomograms(tmp_path):
    for name, values, step in (
        ("a", VALUES.astype(np.int16), 10),
        ("m", LABELS.astype(np.int8), 1),
    ):
        with mrcfile.new(tmp_path / f"{name}.mrc", values) as mrc:
            mrc.voxel_size, mrc.header.origin = step, (30 * (step > 1),) * 3
    assert size_and_mean(tmp_path / "m.mrc", tmp_path / "a.mrc") == (
        1000 * VOXELS,
        "angstrom^3",
        MEAN,
    )


@pytest.mark.parametrize("axes", ["CYX", "TYX", "ZYX"])
def test_an_imagej_mask_takes_its_images_axes(tmp_path, axes):
    tifffile.imwrite(mask := tmp_path / "m.tif", LABELS, imagej=True, metadata={"axes": axes})
    write_imagej(tmp_path / "stack.tif", VALUES)
    assert size_and_mean(mask, tmp_path / "stack.tif") == (2.5 * VOXELS, "um^3", MEAN)
    write_imagej(tmp_path / "movie.tif", VALUES, "TYX")
    assert size_and_mean(mask, tmp_path / "movie.tif") == (1.25 * VOXELS, "um^2", MEAN)


def test_two_real_pixel_sizes_that_differ_need_the_flag(tmp_path):
    write_imagej(image := tmp_path / "a.tif", VALUES)
    write_imagej(mask := tmp_path / "m.tif", LABELS, spacing=(2, 2, 2))
    with pytest.raises(
        AhnsegError, match=r"2×2×2 µm, but those of its image are 1×1\.25×2 µm.*spacing"
    ):
        ahnseg.measure(mask, image=image)
    assert size_and_mean(mask, image, spacing="2mm") == (8 * VOXELS, "mm^3", MEAN)


def test_scores_are_turned_to_their_image(tmp_path):
    image = save(tmp_path / "a.nii", VALUES)
    scores = nibabel.Nifti1Image(np.eye(3, dtype=np.float32)[LABELS.T], LPS)
    nibabel.save(scores.as_reoriented([[2, -1], [0, 1], [1, -1]]), tmp_path / "s.nii")
    assert np.array_equal(
        ahnseg.refine(image, tmp_path / "s.nii", config="unaries").labels, LABELS.T
    )


@pytest.mark.parametrize("orientation", ["SPL", "SAR", "RAS"])
def test_painted_strokes_stay_on_their_voxels_however_a_model_turns_them(tmp_path, orientation):
    stroke = stroke_from_json({"label": 1, "size": 3, "points": [[5, 8], [30, 8]]}, 2)
    palette = Palette(("a", "b"), ((0, 0, 0), (9, 9, 9)))
    painted = PaintedLabels({4: PaintedSheet((stroke,), None, None)}, palette, History(slices=20))
    image = save(tmp_path / "a.nii", VALUES)
    model = BandPreprocessing(("grey",), (0,), 1, False, is_volume=True, orientation=orientation)
    grid = read_bands(image, preprocessing=model).grid
    in_file = grid.as_stored(painted.draw(grid)).T
    assert (in_file[4, 8, 5:30] == 1).all() and np.count_nonzero(
        in_file[4, 6:11] == 1
    ) == np.count_nonzero(in_file == 1)


def test_a_mask_of_one_time_point_names_the_flag_for_bands(run):
    image = nibabel.Nifti1Image(np.stack([VALUES.T] * 3, axis=-1), LPS)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = 2
    nibabel.save(image, "a.nii")
    command = "data", "check", "--images=a.nii", "--masks", save("m.nii", LABELS), "--json"
    assert (
        "has 3; label them all, or if they are bands, pass --axes XYZC"
        in run(*command, status=1).stderr
    )
    assert "3 bands" in " ".join(json.loads(run(*command, "--axes=XYZC").stdout)["remarks"])
    three = BandPreprocessing(("band 1", "band 2", "band 3"), (0, 1, 2), 3, True, is_volume=True)
    assert read_bands("a.nii", preprocessing=three).grid.times == 1


def test_the_page_shows_the_files_own_slices_with_a_model_that_turns_them(tmp_path, ball_model):
    model = ahnseg.load_model(ball_model)
    model = replace(model, preprocessing=replace(model.preprocessing, orientation="SAR"))
    tools = Tools(ahnseg.Config(), None, model, np.arange(3, dtype=np.uint8))
    image = save(tmp_path / "a.nii", VALUES, np.diag([-1, -1.25, 2, 1]), "micron")
    assert np.corrcoef(tools.read(image).guide[..., 0].ravel(), VALUES.ravel())[0, 1] > 0.99
    assert np.mean(volume_answer(image, tools).labels == LABELS) > 0.9


@pytest.mark.parametrize("name", ["s.npz", "S.NPZ"])
def test_a_stacks_scores_are_chosen_by_key_in_any_letter_case(tmp_path, name):
    scores = np.eye(3, dtype=np.float32)[LABELS.T]
    with (tmp_path / name).open("wb") as stream:
        np.savez(stream, wanted=scores, other=scores[..., ::-1])
    image = save(tmp_path / "a.nii", VALUES)
    result = ahnseg.refine(image, tmp_path / name, key="wanted", config="unaries")
    assert np.array_equal(result.labels, LABELS.T)
