"""Write labels and probabilities as TIFF: for ImageJ, as OME-TIFF or as GeoTIFF."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.io.formats.geo import map_tags
from ahnseg.io.lazy import copy_window
from ahnseg.io.result_image import ResultImage, planes
from ahnseg.transform import Georeference
from ahnseg.units import METRES

# The `header` of an OME-TIFF's layout.
OME = "OME"
_IMAGEJ_UNITS = {"µm": "um", "Å": "\\u00C5", None: "pixel"}
_IMAGEJ_AXES = ("YX", "ZYX", "TYX", "TZYX")
_TILE, _TILED_FROM_BYTES = 256, 1 << 27


def write_image(result: ResultImage, path: Path) -> None:
    """Write a map as a GeoTIFF, and others in ImageJ's form if that suits, or else in OME's."""
    import tifffile

    values, axes = result.values, result.axis_layout.axes
    if result.bands:
        values, axes = np.moveaxis(values, -1, -3), f"{axes[:-2]}CYX"
    is_map = result.georeference is not None or result.no_data is not None
    options = _map_options(result) if is_map else _microscopy_options(result, axes)
    is_large = values[(0,) * (values.ndim - 2)].nbytes >= _TILED_FROM_BYTES
    is_tiled = not options.get("imagej") and (is_large or is_map)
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
            strip = copy_window(values, (*index, slice(top, top + _TILE)))
            yield from (strip[:, left : left + _TILE] for left in range(0, width, _TILE))


def _palette(result: ResultImage) -> np.ndarray | None:
    # ImageJ knows no palette of 16 bits.
    if not result.classes or (result.values.dtype != np.uint8 and result.no_data is None):
        return None
    palette = np.zeros((3, 256**result.values.itemsize), np.uint16)
    for value, (_, colour) in result.classes.items():
        palette[:, value] = np.multiply(colour, 257)
    return palette


def _map_options(result: ResultImage) -> dict[str, Any]:
    no_data = np.nan if result.values.dtype.kind == "f" else result.no_data
    return {
        "extratags": map_tags(
            result.georeference or Georeference(None, None), no_data, result.bands
        ),
        "planarconfig": "separate" if result.bands[1:] else None,
        "description": result.description,
        "metadata": None,
    }


def _microscopy_options(result: ResultImage, axes: str) -> dict[str, Any]:
    is_imagej = axes in _IMAGEJ_AXES and result.axis_layout.header != OME
    is_imagej = is_imagej and result.values.dtype in (np.uint8, np.uint16)
    is_ome = not is_imagej and axes.endswith("YX")
    metadata = _ome_metadata(result, axes) if is_ome else _imagej_metadata(result)
    options = {"imagej": is_imagej, "ome": is_ome, "metadata": metadata}
    return options | _resolution(result, is_imagej)


def _resolution(result: ResultImage, is_imagej: bool) -> dict[str, Any]:
    axis_layout = result.axis_layout
    across, down = axis_layout.step("X"), axis_layout.step("Y")
    if not (across and down):
        return {}
    if is_imagej or axis_layout.unit not in METRES:
        unit = {"inch": "INCH", "cm": "CENTIMETER"}.get(axis_layout.unit or "", "NONE")
        return {"resolution": (1 / across, 1 / down), "resolutionunit": unit}
    in_a_centimetre = METRES["cm"] / METRES[axis_layout.unit]
    dots = in_a_centimetre / across, in_a_centimetre / down
    return {"resolution": dots, "resolutionunit": "CENTIMETER"} if max(dots) < 2**32 else {}


def _imagej_metadata(result: ResultImage) -> dict[str, Any]:
    axis_layout = result.axis_layout
    said = {"axes": axis_layout.axes, "spacing": axis_layout.step("Z"), "Info": result.description}
    if axis_layout.step("X"):
        unit = _IMAGEJ_UNITS.get(axis_layout.unit, axis_layout.unit)
        said["unit"] = str(unit).encode("ascii", "backslashreplace").decode()
    return {key: value for key, value in said.items() if value}


def _ome_metadata(result: ResultImage, axes: str) -> dict[str, Any]:
    axis_layout = result.axis_layout
    said: dict[str, Any] = {"axes": axes}
    if result.bands:
        said["Channel"] = {"Name": list(result.bands)}
    if result.description:
        said["Description"] = result.description
    for axis in "ZYX":
        if step := axis_layout.step(axis):
            said[f"PhysicalSize{axis}"] = step
            said[f"PhysicalSize{axis}Unit"] = {"inch": "in", None: "pixel"}.get(
                axis_layout.unit, axis_layout.unit
            )
    return said
