"""Synthetic volumes, and each format's own library to write them and to read them back."""

from pathlib import Path

import mrcfile
import nibabel
import nrrd
import numpy as np
import pydicom
import tifffile
import zarr
from PIL import Image
from scipy import ndimage

# Along Z, Y and X, in micrometres.
SPACING = (2.0, 1.25, 1.0)


def balls(seed, shape=(20, 36, 44), noise=22):
    """Bright balls and dark ones, as bytes, with their labels."""
    random, labels = np.random.default_rng(seed), np.zeros(shape, np.uint8)
    places = np.moveaxis(np.indices(shape), 0, -1) * SPACING
    for number in range(max(labels.size // 4000, 4)):
        centre = random.uniform(0, 1, 3) * shape * SPACING
        labels[np.linalg.norm(places - centre, axis=-1) < random.uniform(7, 10)] = 1 + number % 2
    greys = ndimage.gaussian_filter(np.array([120.0, 180, 60])[labels], 0.5)
    return np.clip(random.normal(greys, noise), 0, 255).astype(np.uint8), labels


def few_slices(labels, numbers, empty=255):
    sparse = np.full_like(labels, empty)
    sparse[list(numbers)] = labels[list(numbers)]
    return sparse


def write_imagej(path, values, axes="ZYX", spacing=SPACING, **options):
    said = {"axes": axes, "spacing": spacing[0], "unit": "um"}
    resolution = 1 / spacing[2], 1 / spacing[1]
    tifffile.imwrite(path, values, imagej=True, resolution=resolution, metadata=said, **options)


def write_with_pixel_size(path, photo, micrometres):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, photo, resolution=(1e4 / micrometres,) * 2, resolutionunit="CENTIMETER")


def write_ome(path, values, axes="ZYX"):
    said = {f"PhysicalSize{axis}": step for axis, step in zip("ZYX", SPACING, strict=True)}
    tifffile.imwrite(path, values, ome=True, compression="zlib", metadata=said | {"axes": axes})


def read_tiff(path):
    with tifffile.TiffFile(path) as tiff:
        series = tiff.series[0]
        if tiff.is_ome:
            said = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
            assert said["PhysicalSizeXUnit"] == "µm"
            return series.asarray(), series.axes, [said[f"PhysicalSize{axis}"] for axis in "ZYX"]
        down, across = tiff.pages.first.resolution[::-1]
        assert tiff.imagej_metadata["unit"] == "um"
        steps = [tiff.imagej_metadata.get("spacing"), 1 / down, 1 / across]
        return series.asarray(), series.axes, steps


def nifti_of(values):
    affine = np.diag([*SPACING[::-1], 1])
    affine[:3, 3] = 5, -7, 11
    image = nibabel.Nifti1Image(values.T, affine)
    image.header.set_xyzt_units("micron")
    return image


def write_nifti(path, values):
    nibabel.save(nifti_of(values), path)


def read_nifti(path):
    image = nibabel.load(path)
    assert np.array_equal(image.affine, nifti_of(np.zeros((1, 1, 1))).affine)
    assert image.header.get_xyzt_units()[0] == "micron"
    return np.asarray(image.dataobj).T, "ZYX", image.header.get_zooms()[2::-1]


def write_mrc(path, values):
    with mrcfile.new(path, values) as mrc:
        mrc.voxel_size = tuple(step * 1e4 for step in SPACING[::-1])
        mrc.header.origin = 10, 20, 30


def read_mrc(path):
    assert mrcfile.validate(path)
    with mrcfile.open(path) as mrc:
        assert mrc.header.origin.tolist() == (10, 20, 30)
        return mrc.data.copy(), "ZYX", [step / 1e4 for step in mrc.voxel_size.tolist()[::-1]]


def write_zarr(path, values, axes="ZYX", zarr_format=2):
    group = zarr.open_group(path, mode="w", zarr_format=zarr_format)
    group.create_array("s0", data=values, chunks=(*[1] * (values.ndim - 3), 7, 16, 16))
    kinds = {"T": {"type": "time"}, "C": {"type": "channel"}}
    in_space = {"type": "space", "unit": "micrometer"}
    scale = {"type": "scale", "scale": [*[1] * (values.ndim - 3), *SPACING]}
    levels = {
        "axes": [{"name": axis.lower()} | kinds.get(axis, in_space) for axis in axes],
        "datasets": [{"path": "s0", "coordinateTransformations": [scale]}],
    }
    said = {"multiscales": [levels]}
    group.attrs.update(said if zarr_format == 2 else {"ome": said | {"version": "0.5"}})


def read_zarr(path):
    group = zarr.open_group(path, mode="r")
    said = dict(group.attrs).get("ome", group.attrs)
    (levels,) = said["multiscales"]
    assert "image-label" in said
    assert levels["axes"][-1]["unit"] == "micrometer"
    (level,) = levels["datasets"]
    axes = "".join(axis["name"].upper() for axis in levels["axes"])
    return group[level["path"]][:], axes, level["coordinateTransformations"][0]["scale"][-3:]


def write_slices(folder, values, numbers=None):
    folder.mkdir(parents=True)
    for number in numbers or range(len(values)):
        Image.fromarray(values[number]).save(folder / f"slice{number}.png")


def write_nrrd(path, values):
    header = {"space": "RAS", "space directions": np.diag(SPACING[::-1]), "space units": ["um"] * 3}
    nrrd.write(str(path), values.T, header | {"space origin": [5, -7, 11]})


def read_nrrd(path):
    values, header = nrrd.read(str(path))
    assert header["space"] == "left-posterior-superior"
    assert header["space origin"].tolist() == [-5, 7, 11]
    return values.T, "ZYX", (np.diag(header["space directions"]) * [-1, -1, 1])[::-1]


# By the input's name: its writer, the name of its labels, and their reader.
FORMATS = {
    "a.tif": (write_imagej, "a.labels.tif", read_tiff),
    "a.ome.tif": (write_ome, "a.ome.labels.tif", read_tiff),
    "a.nii": (write_nifti, "a.labels.nii", read_nifti),
    "a.nii.gz": (write_nifti, "a.labels.nii.gz", read_nifti),
    "a.nrrd": (write_nrrd, "a.labels.nrrd", read_nrrd),
    "a.mrc": (write_mrc, "a.labels.mrc", read_mrc),
    "a.ome.zarr": (write_zarr, "a.labels.ome.zarr", read_zarr),
    "a.zarr": (lambda *both: write_zarr(*both, zarr_format=3), "a.labels.zarr", read_zarr),
}


def write_volumes(root, seeds, write=write_imagej, ending=".tif", labelled=None, empty=255):
    for part in ("images", "masks"):
        (root / part).mkdir(parents=True)
    for seed in seeds:
        values, labels = balls(seed)
        write(root / f"images/{seed}{ending}", values)
        mask = few_slices(labels, labelled, empty) if labelled else labels
        write(root / f"masks/{seed}{ending}", mask)
    return root


def write_dicom(path, values, **attributes):
    """One CT slice of a named patient."""
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(values, "MONOCHROME2", 8 * values.itemsize)
    usual = {"SOPClassUID": pydicom.uid.CTImageStorage, "SeriesInstanceUID": "1.2.3"}
    dataset.update(usual | {"PatientName": "Private^Name", "PatientID": "Private"} | attributes)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)


def write_dicom_series(folder, values, affine, names=None, **attributes):
    """`values` are (x, y, z), and the `affine` is NIfTI's, in millimetres."""
    affine = np.diag([-1, -1, 1, 1]) @ affine
    steps = np.linalg.norm(affine[:3, :2], axis=0)
    for z, name in enumerate(names or (f"IM{z}" for z in range(values.shape[2]))):
        write_dicom(
            Path(folder, name),
            np.ascontiguousarray(values[:, :, z].T),
            PixelSpacing=steps[::-1].round(9).tolist(),
            ImageOrientationPatient=(affine[:3, :2] / steps).T.ravel().round(9).tolist(),
            ImagePositionPatient=(affine @ [0, 0, z, 1])[:3].round(6).tolist(),
            **attributes,
        )
