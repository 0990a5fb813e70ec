"""DICOM and NRRD, as scanners and 3D Slicer write them."""

import gzip
import shutil
from pathlib import Path

import imagecodecs
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
from stacks import balls, write_dicom, write_dicom_series, write_slices

import ahnseg
from ahnseg import AhnsegError
from ahnseg.image.bands import pack_band_choice
from ahnseg.image.stored import read_bands
from ahnseg.io.listing import image_files
from ahnseg.io.source import Source
from ahnseg.labels.masks import read_mask

VALUES, LABELS = balls(0, (8, 36, 44))
STORED = VALUES.T.astype(np.int16)
# As from a tilted gantry.
AFFINE = np.array([[-0.5, 0, 0, 12], [0, -0.75, 0.5, 10], [0, 0, 2, 30], [0, 0, 0, 1]])
SAMPLES = Path(pydicom.__file__).parent / "data/test_files"


def values_of(path, **said):
    return np.asarray(read_bands(path, pack_band_choice(None, **said)).raster.values)[..., 0]


@pytest.mark.parametrize("ending", ["nii.gz", "nrrd"])
def test_a_series_gives_labels_that_lie_on_it_and_name_no_patient(run, ending):
    names = [f"1.2.840.{number}" for number in (5, 3, 7, 1, 0, 2, 6, 4)]
    write_dicom_series("ct", STORED, AFFINE, names, RescaleSlope=2, RescaleIntercept=-1024)
    assert np.array_equal(values_of(Source(Path("ct")).packed()), 2.0 * VALUES - 1024)
    np.save("rough.npy", LABELS)
    run("segment", "ct", "--labels=rough.npy", "--config=unaries")
    written = nibabel.load("ct.labels.nii.gz")
    assert np.array_equal(written.dataobj, LABELS.T) and np.allclose(written.affine, AFFINE)
    ahnseg.refine_labels("ct", LABELS, config="unaries").save(saved := f"saved.{ending}")
    contents = gzip.decompress(Path("ct.labels.nii.gz").read_bytes()), Path(saved).read_bytes()
    assert not any(b"Private" in each for each in (*contents, Path("ct.report.json").read_bytes()))
    objects = [o for o in ahnseg.measure(saved, image="ct").objects if o["class"] == "class 1"]
    assert sum(o["size"] for o in objects) == pytest.approx(0.75 * (LABELS == 1).sum())
    assert sum(o["mean_grey"] * o["pixels"] for o in objects) == pytest.approx(
        (2.0 * VALUES[LABELS == 1] - 1024).sum()
    )


def test_a_missing_slice_is_refused_and_a_second_copy_is_not_counted(tmp_path):
    write_dicom_series(tmp_path, STORED, AFFINE)
    shutil.copy(tmp_path / "IM3", tmp_path / "IM3 copy")
    assert np.array_equal(values_of(tmp_path), VALUES)
    (tmp_path / "IM5").unlink()
    with pytest.raises(AhnsegError, match="not evenly spaced, so some may be missing"):
        values_of(tmp_path)


def test_several_series_need_the_flag_and_repeated_positions_are_time_points(tmp_path):
    write_dicom_series(tmp_path, STORED, AFFINE, SeriesNumber=2, SeriesDescription="T1")
    for time in (1, 0):
        names, said = [f"{time}-{z}.dcm" for z in range(8)], {"SeriesInstanceUID": "1.2.4"}
        write_dicom_series(
            tmp_path, STORED + time, AFFINE, names, SeriesNumber=3, InstanceNumber=time, **said
        )
    with pytest.raises(AhnsegError, match=r"holds 2 images.* 1 \(T1\), 2"):
        values_of(tmp_path)
    assert np.array_equal(values_of(tmp_path, series="T1"), VALUES)
    assert np.array_equal(values_of(tmp_path, series=2), [*STORED.T, *STORED.T + 1])


def test_a_folder_of_separate_radiographs_is_no_volume(tmp_path):
    for number in range(3):
        write_dicom(
            tmp_path / f"xrays/{number}.dcm", VALUES[number], SeriesInstanceUID=f"1.2.{number}"
        )
    write_dicom_series(tmp_path / "ct", STORED, AFFINE)
    assert image_files(tmp_path) == [tmp_path / "ct"]
    assert len(image_files(tmp_path / "xrays")) == 3


def test_an_enhanced_file_places_and_scales_each_frame(tmp_path):
    def group(**sequences):
        dataset = pydicom.Dataset()
        for name, attributes in sequences.items():
            (item := pydicom.Dataset()).update(attributes)
            setattr(dataset, name, [item])
        return dataset

    shared = group(
        PixelMeasuresSequence={"PixelSpacing": [0.75, 0.5]},
        PlaneOrientationSequence={"ImageOrientationPatient": [1, 0, 0, 0, 1, 0]},
    )
    own = [
        group(
            PlanePositionSequence={"ImagePositionPatient": [0, 0, -3 * z]},
            PixelValueTransformationSequence={"RescaleSlope": z + 1},
        )
        for z in range(8)
    ]
    write_dicom(
        path := tmp_path / "a.dcm",
        VALUES,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=own,
    )
    assert np.array_equal(values_of(path), (VALUES * np.arange(1, 9)[:, None, None])[::-1])
    assert read_bands(path).grid.spacing == (3, 0.75, 0.5)


def test_lossless_jpeg_needs_no_plug_in(tmp_path):
    values = STORED.T[0].copy() - 200
    write_dicom(path := tmp_path / "a.dcm", values, PixelPaddingValue=int(values[0, 0]))
    dataset = pydicom.dcmread(path)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.JPEGLosslessSV1
    encoded = imagecodecs.jpeg8_encode(values.view(np.uint16), lossless=True, bitspersample=16)
    dataset.PixelData = pydicom.encaps.encapsulate([encoded])
    dataset.save_as(path)
    assert np.array_equal(values_of(path), values)
    assert np.array_equal(read_bands(path).valid, values != values[0, 0])


@pytest.mark.parametrize(
    "name",
    [
        "CT_small.dcm",
        "MR_small_bigendian.dcm",
        "MR_small_RLE.dcm",
        "rtdose.dcm",
        "SC_rgb_jpeg_dcmtk.dcm",
    ],
)
def test_pydicoms_own_files_have_its_values(name):
    dataset, read = pydicom.dcmread(SAMPLES / name), read_bands(SAMPLES / name)
    expected = pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
    expected = expected * float(dataset.get("DoseGridScaling", 1))
    np.testing.assert_allclose(
        np.squeeze(read.grid.as_stored(read.raster.values)), expected, rtol=1e-6
    )
    assert read.grid.layout.steps[-2:] == pytest.approx(list(map(float, dataset.PixelSpacing)))


def write_segmentation(path, layers, segments, start=(0, 0, 0)):
    """`segments` have a name, a layer and a value."""
    affine = np.diag([-1, -1, 1, 1]) @ AFFINE
    header = {"space": "left-posterior-superior", "space origin": (affine @ [*start, 1])[:3]}
    header |= {"space directions": affine[:3, :3].T, "kinds": ["domain"] * 3}
    if layers.ndim == 4:
        header["space directions"] = np.vstack([[np.nan] * 3, header["space directions"]])
        header["kinds"] = ["list", *header["kinds"]]
    for number, fields in enumerate(segments):
        header |= {
            f"Segment{number}_{key}": str(value)
            for key, value in zip(("Name", "Layer", "LabelValue"), fields, strict=True)
        }
    Path(path).parent.mkdir(exist_ok=True)
    nrrd.write(str(path), layers, header)
    Path(path).write_bytes(Path(path).read_bytes().replace(b"lesion", "lésion".encode(), 1))


def test_slicers_segments_are_matched_by_name_and_the_rest_is_background(tmp_path):
    labels = np.zeros_like(STORED, np.uint8)
    labels[5:30, 4:20, :], labels[10:14, 8:12, 3:5] = 1, 2
    cropped, start = labels[5:30, 4:20], (5, 4, 0)
    write_segmentation(
        tmp_path / "masks/a.seg.nrrd", cropped, [("liver", 0, 1), ("lesion", 0, 2)], start
    )
    write_segmentation(
        tmp_path / "masks/b.seg.nrrd", 3 - cropped, [("lesion", 0, 1), ("liver", 0, 2)], start
    )
    layers = np.uint8([cropped == 2, cropped > 0])
    write_segmentation(
        tmp_path / "masks/c.seg.nrrd", layers, [("lesion", 0, 1), ("liver", 1, 1)], start
    )
    for name in "abc":
        write_dicom_series(tmp_path / "images" / name, STORED, AFFINE)
    dataset = ahnseg.open_dataset("folder", tmp_path)
    assert dataset.classes.names == ("background", "liver", "lésion")
    for sample in dataset.samples:
        assert np.array_equal(sample.load(dataset.classes)[1], labels.T)
        found = ahnseg.measure(sample.mask.path, image=sample.image.path).classes
        assert {row["class"]: row["pixels"] for row in found} == dict(
            zip(dataset.classes.names, np.bincount(labels.ravel()), strict=True)
        )


def test_an_nrrd_reads_no_file_that_is_not_its_own(tmp_path):
    nrrd.write(str(path := tmp_path / "a.nhdr"), STORED, {"encoding": "raw"})
    (tmp_path / "a.raw").rename(tmp_path / "other.raw")
    path.write_text(path.read_text().replace("a.raw", str(tmp_path / "other.raw")))
    with pytest.raises(AhnsegError, match="its values are not beside it"):
        values_of(path)


def test_a_folder_of_masks_follows_the_slices_names_and_not_their_order(tmp_path):
    write_dicom_series(tmp_path / "ct", STORED, AFFINE, [f"IM{7 - z}.dcm" for z in range(8)])
    write_slices(tmp_path / "masks", LABELS[::-1])
    mask = read_mask(Source(tmp_path / "masks"), read_bands(tmp_path / "ct").grid)
    assert np.array_equal(mask.slots, LABELS)
