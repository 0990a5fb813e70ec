"""Read and write ImageJ, OME and plain TIFF stacks, with their pixel size."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.io.geo import map_tags
from ahnseg.io.lazy import copy_window
from ahnseg.io.raster import Raster
from ahnseg.io.volume_types import UNNAMED, Piece, ResultImage, StackFile, planes, real_steps
from ahnseg.units import METRES, convert_length, parse_unit

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "µm"}
# Programs write these many dots an inch where they know no size.
_DEFAULT_DPI = (1, 72, 96, 300)
OME = "OME"
_PLAIN = ("generic", "uniform")
_IMAGEJ_UNITS = {"µm": "um", "Å": "\\u00C5", None: "pixel"}
_IMAGEJ_AXES = ("YX", "ZYX", "TYX", "TZYX")
_TILE, _TILED_FROM_BYTES = 256, 1 << 27


def tiff_file(tiff: Any, series: Any, tags: Raster) -> StackFile:
    """Describe one of tifffile's `series` as a stack."""
    shape, named, pieces = series.shape, series.axes, partial(_pieces, tiff, series)
    if len(apart := _saved_apart(tiff, series)) > 1:
        shape, named, pieces = (len(apart), *shape), "I" + named, partial(_each_series, apart)
    axes = "".join(axis if axis in "TZYXCS" else UNNAMED for axis in named)
    # tifffile calls the last two axes of any array Y and X.
    if series.kind == "shaped" and set(axes[:-2]) == {UNNAMED} and len(apart) == 1:
        axes = UNNAMED * len(axes)
    steps, unit = dict[str, float](), None
    with suppress(ValueError, TypeError, ArithmeticError):  # a damaged size should not cost it
        steps, unit = _ome_steps(tiff) if tiff.is_ome else _steps(tiff, series.keyframe)
    header = OME if tiff.is_ome else None
    return StackFile("tif", tuple(shape), axes, series.dtype, pieces, tags, steps, unit, {}, header)


def require_all_pages(tiff: Any, series: Any) -> None:
    """Refuse a truncated stack, of which tifffile would give the pages that are left."""
    found = series.size // series.keyframe.size
    is_short = found < (tiff.imagej_metadata or {}).get("images", 1) and len(tiff.series) == 1
    if series.kind in _PLAIN and found > 1 and (pointer := tiff.pages.next_page_offset):
        tiff.filehandle.seek(pointer)
        is_short |= any(tiff.filehandle.read(tiff.tiff.offsetsize))
    if is_short:
        raise AhnsegError(f"is truncated after {found} page(s); copy or export it again")


def _saved_apart(tiff: Any, series: Any) -> list[Any]:
    """List the series of a stack that a loop wrote one page at a time."""
    if series.size != series.keyframe.size or tiff.is_ome:
        return [series]
    alike = [each for each in tiff.series if each.shape == series.shape]
    return [each for each in alike if each.dtype == series.dtype] or [series]


def _each_series(every: list[Any]) -> Iterator[Piece]:
    for number, series in enumerate(every):
        yield (number,), series.asarray(maxworkers=1)


def _pieces(tiff: Any, series: Any) -> Iterator[Piece]:
    page, shape = series.keyframe, series.shape
    outer = next(count for count in range(len(shape)) if prod(shape[count:]) == page.size)
    for number, index in enumerate(np.ndindex(shape[:outer])):
        if series.dataoffset:  # ImageJ's pages after the first may have no header
            tiff.filehandle.seek(series.dataoffset + number * page.nbytes)
            values = tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, page.size)
        elif (own := series.pages[number]) is not None:
            values = own.asarray(maxworkers=1)
        else:
            raise AhnsegError("some of its slices are missing; save it as one file")
        yield index, values.reshape(shape[outer:])


def ome_pixels(tiff: Any) -> Any:
    """Find the XML element that describes its first image, or None."""
    from xml.etree import ElementTree

    return ElementTree.fromstring(tiff.ome_metadata).find("{*}Image/{*}Pixels")


def _ome_steps(tiff: Any) -> tuple[dict[str, float], str | None]:
    said = {} if (pixels := ome_pixels(tiff)) is None else pixels.attrib
    steps = real_steps({axis: said.get(f"PhysicalSize{axis}") for axis in "ZYX"})
    units = {axis: parse_unit(said.get(f"PhysicalSize{axis}Unit", "µm")) for axis in steps}
    return _in_unit_of_x(steps, units)


def _steps(tiff: Any, page: Any) -> tuple[dict[str, float], str | None]:
    said = tiff.imagej_metadata or {}
    dots = {axis: page.tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "YX"}
    steps = real_steps({axis: top and bottom / top for axis, (top, bottom) in dots.items()})
    unit = parse_unit(said.get("unit")) or _RESOLUTION_UNITS.get(page.resolutionunit)
    if "unit" not in said and steps:
        dpi = 1 / (convert_length(steps["X"], unit, "inch") or steps["X"])
        if any(abs(dpi / usual - 1) < 0.001 for usual in _DEFAULT_DPI):
            steps, unit = dict.fromkeys("YX", 1.0) if "spacing" in said else {}, None
    # ImageJ leaves out a spacing of 1.
    steps |= real_steps({"Z": said.get("spacing", "unit" in said and unit is not None)})
    units = {axis: parse_unit(said.get(f"{axis.lower()}unit")) or unit for axis in steps}
    return _in_unit_of_x(steps, units)


def _in_unit_of_x(
    steps: dict[str, float], units: dict[str, str | None]
) -> tuple[dict[str, float], str | None]:
    if (unit := units.get("X")) is None:
        return steps, None
    return {
        axis: convert_length(step, units[axis], unit) or step for axis, step in steps.items()
    }, unit


def stated_description(tiff: Any, page: Any) -> str | None:
    """Read a file's description. ImageJ and OME take the tag of that name for themselves."""
    if tiff.is_ome:
        from xml.etree import ElementTree

        return ElementTree.fromstring(tiff.ome_metadata).findtext("{*}Image/{*}Description")
    return (tiff.imagej_metadata or {}).get("Info") if tiff.is_imagej else page.description


def write_tiff(result: ResultImage, path: Path) -> None:
    """Write a map as a GeoTIFF, and others in ImageJ's form if that suits, or else in OME's."""
    import tifffile

    values, axes = result.values, result.axis_layout.axes
    if result.bands:
        values, axes = np.moveaxis(values, -1, -3), f"{axes[:-2]}CYX"
    options = _map_options(result) if result.georeference else _microscopy_options(result, axes)
    is_large = values[(0,) * (values.ndim - 2)].nbytes >= _TILED_FROM_BYTES
    is_tiled = not options.get("imagej") and (is_large or result.georeference is not None)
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
    if not result.classes or result.values.dtype != np.uint8:
        return None
    palette = np.zeros((3, 256), np.uint16)
    for value, (_, colour) in result.classes.items():
        palette[:, value] = np.multiply(colour, 257)
    return palette


def _map_options(result: ResultImage) -> dict[str, Any]:
    assert result.georeference
    return {
        "extratags": map_tags(result.georeference, result.values.dtype, result.bands),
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
