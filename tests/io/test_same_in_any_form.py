"""One volume or scene, stored with random flips, axis orders, crops, units and value scales.

Each format varies all that it can state. The sizes, means and shares must never change.
"""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import rasterio
import tifffile
import zarr
from maps import write_map
from rasterio.transform import Affine
from stacks import write_dicom_series

import ahnseg

MILLIMETRES = {"m": 1000, "mm": 1, "um": 1e-3, "nm": 1e-6, "angstrom": 1e-7}
LONG_NAMES = {"m": "meter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}
MARGIN = 3


@dataclass(frozen=True)
class Placed:
    """Values along x, y and z, with the affine that places them, in millimetres."""

    values: np.ndarray
    affine: np.ndarray

    def turned(self, random):
        order = random.permutation(3)
        return Placed(self.values.transpose(order), self.affine[:, [*order, 3]])

    def flipped(self, random):
        return self._sliced([slice(None, None, random.choice([1, -1])) for _ in range(3)])

    def cropped(self, random):
        """The margin is background, so no object is cut."""
        cuts = random.integers(0, MARGIN + 1, (3, 2))
        return self._sliced(
            [slice(a, n - b) for (a, b), n in zip(cuts, self.values.shape, strict=True)]
        )

    def _sliced(self, sides):
        change = np.eye(4)
        for axis, (side, length) in enumerate(zip(sides, self.values.shape, strict=True)):
            change[axis, 3], _, change[axis, axis] = side.indices(length)
        return Placed(self.values[tuple(sides)], self.affine @ change)

    def in_unit(self, unit):
        return np.diag([1 / MILLIMETRES[unit]] * 3 + [1]) @ self.affine

    def steps(self, unit):
        return np.linalg.norm(self.in_unit(unit)[:3, :3], axis=0).tolist()


def scaled(values, random, offsets=(0, -1024, 100)):
    """Stored values, with the slope and the offset that give the true ones back."""
    slope, offset = float(random.choice([1, 0.5, 0.125])), float(random.choice(offsets))
    return np.rint((values - offset) / slope).astype(np.int16), slope, offset


def as_nifti(name, volume, random):
    volume, unit = volume.flipped(random).turned(random), random.choice(["m", "mm", "um"])
    stored, slope, offset = scaled(volume.values, random)
    image = nibabel.Nifti1Image(stored, volume.in_unit(unit))
    image.header.set_xyzt_units({"m": "meter", "mm": "mm", "um": "micron"}[unit])
    image.header.set_slope_inter(slope, offset)
    nibabel.save(image, path := name + random.choice([".nii", ".nii.gz"]))
    return path


def as_nrrd(name, volume, random):
    volume, unit = volume.flipped(random).turned(random), str(random.choice(["mm", "um"]))
    space = str(random.choice(["RAS", "LPS", "left-anterior-superior"]))
    signs = {"RAS": [1, 1], "LPS": [-1, -1]}.get(space, [-1, 1])
    affine = np.diag([*signs, 1, 1]) @ volume.in_unit(unit)
    header = {"space": space, "space directions": affine[:3, :3].T, "space origin": affine[:3, 3]}
    path = name + random.choice([".nrrd", ".nhdr"])
    nrrd.write(path, volume.values, header | {"space units": [unit] * 3})
    return path


def as_dicom(name, volume, random):
    volume = volume.flipped(random).turned(random)
    stored, slope, offset = scaled(volume.values, random)
    names = [f"{number}.dcm" for number in random.permutation(stored.shape[2])]
    write_dicom_series(
        name, stored, volume.affine, names, RescaleSlope=slope, RescaleIntercept=offset
    )
    return name


def as_mrc(name, volume, random):
    volume = volume.turned(random)
    affine = volume.in_unit("angstrom")
    cells = np.abs(affine[:3, :3]).argmax(axis=0)
    with mrcfile.new(path := f"{name}.mrc", volume.values.T.astype(np.int16)) as mrc:
        mrc.header.mapc, mrc.header.mapr, mrc.header.maps = cells + 1
        mrc.voxel_size = tuple(affine[:3, :3].sum(axis=1))
        mrc.header.origin = tuple(affine[:3, 3])
    return path


def as_zarr(name, volume, random):
    volume = volume.flipped(random).turned(random)
    axes, scale, shift = [], [], []
    for column, world in enumerate(np.abs(volume.affine[:3, :3]).argmax(axis=0)):
        unit = random.choice(list(LONG_NAMES))
        axes.append({"name": "xyz"[world], "type": "space", "unit": LONG_NAMES[unit]})
        scale.append(volume.in_unit(unit)[world, column])
        shift.append(volume.in_unit(unit)[world, 3])
    group = zarr.open_group(path := f"{name}.ome.zarr", mode="w", zarr_format=2)
    group.create_array("0", data=np.ascontiguousarray(volume.values))
    changes = [{"type": "scale", "scale": scale}, {"type": "translation", "translation": shift}]
    level = {"path": "0", "coordinateTransformations": changes}
    group.attrs["multiscales"] = [{"axes": axes, "datasets": [level]}]
    return path


def as_imagej(name, volume, random):
    unit, depth_unit = random.choice(["mm", "um", "nm"], 2)
    stored, slope, offset = scaled(volume.values, random, offsets=(0, -1024))
    if name == "mask":  # whose values ImageJ only ever shifts
        stored, slope = volume.values - offset, 1
    (across, down, _), depth = volume.steps(unit), volume.steps(depth_unit)[2]
    said = {"axes": "ZYX", "unit": unit, "zunit": depth_unit, "spacing": depth}
    said |= {"cf": 0, "c0": offset, "c1": slope}
    options = {"imagej": True, "resolution": (1 / across, 1 / down), "metadata": said}
    tifffile.imwrite(path := f"{name}.tif", stored.T.astype(np.uint16), **options)
    return path


def as_ome(name, volume, random):
    said = {"axes": "ZYX"}
    for axis, letter in enumerate("XYZ"):
        unit = str(random.choice(["m", "mm", "nm"]))
        said |= {
            f"PhysicalSize{letter}": volume.steps(unit)[axis],
            f"PhysicalSize{letter}Unit": unit,
        }
    tifffile.imwrite(path := f"{name}.ome.tif", volume.values.T, metadata=said)
    return path


def scene(random, shape):
    """Boxes of two classes, and an image in which every voxel has its own value."""
    labels = np.zeros(shape, np.uint8)
    for number in range(6):
        starts = [random.integers(MARGIN, max(side - MARGIN - 4, MARGIN + 1)) for side in shape]
        labels[tuple(slice(at, at + random.integers(2, 5)) for at in starts)] = 1 + number % 2
    return random.integers(0, 1000, shape).astype(np.int16), labels


def figures(run, image, mask):
    """For classes 1 and 2: the size that `measure` gives, its mean, and `data check`'s share."""
    found = ahnseg.measure(mask, image=image)
    checked = json.loads(
        run(
            "data", "check", "--images", image, "--masks", mask, "--json", "--ignore-index=none"
        ).stdout
    )
    shares, rows = {row["name"]: row["share"] for row in checked["classes"]}, []
    for name in ("class 1", "class 2"):
        objects = [row for row in found.objects if row["class"] == name]
        unit, _, power = objects[0]["unit"].partition("^")
        size = sum(row["size"] for row in objects) * MILLIMETRES.get(unit, 1) ** int(power or 1)
        means = [next(row[key] for key in row if key.startswith("mean_")) for row in objects]
        rows.append(
            [size, np.average(means, weights=[row["pixels"] for row in objects]), shares[name]]
        )
    return rows


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("write_image", "write_mask"),
    [
        *((a, b) for a in (as_nifti, as_nrrd, as_dicom) for b in (as_nifti, as_nrrd)),
        *((a, b) for a in (as_mrc, as_zarr) for b in (as_mrc, as_zarr)),
        *((a, b) for a in (as_imagej, as_ome) for b in (as_imagej, as_ome)),
    ],
)
def test_a_volume(run, write_image, write_mask, seed):
    random = np.random.default_rng([seed, *f"{write_image.__name__}{write_mask.__name__}".encode()])
    values, labels = scene(random, tuple(random.integers(12, 20, 3)))
    affine = np.diag([*random.choice([0.25, 0.4, 0.7, 2], 3), 1])
    affine[:3, 3] = random.uniform(-20, 20, 3) * (seed > 0)
    if write_mask in (as_nifti, as_nrrd) and seed == 2:  # an oblique scan
        affine = nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.3, 0.2, 0.1)) @ affine
    image = Placed(values, affine)
    mask = replace(image, values=labels)
    if write_mask not in (as_imagej, as_ome):
        mask = mask.cropped(random)
    found = figures(run, write_image("image", image, random), write_mask("mask", mask, random))
    voxel = abs(np.linalg.det(affine))
    expected = [
        [(labels == n).sum() * voxel, values[labels == n].mean(), (labels == n).mean()]
        for n in (1, 2)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def write_placed_map(name, placed, random, driver, scales=False):
    """Write the only slice, with x and y in metres or in feet, in any of eight orientations."""
    placed = placed.flipped(random)
    if driver != "ENVI" and random.random() < 0.5:
        placed = Placed(placed.values.swapaxes(0, 1), placed.affine[:, [1, 0, 2, 3]])
    unit, metres = ("m", 1) if driver == "ENVI" or random.random() < 0.5 else ("us-ft", 1200 / 3937)
    matrix = placed.affine[:2, [0, 1, 3]] / metres
    transform = Affine(*(matrix @ [[1, 0, -0.5], [0, 1, -0.5], [0, 0, 1]]).ravel())
    if driver == "ENVI" and (transform.a < 0 or transform.e > 0):  # which it cannot state
        return write_placed_map(name, placed, random, driver, scales)
    stored, slope, offset = scaled(placed.values, random, (0, -1024))
    path = name + {"GTiff": ".tif", "ENVI": ".img", "PNG": ".png"}[driver]
    crs = f"+proj=utm +zone=32 +datum=WGS84 +units={unit}"
    pixels = (stored.astype(np.uint16) if scales else placed.values)[..., 0].T
    write_map(path, pixels, transform=transform, crs=crs, driver=driver)
    if scales:
        with rasterio.open(path, "r+") as file:
            file.scales, file.offsets = [slope], [offset]
    return path


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("mask_driver", ["GTiff", "ENVI", "PNG"])
@pytest.mark.parametrize("image_driver", ["GTiff", "ENVI", "a folder"])
def test_a_map(run, image_driver, mask_driver, seed):
    random = np.random.default_rng([seed, *f"{image_driver}{mask_driver}".encode()])
    values, labels = scene(random, (30, 24))
    affine = nibabel.affines.from_matvec(np.diag([10.0, -10, 1]), [500_005, 5_000_005, 0])
    image = Placed(values[..., None], affine)
    cuts = random.integers(0, MARGIN + 1, 4)
    box = slice(cuts[0], 30 - cuts[1]), slice(cuts[2], 24 - cuts[3]), slice(None)
    mask = Placed(labels[..., None], affine)._sliced(box)
    if image_driver == "a folder":
        for band in ("B2", "B3"):
            path = write_placed_map(
                f"scene/a_{band}", image, np.random.default_rng(seed), "GTiff", True
            )
        path = str(Path(path).parent)
    else:
        path = write_placed_map("image", image, random, image_driver, scales=True)
    found = figures(run, path, write_placed_map("mask", mask, random, mask_driver))
    hectares = 0.01 / 0.9996**2  # UTM shrinks lengths on its central meridian
    expected = [
        [(labels == n).sum() * hectares, values[labels == n].mean(), (labels == n).mean()]
        for n in (1, 2)
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
