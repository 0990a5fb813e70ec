"""Writing a result as a TIFF that keeps its image's pixel size, or its place on the map."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.files.maps import map_tags
from ahnseg.files.stacks.described import ResultImage, planes
from ahnseg.files.stacks.tiffs import OME
from ahnseg.grid import METRES
from ahnseg.runtime.blocks import copied

_IMAGEJ_UNITS = {"µm": "um", "Å": "\\u00C5", None: "pixel"}
_IMAGEJ_AXES = ("YX", "ZYX", "TYX", "TZYX")
_TILE, _TILED_FROM_BYTES = 256, 1 << 27


def write_tiff(result: ResultImage, path: Path) -> None:
    """A map is a GeoTIFF. Others are in ImageJ's form if that suits, and otherwise in OME's."""
    import tifffile

    values, axes = result.values, result.stacking.axes
    if result.bands:
        values, axes = np.moveaxis(values, -1, -3), f"{axes[:-2]}CYX"
    options = _map_options(result) if result.place else _microscopy_options(result, axes)
    is_large = values[(0,) * (values.ndim - 2)].nbytes >= _TILED_FROM_BYTES
    is_tiled = not options.get("imagej") and (is_large or result.place is not None)
    # Whole numbers shrink at least tenfold, floats hardly at all, and a plain TIFF holds 4 GB.
    may_be_big = values.nbytes > (2**31 if values.dtype.kind == "f" else 2**35)
    palette = _palette(result)
    tifffile.imwrite(
        path,
        _tiles(values) if is_tiled else planes(values),
        shape=values.shape,
        dtype=values.dtype,
        tile=(_TILE, _TILE) if is_tiled else None,
        bigtiff=may_be_big and not options.get("imagej"),
        photometric="minisblack" if palette is None else "palette",
        colormap=palette,
        compression="zlib",
        compressionargs={"level": 1},
        maxworkers=1,
        software="ahnseg",
        **options,
    )


def _tiles(values: np.ndarray) -> Iterator[np.ndarray]:
    *outer, height, width = values.shape
    for index in np.ndindex(*outer):
        for top in range(0, height, _TILE):
            strip = copied(values, (*index, slice(top, top + _TILE)))
            yield from (strip[:, left : left + _TILE] for left in range(0, width, _TILE))


def _palette(result: ResultImage) -> np.ndarray | None:
    if not result.classes or result.values.dtype != np.uint8:
        return None
    palette = np.zeros((3, 256), np.uint16)
    for value, (_, colour) in result.classes.items():
        palette[:, value] = np.multiply(colour, 257)
    return palette


def _map_options(result: ResultImage) -> dict[str, Any]:
    assert result.place
    return {
        "extratags": map_tags(result.place, result.values.dtype, result.bands),
        "planarconfig": "separate" if result.bands[1:] else None,
        "description": result.description,
        "metadata": None,
    }


def _microscopy_options(result: ResultImage, axes: str) -> dict[str, Any]:
    is_imagej = axes in _IMAGEJ_AXES and result.stacking.header != OME
    is_imagej = is_imagej and result.values.dtype in (np.uint8, np.uint16)
    is_ome = not is_imagej and axes.endswith("YX")
    metadata = _ome_metadata(result, axes) if is_ome else _imagej_metadata(result)
    options = {"imagej": is_imagej, "ome": is_ome, "metadata": metadata}
    return options | _resolution(result, is_imagej)


def _resolution(result: ResultImage, is_imagej: bool) -> dict[str, Any]:
    stacking = result.stacking
    across, down = stacking.step("X"), stacking.step("Y")
    if not (across and down):
        return {}
    if is_imagej or stacking.unit not in METRES:
        unit = {"inch": "INCH", "cm": "CENTIMETER"}.get(stacking.unit or "", "NONE")
        return {"resolution": (1 / across, 1 / down), "resolutionunit": unit}
    in_a_centimetre = METRES["cm"] / METRES[stacking.unit]
    dots = in_a_centimetre / across, in_a_centimetre / down
    return {"resolution": dots, "resolutionunit": "CENTIMETER"} if max(dots) < 2**32 else {}


def _imagej_metadata(result: ResultImage) -> dict[str, Any]:
    stacking = result.stacking
    said = {"axes": stacking.axes, "spacing": stacking.step("Z"), "Info": result.description}
    if stacking.step("X"):
        unit = _IMAGEJ_UNITS.get(stacking.unit, stacking.unit)
        said["unit"] = str(unit).encode("ascii", "backslashreplace").decode()
    return {key: value for key, value in said.items() if value}


def _ome_metadata(result: ResultImage, axes: str) -> dict[str, Any]:
    stacking = result.stacking
    said: dict[str, Any] = {"axes": axes}
    if result.bands:
        said["Channel"] = {"Name": list(result.bands)}
    if result.description:
        said["Description"] = result.description
    for axis in "ZYX":
        if step := stacking.step(axis):
            said[f"PhysicalSize{axis}"] = step
            said[f"PhysicalSize{axis}Unit"] = {"inch": "in", None: "pixel"}.get(
                stacking.unit, stacking.unit
            )
    return said
