"""Read and write NRRD, and 3D Slicer's segmentations. Their arrays run x, y, z, as NIfTI's do."""

import html
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.io.image_file import UNNAMED, ImageFile, Series, array_file, import_extra
from ahnseg.io.raster import COLOURS
from ahnseg.io.result_image import ResultImage
from ahnseg.io.source import Source
from ahnseg.runtime.limits import require_memory
from ahnseg.transform import LPS_TO_RAS, Transform

Header = dict[str, Any]
# Slicer has no segment for the value 0, but our labels may have a class for it.
_NAME_OF_ZERO = "ahnseg_NameOfZero"
_IN_SPACE = ("domain", "space")


@contextmanager
def open_image(source: Source, _: Series) -> Iterator[ImageFile]:
    nrrd = import_extra("nrrd", "NRRD", "volumes")
    with source.local_path() as path, path.open("rb") as stream:
        # Slicer writes its names in UTF-8, which pynrrd would take for ASCII.
        header = nrrd.read_header(line.decode(errors="replace") for line in stream)
        if named := header.pop("data file", None) or header.pop("datafile", None):
            if not source.sidecar(Path(named).name.lower()):
                raise AhnsegError(
                    f"its values are not beside it, as {path.stem}.raw; save it as .nrrd"
                )
            header["data file"] = path.stem + Path(named).name.removeprefix(source.path.stem)
        shape, dtype = tuple(map(int, header["sizes"])), _dtype(header["type"])

        @cache
        def values() -> np.ndarray:
            require_memory(2 * prod(shape) * dtype.itemsize, "reading it", "save it as NIfTI")
            return np.asarray(nrrd.read_data(header, stream, str(path)))

        axes = _axes(header)
        file = array_file(
            np.broadcast_to(dtype.type(), shape), axes, form="nrrd", has_colours=False
        )
        file = replace(file, read=lambda box: values()[box], is_column_major=True)
        file = replace(file, transform=_transform(header, axes), names=COLOURS * ("S" in axes))
        yield _as_segmentation(file, header) if "Segment0_Name" in header else file


def _dtype(name: str) -> np.dtype:
    """Convert one of NRRD's many names for a type, such as "unsigned short" or "uint16_t"."""
    if name in ("float", "double"):
        return np.dtype(np.float32 if name == "float" else np.float64)
    sizes = {"char": 1, "8": 1, "short": 2, "16": 2, "long": 8, "64": 8}
    size = next((size for word, size in sizes.items() if word in name), 4)
    return np.dtype(f"{'u' if name.startswith('u') else 'i'}{size}")


def _axes(header: Header) -> str:
    count, in_space = len(header["sizes"]), iter("XYZ")
    directions = header.get("space directions", np.zeros((count, 1)))
    letters = ""
    for kind, direction in zip(header.get("kinds", ["???"] * count), directions, strict=True):
        if kind in (*_IN_SPACE, "???", "none") and not np.isnan(direction).any():
            letters += next(in_space, UNNAMED)
        else:
            letters += {"time": "T", "list": UNNAMED}.get(kind, "S" if "RGB" in kind else "C")
    return letters


def _transform(header: Header, axes: str) -> Transform:
    in_space = [position for position, axis in enumerate(axes) if axis in "XYZ"]
    if "space directions" not in header:
        steps, units = (
            header.get("spacings", [0] * len(axes)),
            header.get("units", [""] * len(axes)),
        )
        return Transform.of_steps(
            {axes[n]: steps[n] for n in in_space}, {axes[n]: units[n] for n in in_space}
        )
    columns = np.asarray(header["space directions"])[in_space, :3].T
    affine, origin = np.eye(4), np.asarray(header.get("space origin", [0] * 3))[:3]
    affine[: len(columns), : len(in_space)], affine[: len(origin), 3] = columns, origin
    if len(in_space) == 2:
        affine[:3, 2] = (normal := np.cross(*affine[:3, :2].T)) / np.linalg.norm(normal)
    # As in "left-posterior-superior", or "LPS".
    space = re.sub(r"(\w)[a-z]+-?", r"\1", header.get("space", "")).upper()[:3]
    if in_patient := space in ("RAS", "LAS", "LPS"):
        affine[:2] *= [[1 if way in "RA" else -1] for way in space[:2]]
    unit = header.get("space units", ["mm" if in_patient else None])[0]
    return Transform.of_affine(affine, unit, in_patient)


def _as_segmentation(file: ImageFile, header: Header) -> ImageFile:
    """Name Slicer's segments, and merge the layers in which it keeps those that overlap."""
    keys = [key.removesuffix("Name") for key in header if re.fullmatch(r"Segment\d+_Name", key)]
    # Slicer before 4.11 gave each segment a layer, and the value 1.
    layers = [int(header.get(f"{key}Layer", number)) for number, key in enumerate(keys)]
    stored = [int(header.get(f"{key}LabelValue", 1)) for key in keys]
    values = stored if len(set(stored)) == len(stored) else range(1, len(keys) + 1)
    names = {
        value: html.unescape(header[f"{key}Name"]) for value, key in zip(values, keys, strict=True)
    }
    names[0] = html.unescape(header.get(_NAME_OF_ZERO, "background"))
    file = replace(file, class_names=names, is_cropped_to_labels=True)
    if file.axes[1:] != "XYZ":
        return file
    every, merged = file.read_all(), np.zeros(file.shape[1:], np.min_scalar_type(max(values)))
    segments = list(zip(layers, stored, values, strict=True))
    segments.sort(key=lambda each: -np.count_nonzero(every[each[0]] == each[1]))
    for layer, own, value in segments:  # so that the smaller one wins, as with shapes
        merged[every[layer] == own] = value
    return array_file(merged, "XYZ", form="nrrd", transform=file.transform, **file.tags())


def write_image(result: ResultImage, path: Path) -> None:
    """Write a compressed NRRD. Labels name their classes as Slicer's segmentations do."""
    nrrd, result = import_extra("nrrd", "NRRD", "volumes"), result.in_order("XYZT")
    layout = result.axis_layout
    axes, in_patient = layout.axes + "C" * bool(result.bands), layout.transform.in_patient
    header: Header = {"kinds": [{"T": "time", "C": "list"}.get(axis, "domain") for axis in axes]}
    if any(layout.steps):
        unit = layout.transform.unit or layout.unit
        affine = (LPS_TO_RAS if in_patient else np.eye(4)) @ layout.affine_in(unit)
        columns = dict(zip("XYZ", affine[:3].T, strict=False))
        header |= {"space": "left-posterior-superior"} if in_patient else {"space dimension": 3}
        header["space directions"] = np.array([columns.get(axis, [np.nan] * 3) for axis in axes])
        header["space origin"] = affine[:3, 3]
        if unit:
            header["space units"] = [{"µm": "um", "Å": "angstrom"}.get(unit, unit)] * 3
    if result.bands:  # which NRRD has no field to name
        header["ahnseg_bands"] = json.dumps(result.bands)
    if 0 in result.classes:
        header[_NAME_OF_ZERO] = _as_ascii(result.classes[0][0])
    segments = [(value, *own) for value, own in result.classes.items() if value]
    for number, (value, name, colour) in enumerate(segments):
        fields = {"ID": f"Segment_{value}", "Name": _as_ascii(name)}
        fields |= {"LabelValue": str(value), "Layer": "0"}
        fields["Color"] = " ".join(f"{each / 255:.3f}" for each in colour)
        header |= {f"Segment{number}_{key}": text for key, text in fields.items()}
    with path.open("wb") as stream:
        nrrd.write(stream, result.values, header, compression_level=1)


def _as_ascii(name: str) -> str:
    """Escape the letters that pynrrd cannot write."""
    return name.encode("ascii", "xmlcharrefreplace").decode()
