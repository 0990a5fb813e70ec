"""Read and write OME-Zarr up to 0.5. The finest level is read, and labels have that one alone."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import AxisLayout
from ahnseg.io.lazy import piece_boxes
from ahnseg.io.raster import Raster
from ahnseg.io.source import Source
from ahnseg.io.volume_types import UNNAMED, ResultImage, StackFile, array_file, library, real_steps
from ahnseg.units import convert_length, parse_unit

_UNIT_NAMES = {
    "Å": "angstrom",
    "nm": "nanometer",
    "µm": "micrometer",
    "mm": "millimeter",
    "cm": "centimeter",
    "m": "meter",
}
_CHUNK = {"Z": 32, "Y": 256, "X": 256}


@contextmanager
def open_zarr(source: Source) -> Iterator[StackFile]:
    zarr = library("zarr", "OME-Zarr")
    form = "ome.zarr" if source.path.name.lower().endswith(".ome.zarr") else "zarr"
    with source.local_path() as path:
        said = _attributes(path)
        # bioformats2raw keeps each image in a numbered group.
        if "multiscales" not in said and "multiscales" in _attributes(path / "0"):
            path, said = path / "0", _attributes(path / "0")
        levels = said.get("multiscales", [{}])[0]
        finest = levels.get("datasets", [{"path": ""}])[0]
        array = _array(zarr, path, finest["path"])
        header = {"format": array.metadata.zarr_format}
        file = replace(array_file(array, form, array.chunks), header=header)
        yield _describe(file, levels, finest, said) if levels else file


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


def _describe(file: StackFile, levels: Any, finest: Any, said: dict[str, Any]) -> StackFile:
    listed = levels.get("axes") or list("tczyx"[-len(file.shape) :])
    listed = [each if isinstance(each, dict) else {"name": each} for each in listed]
    axes = "".join(map(_letter, listed))
    if len(axes) != len(file.shape):
        raise AhnsegError(f"names {len(axes)} axes, but has shape {file.shape}; export it again")
    scale, shift = np.ones(len(axes)), np.zeros(len(axes))
    for owner in (finest, levels):
        for change in owner.get("coordinateTransformations") or ():
            scale = scale * change.get("scale", 1)
            shift = shift * change.get("scale", 1) + change.get("translation", 0)
    units = {axis: parse_unit(each.get("unit")) for axis, each in zip(axes, listed, strict=True)}
    unit = units.get("X")
    steps = {
        axis: convert_length(step, units[axis], unit or "") or step
        for axis, step in zip(axes, scale.tolist(), strict=True)
        if axis in "ZYX"
    }
    channels = (said.get("omero") or {}).get("channels") or ()
    names = tuple(str(each.get("label") or "") for each in channels)
    return replace(
        file,
        axes=axes,
        tags=Raster(None, "tiff", names if any(names) else (), has_colours=False),
        steps=real_steps(steps),
        unit=unit,
        header=file.header | {"axes": listed, "scale": scale.tolist(), "shift": shift.tolist()},
    )


def _letter(axis: dict[str, Any]) -> str:
    letter = {"time": "T", "channel": "C"}.get(axis.get("type", ""), str(axis["name"]).upper())
    return letter if letter in tuple("TCZYX") else UNNAMED


def write_zarr(result: ResultImage, path: Path) -> None:
    """Write an OME-Zarr image. Labels keep any axis of channels, with a length of 1."""
    zarr, axis_layout, values = library("zarr", "OME-Zarr"), result.axis_layout, result.values
    letters = axis_layout.axes
    own = "".join(map(_letter, axis_layout.header.get("axes", ())))
    if result.bands:
        at = letters.find("T") + 1
        values, letters = np.moveaxis(values, -1, at), f"{letters[:at]}C{letters[at:]}"
    elif own.replace("C", "") == letters and "C" in own:
        values, letters = np.expand_dims(values, own.index("C")), own
    zarr_format = axis_layout.header["format"]
    group = zarr.open_group(zarr.storage.LocalStore(path), mode="w", zarr_format=zarr_format)
    axes, transformations = _describe_axes(axis_layout, letters, own)
    sides = zip(letters, values.shape, strict=True)
    chunks = tuple(min(_CHUNK.get(axis, 1), side) for axis, side in sides)
    options: dict[str, Any] = {"dimension_names": [axis["name"] for axis in axes]}
    if zarr_format == 2:
        options = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    array = group.create_array(
        "0", shape=values.shape, dtype=values.dtype, chunks=chunks, **options
    )
    for box in piece_boxes(values.shape, chunks):
        array[box] = np.array(values[box])
    level = {"path": "0", "coordinateTransformations": transformations}
    name = result.description if result.bands else "labels"
    levels = {"name": name, "axes": axes, "datasets": [level]}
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


def _describe_axes(axis_layout: AxisLayout, letters: str, own: str) -> tuple[list[Any], list[Any]]:
    """Describe the axes and their transformations: the image's `own`, with any given spacing."""
    header, axes, scale, shift = axis_layout.header, [], [], []
    for letter in letters:
        kind = {"T": "time", "C": "channel"}.get(letter, "space")
        axis, step, start = {"name": letter.lower(), "type": kind}, 1.0, 0.0
        if (at := own.find(letter)) >= 0:
            axis, step, start = axis | header["axes"][at], header["scale"][at], header["shift"][at]
        if wanted := axis_layout.step(letter):
            unit = parse_unit(axis.get("unit")) or axis_layout.unit
            step = convert_length(wanted, axis_layout.unit, unit or "") or wanted
            axis |= {"unit": _UNIT_NAMES.get(unit, unit)} if unit else {}
        axes.append(axis)
        scale.append(step)
        shift.append(start)
    moved = [{"type": "translation", "translation": shift}] if any(shift) else []
    return axes, [{"type": "scale", "scale": scale}, *moved]
