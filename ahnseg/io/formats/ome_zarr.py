"""Read and write OME-Zarr up to 0.5. The finest level is read, and labels have all the levels."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout
from ahnseg.io.image_file import (
    UNNAMED,
    ImageFile,
    Series,
    array_file,
    choose_series,
    import_extra,
)
from ahnseg.io.lazy import piece_boxes
from ahnseg.io.result_image import ResultImage
from ahnseg.io.source import Source
from ahnseg.transform import Transform
from ahnseg.units import convert_length, parse_unit

_UNIT_NAMES = {
    "pm": "picometer",
    "Å": "angstrom",
    "nm": "nanometer",
    "µm": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
    "km": "kilometer",
}
_CHUNK = {"Z": 32, "Y": 256, "X": 256}


@contextmanager
def open_image(source: Source, series: Series) -> Iterator[ImageFile]:
    zarr = import_extra("zarr", "OME-Zarr", "volumes")
    form = "ome.zarr" if source.path.name.lower().endswith(".ome.zarr") else "zarr"
    with source.local_path() as path:
        # bioformats2raw keeps each image in a numbered group.
        numbered = takewhile(_is_image, (path / str(number) for number in count()))
        groups = [] if _is_image(path) else list(numbered)
        images = [(group, each) for group in groups or [path] for each in _multiscales(group)]
        if not images:
            array = _array(zarr, path, "")
            header = {"format": array.metadata.zarr_format}
            yield array_file(array, form=form, header=header, kind="array", has_colours=False)
            return
        group, levels = images[choose_series([each.get("name", "") for _, each in images], series)]
        array = _array(zarr, group, levels["datasets"][0]["path"])
        file = array_file(array, form=form, has_colours=False, is_windowed=True)
        yield _describe(file, array.metadata.zarr_format, levels, _attributes(group))


def _multiscales(group: Path) -> list[dict[str, Any]]:
    return list(_attributes(group).get("multiscales", ()))


def _is_image(group: Path) -> bool:
    return bool(_multiscales(group))


def _attributes(group: Path) -> dict[str, Any]:
    said = _json(group / "zarr.json").get("attributes") or _json(group / ".zattrs")
    return dict(said.get("ome", said))


def _json(path: Path) -> dict[str, Any]:
    return dict(json.loads(path.read_bytes())) if path.is_file() else {}


def _array(zarr: Any, group: Path, inner: str) -> Any:
    if ".." in Path(inner).parts or Path(inner).is_absolute():
        raise AhnsegError(f"its image lies outside it, at {inner}; export it again")
    said = _json(group / inner / "zarr.json") or _json(group / inner / ".zarray")
    if "shape" not in said:
        raise AhnsegError("holds no OME-Zarr image; give the path of one image or array within it")
    if "pickle" in json.dumps({key: said[key] for key in said if key != "attributes"}).lower():
        raise AhnsegError("is stored with pickle, which is never loaded; save plain numbers")
    return zarr.open_array(zarr.storage.LocalStore(group / inner, read_only=True), mode="r")


def _describe(file: ImageFile, zarr_format: int, levels: Any, said: dict[str, Any]) -> ImageFile:
    listed = levels.get("axes") or list("tczyx"[-len(file.shape) :])
    listed = [each if isinstance(each, dict) else {"name": each} for each in listed]
    axes = "".join(map(_letter, listed))
    if len(axes) != len(file.shape):
        raise AhnsegError(f"names {len(axes)} axes, but has shape {file.shape}; export it again")
    places = [_scale_and_shift(level, levels, len(axes)) for level in levels["datasets"]]
    units = {axis: parse_unit(each.get("unit")) for axis, each in zip(axes, listed, strict=True)}
    affine, unit = np.eye(4), units.get("X")
    for axis, step, start in zip(axes, *places[0], strict=True):
        if axis in "XYZ":
            factor, row = convert_length(1, units[axis], unit), "XYZ".index(axis)
            affine[row, [row, 3]] = factor * step, factor * start
    transform = Transform.of_affine(affine, unit)
    if any(bool(units[axis]) != bool(unit) for axis in axes if axis in "XYZ"):
        transform = Transform.of_steps(dict(zip(axes, places[0][0], strict=True)), units)
    names = tuple(str(c.get("label") or "") for c in (said.get("omero") or {}).get("channels", ()))
    classes = (said.get("image-label") or {}).get("properties", ())
    return replace(
        file,
        axes=axes,
        names=names if any(names) else (),
        class_names={each["label-value"]: str(each["name"]) for each in classes if "name" in each},
        transform=transform,
        header={"format": zarr_format, "axes": listed, "levels": places},
    )


def _scale_and_shift(level: Any, levels: Any, axes: int) -> tuple[np.ndarray, np.ndarray]:
    scale, shift = np.ones(axes), np.zeros(axes)
    for owner in (level, levels):
        for change in owner.get("coordinateTransformations") or ():
            scale = scale * change.get("scale", 1)
            shift = shift * change.get("scale", 1) + change.get("translation", 0)
    return scale, shift


def _letter(axis: dict[str, Any]) -> str:
    letter = {"time": "T", "channel": "C"}.get(axis.get("type", ""), str(axis["name"]).upper())
    return letter if letter in tuple("TCZYX") else UNNAMED


def write_image(result: ResultImage, path: Path) -> None:
    """Write an OME-Zarr image. Labels keep any axis of channels, with a length of 1."""
    zarr = import_extra("zarr", "OME-Zarr", "volumes")
    layout, values = result.axis_layout, result.values
    letters, own = layout.axes, "".join(map(_letter, layout.header.get("axes", ())))
    if result.bands:
        at = letters.find("T") + 1
        values, letters = np.moveaxis(values, -1, at), f"{letters[:at]}C{letters[at:]}"
    elif own.replace("C", "") == letters and "C" in own:
        values, letters = np.expand_dims(values, own.index("C")), own
    zarr_format = layout.header["format"]
    group = zarr.open_group(zarr.storage.LocalStore(path), mode="w", zarr_format=zarr_format)
    axes, scales, shifts = _describe_axes(layout, letters, own)
    options: dict[str, Any] = {"dimension_names": [axis["name"] for axis in axes]}
    if zarr_format == 2:
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    datasets = []
    for number, (scale, shift) in enumerate(zip(scales, shifts, strict=True)):
        factors = scale / scales[0]
        shape = tuple(max(int(n / f + 1e-6), 1) for n, f in zip(values.shape, factors, strict=True))
        chunks = tuple(min(_CHUNK.get(a, 1), n) for a, n in zip(letters, shape, strict=True))
        array = group.create_array(
            str(number), shape=shape, dtype=values.dtype, chunks=chunks, **options
        )
        for box in piece_boxes(shape, chunks):
            nearest = ((np.r_[side] * f).astype(int) for side, f in zip(box, factors, strict=True))
            array[box] = values[np.ix_(*nearest)] if number else np.array(values[box])
        changes = [{"type": "scale", "scale": scale.tolist()}]
        changes += [{"type": "translation", "translation": shift.tolist()}] if shift.any() else []
        datasets.append({"path": str(number), "coordinateTransformations": changes})
    name = result.description if result.bands else "labels"
    levels = {"name": name, "axes": axes, "datasets": datasets}
    key, legend = ("omero", _channels(result)) if result.bands else ("image-label", _legend(result))
    if zarr_format == 2:
        version = {"version": "0.4"}
        group.attrs.update({"multiscales": [levels | version], key: legend | version})
    else:
        group.attrs["ome"] = {"version": "0.5", "multiscales": [levels], key: legend}


def _legend(result: ResultImage) -> dict[str, Any]:
    if not (classes := result.classes.items()):
        return {}
    return {
        "colors": [{"label-value": n, "rgba": [*colour, 255]} for n, (_, colour) in classes],
        "properties": [{"label-value": n, "name": name} for n, (name, _) in classes],
    }


def _channels(result: ResultImage) -> dict[str, Any]:
    """Describe the channels for a viewer, which shows them from 0 to 1."""
    shown = {"color": "FFFFFF", "window": {"min": 0, "max": 1, "start": 0, "end": 1}}
    return {"channels": [{"label": name} | shown for name in result.bands]}


def _describe_axes(
    layout: AxisLayout, letters: str, own: str
) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """Describe the axes, and give each level's scales and shifts along them.

    They are those of the image, whose axes are `own`, with any spacing that the user gave.
    """
    levels = np.array(layout.header.get("levels", [[[], []]]))
    axes, scales = [], np.ones((len(levels), len(letters)))
    shifts = np.zeros_like(scales)
    for number, letter in enumerate(letters):
        axis = {"name": letter.lower(), "type": {"T": "time", "C": "channel"}.get(letter, "space")}
        if (at := own.find(letter)) >= 0:
            axis |= layout.header["axes"][at]
            scales[:, number], shifts[:, number] = levels[:, :, at].T
        if layout.has_given_spacing and (wanted := layout.step(letter)):
            unit = parse_unit(axis.get("unit")) or layout.unit
            scales[:, number] *= convert_length(wanted, layout.unit, unit) / abs(scales[0, number])
            axis |= {"unit": _UNIT_NAMES.get(unit, unit)} if unit else {}
        axes.append(axis)
    return axes, scales, shifts
