"""The files of microscopes, slide scanners, ilastik and ImageJ."""

import json
import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import roifile
import tifffile
from pylibCZIrw import czi
from scenes import street
from stacks import balls, write_imagej

import ahnseg
from ahnseg import AhnsegError
from ahnseg.geometry import Grid
from ahnseg.image.bands import pack_band_choice
from ahnseg.image.load import preprocess
from ahnseg.image.stored import read_bands
from ahnseg.io import lazy
from ahnseg.io.listing import image_files

VOLUME, LABELS = balls(0)
PHOTO = np.tile(street(0)[0], (2, 2, 1))


def by_nd2(path, _):
    import nd2

    with nd2.ND2File(path) as file:
        names = [each.channel.name for each in file.metadata.channels]
        return file.asarray(), "".join(file.sizes), names, file.voxel_size()[::-1]


def by_czi(path, _):
    with czi.open_czi(str(path)) as file:
        box, said = file.total_bounding_box, file.metadata["ImageDocument"]["Metadata"]
        values = [
            [file.read(plane={"Z": z, "C": c})[..., 0] for c in range(*box["C"])]
            for z in range(*box["Z"])
        ]
    channels = np.ravel(said["Information"]["Image"]["Dimensions"]["Channels"]["Channel"])
    steps = [1e6 * float(each["Value"]) for each in said["Scaling"]["Items"]["Distance"]]
    return np.array(values), "ZCYX", [each["@Name"] for each in channels], steps[::-1]


def by_liffile(path, series):
    import liffile

    with liffile.LifFile(path) as file:
        image = file.images[series - 1]
        (sweep,) = set(image.dims) - set("TZYX")
        names = [f"{round(1e9 * each)} nm" for each in image.coords[sweep]]
        steps = [1e6 * np.diff(image.coords[axis])[0] for axis in "ZYX" if axis in image.dims]
        return image.asarray(), "".join(image.dims).replace(sweep, "C"), names, steps


def by_tifffile(path, _):
    return tifffile.imread(path), "YXC", ["red", "green", "blue"], [0.499] * 2


@pytest.mark.parametrize(
    ("name", "series", "read"),
    [
        ("channels.nd2", None, by_nd2),
        ("stack.nd2", None, by_nd2),
        ("plane.czi", None, by_czi),
        pytest.param("tiled-stack.czi", None, by_czi, marks=pytest.mark.slow),
        *(("sweep.lif", series, by_liffile) for series in (1, 2, 3)),
        pytest.param("slide.svs", None, by_tifffile, marks=pytest.mark.slow),
    ],
)
def test_a_real_file_is_what_its_library_gives_and_is_segmented_and_measured(
    run, name, series, read
):
    if not (root := os.environ.get("AHNSEG_VENDOR_ROOT")):
        pytest.skip("set AHNSEG_VENDOR_ROOT to run the tests on microscopes' own files")
    values, axes, names, steps = read(shutil.copyfile(Path(root, name), name), series)
    values = values.transpose([axes.index(axis) for axis in "TZYXC" if axis in axes])
    stored = read_bands(name, pack_band_choice(None, series=series))
    assert np.array_equal(np.ravel(stored.raster.values), values.ravel())
    assert (list(stored.names), stored.grid.unit) == (names, "µm")
    assert stored.grid.spacing == pytest.approx(steps[-len(stored.grid.shape) :])

    first = np.asarray(stored.raster.values)[..., 0]
    halves = np.broadcast_to(np.arange(first.shape[-1]) >= 20, first.shape).astype(np.uint8)
    np.save("rough.npy", stored.grid.as_stored(halves))
    chosen = ["--series", series] if series else []
    run("segment", name, "--labels=rough.npy", "--config=unaries", "--confidence=1", *chosen)
    (labels,) = Path().glob("*.labels.tif")
    objects = ahnseg.measure(labels, image=name, series=series, only="0").objects
    assert sum(o["size"] for o in objects) == pytest.approx(
        (halves == 0).sum() * np.prod(stored.grid.spacing)
    )
    assert np.mean([o[f"mean_{names[0]}"] for o in objects]) == pytest.approx(
        first[..., :20].mean()
    )


def test_a_czi_has_its_scenes_and_its_colours_in_order(tmp_path):
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for scene in range(2):
            file.write(np.ascontiguousarray(PHOTO[scene:, :, ::-1]), (300 * scene, 7), scene=scene)
        file.write_metadata(scale_x=2e-7, scale_y=2e-7)
    with pytest.raises(AhnsegError, match="holds 2 images"):
        read_bands(path)
    stored = read_bands(path, pack_band_choice(None, series=2))
    assert np.array_equal(stored.raster.values, PHOTO[1:])
    assert stored.grid.spacing == pytest.approx((0.2, 0.2))


@pytest.mark.parametrize("compression", ["jpeg", "jpeg2000"])
def test_a_slide_keeps_its_pixel_size_and_is_read_by_window(tmp_path, monkeypatch, compression):
    options = {"tile": (32, 48), "compression": compression, "metadata": None}
    with tifffile.TiffWriter(path := tmp_path / "a.svs") as tiff:
        tiff.write(
            PHOTO, description="Aperio Image Library\n144x108 |AppMag = 20|MPP = 0.25", **options
        )
        tiff.write(PHOTO[::6, ::6], description="Aperio Image Library\nthumbnail", metadata=None)
        tiff.write(PHOTO[::2, ::2], description="Aperio Image Library\n72x54", **options)
    assert image_files(tmp_path) == [path]
    assert read_bands(path, pack_band_choice(None, series=2)).grid.spacing == (0.5, 0.5)
    whole = tifffile.imread(path)
    monkeypatch.setattr(lazy, "LAZY_FROM_BYTES", 1)
    monkeypatch.delattr(tifffile.TiffPage, "asarray")
    image = preprocess(read_bands(path))
    assert (image.grid.spacing, image.grid.unit) == ((0.25, 0.25), "µm")
    assert isinstance(image.values, lazy.LazyArray)
    for window in Grid(image.shape).windows((50, 50)):
        assert np.array_equal(image.crop(window).guide, whole[window.slices])


def write_ilastik(path, values, axes):
    with h5py.File(path, "w") as file:
        tags = json.dumps({"axes": [{"key": axis, "typeFlags": 2} for axis in axes]})
        file.create_dataset("exported_data", data=values).attrs["axistags"] = tags


@pytest.mark.parametrize("axes", ["zyxc", "txyzc"])
def test_ilastiks_labels_have_their_axes_and_zero_is_unpainted(tmp_path, axes):
    for folder in ("images", "masks"):
        (tmp_path / folder).mkdir()
    write_imagej(tmp_path / "images/a.tif", VOLUME)
    values = LABELS[..., None] if axes == "zyxc" else LABELS.T[None, ..., None]
    write_ilastik(tmp_path / "masks/a_Labels.h5", values, axes)
    dataset = ahnseg.open_dataset("folder", tmp_path)
    assert np.array_equal(dataset.samples[0].load(dataset.classes)[1], LABELS - np.uint8(1))


def test_an_hdf5_file_reads_no_other(tmp_path):
    (tmp_path / "other").write_bytes(bytes(100))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("a", (10, 10), "u1", external=[(str(tmp_path / "other"), 0, 100)])
    with pytest.raises(AhnsegError, match="its values lie in other files"):
        read_bands(tmp_path / "a.h5")


def rectangle(left, top, right, bottom, kind=roifile.ROI_TYPE.RECT, **fields):
    return roifile.ImagejRoi(roitype=kind, left=left, top=top, right=right, bottom=bottom, **fields)


def labelled_by(tmp_path, rois, values=VOLUME[0]):
    write_imagej(tmp_path / "a.tif", values, "ZYX"[-values.ndim :])
    roifile.roiwrite(tmp_path / "a_RoiSet.zip", rois, name=[f"{n}" for n in range(len(rois))])
    dataset = ahnseg.open_dataset("folder", tmp_path)
    return dataset.classes.names, dataset.samples[0].load(dataset.classes)[1]


def test_unnamed_rois_outline_objects_on_a_background(tmp_path):
    triangle = roifile.ImagejRoi.frompoints([[30, 2], [40, 2], [40, 13]], name="0007-0035")
    oval = rectangle(10, 15, 30, 35, roifile.ROI_TYPE.OVAL, name="0025-0020")
    names, labels = labelled_by(tmp_path, [rectangle(2, 3, 8, 7, name="0005-0005"), triangle, oval])
    rows, columns = np.indices(labels.shape) + 0.5
    expected = (np.hypot(rows - 25, columns - 20) < 10) | (
        (rows > 2) & (columns < 40) & (10 * (rows - 2) < 11 * (columns - 30))
    )
    expected[3:7, 2:8] = True
    assert names == ("background", "object")
    assert np.count_nonzero(labels != expected) <= 1  # a centre that lies on the outline


def test_named_rois_are_classes_in_their_own_slices(tmp_path):
    rois = [
        rectangle(2, 3, 8, 7, name="tumour-1", position=2),
        rectangle(9, 9, 12, 12, name="stroma", position=5),
    ]
    names, labels = labelled_by(tmp_path, rois, VOLUME)
    expected = np.full(VOLUME.shape, 255)
    expected[1, 3:7, 2:8], expected[4, 9:12, 9:12] = 1, 0
    assert names == ("stroma", "tumour") and np.array_equal(labels, expected)


@pytest.mark.parametrize(
    ("name", "package", "extra"),
    [
        ("a.nd2", "nd2", "microscopy"),
        ("a.czi", "pylibCZIrw.czi", "microscopy"),
        ("a.lif", "liffile", "microscopy"),
        ("a.h5", "h5py", "microscopy"),
        ("a.roi", "roifile", "microscopy"),
        ("a.dcm", "pydicom", "volumes"),
        ("a.nrrd", "nrrd", "volumes"),
        ("a.gpkg", "pyogrio", "gis"),
    ],
)
def test_a_damaged_file_and_a_missing_extra_each_get_one_message(
    tmp_path, monkeypatch, name, package, extra
):
    (path := tmp_path / name).write_bytes(np.random.default_rng(0).bytes(3000))
    with pytest.raises(AhnsegError, match=rf"{name}: .*(damaged|truncated)"):
        ahnseg.refine_labels(VOLUME[0], path)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(AhnsegError, match=rf'{name}: .*pip install "ahnseg\[{extra}\]"'):
        ahnseg.refine_labels(VOLUME[0], path)


def test_rois_that_correct_a_result_say_nothing_of_the_rest(tmp_path):
    roifile.roiwrite(path := tmp_path / "a.roi", rectangle(2, 3, 8, 7, name="cell"))
    options = {"classes": ["background", "cell"], "config": ahnseg.Config(features="textons")}
    result = ahnseg.segment_scribbles(PHOTO, path, scores=np.full(PHOTO.shape[:2], 0.9), **options)
    assert result.report()["scribbles"]["pixels"] == {"cell": 24}


def test_a_czi_that_lists_more_planes_than_it_can_hold_is_refused(tmp_path):
    with czi.create_czi(str(path := tmp_path / "a.czi")) as file:
        for channel in (0, 2**30):
            file.write(VOLUME[0], plane={"T": channel})
    with pytest.raises(AhnsegError, match="is truncated or damaged: its header describes"):
        read_bands(path)
