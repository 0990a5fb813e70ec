"""Turn an open file into a Raster: slices first, bands last, and values in their true scale."""

from dataclasses import replace
from itertools import permutations
from math import log, prod
from threading import Lock

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import AxisLayout, Grid
from ahnseg.io import lazy
from ahnseg.io.axes import BAND_AXES, ReadOptions, length, name_axes
from ahnseg.io.image_file import UNNAMED, ImageFile, view_as
from ahnseg.io.lazy import Box, LazyArray, Values
from ahnseg.io.raster import Raster, mark_no_data, require_within_limits
from ahnseg.runtime.limits import require_memory
from ahnseg.transform import Transform

_SPACE = "ZYX"
_OPPOSITE = dict(zip("RLAPSI", "LRPAIS", strict=True))
# Slices are cut across another axis than Z if its step is this many times longer.
_THICKER = 1.5


def arrange(file: ImageFile, how: ReadOptions) -> Raster:
    """Read an open file as a Raster.

    A large flat image stays in its file. A large stack is copied to a scratch file, in pieces.
    """
    if not prod(file.shape):
        raise AhnsegError(f"has shape {file.shape}, so it is empty; save it again")
    if file.dtype.kind not in "biuf":
        raise AhnsegError(f"its pixels are {file.dtype}; convert it to integers or floats")
    axes, note = name_axes(file, how)
    layout, bands = lay_out(file, axes, how), length(axes, file.shape, BAND_AXES)
    require_within_limits((*layout.grid_shape[-2:], bands))
    raster = Raster(None, layout if _says_anything(layout, file, how) else None, **file.tags())
    slices = length(axes, file.shape, "TZ")
    has_flat_labels = UNNAMED in file.axes and len(how.partner or ()) == 2
    if slices > 1 and file.has_pages and (how.first_page or has_flat_labels):
        raster, note = replace(raster, axis_layout=None, pages=slices), None
    elif slices > 1:
        values = _copy_stack(file, axes, layout)
        is_large = values.nbytes >= lazy.ON_DISK_FROM_BYTES and not how.are_labels
        raster = replace(
            raster,
            values=lazy.from_mapped_file(values) if is_large else values,
            covered=_mark_present(file.present, layout),
            georeference=None,
            valid=None,
        )
    if raster.values is None:
        raster = replace(raster, values=_flat_values(file, axes), paged=_paged(file, axes))
    is_alpha = file.has_alpha and length(axes, file.shape, "S") == bands
    raster = replace(
        raster,
        has_alpha=is_alpha or (file.kind == "array" and slices == 1 and bands in (2, 4)),
        names=file.names if len(file.names) == bands else (),
        notes=(*file.notes, note) if note else file.notes,
    )
    return raster if how.raw_values else _apply_scale(raster, file.scale, how.are_labels)


def _says_anything(layout: AxisLayout, file: ImageFile, how: ReadOptions) -> bool:
    """Tell whether labels need the layout. Those of a plain flat image or of a map do not."""
    if len(layout.grid_shape) == 3 or layout.form not in ("tif", "npy"):
        return True
    is_turned = bool(how.axes) and file.kind != "picture"
    return not file.georeference and (is_turned or all(map(layout.step, "YX")))


def _paged(file: ImageFile, axes: str) -> str | None:
    if not file.has_pages or length(axes, file.shape, "C") == 1 or axes.endswith("C"):
        return None
    return "guessed" if file.axes[axes.index("C")] == UNNAMED else "channels"


def _flat_values(file: ImageFile, axes: str) -> Values:
    """Read the first slice with all its bands, or if it is large, leave it in its file."""
    shape = tuple(length(axes, file.shape, each) for each in ("Y", "X", BAND_AXES))
    dtype, lock = file.dtype.newbyteorder("="), Lock()

    def read(window: Box) -> np.ndarray:
        sides = {"Y": window[0], "X": window[1], "Z": slice(0, 1), "T": slice(0, 1)}
        box = tuple(sides.get(axis, slice(0, n)) for axis, n in zip(axes, file.shape, strict=True))
        with lock:  # libraries keep one position in the file
            values = view_as(file.read(box), axes, "YX" + BAND_AXES)
        values = values.reshape(*values.shape[:2], shape[2])
        return (
            lazy.copy_window(values, (), dtype)
            if file.is_windowed
            else values.astype(dtype, copy=False)
        )

    block = file.block[axes.index("Y")], file.block[axes.index("X")]
    values = LazyArray(shape, dtype, block, read)
    is_cheap = file.is_windowed and prod(block) * dtype.itemsize < lazy.ON_DISK_FROM_BYTES
    if is_cheap and prod(shape) * dtype.itemsize >= lazy.LAZY_FROM_BYTES:
        return values
    require_memory(2 * prod(shape) * dtype.itemsize, "reading it", "scale it down")
    return values[:]


def _copy_stack(file: ImageFile, axes: str, layout: AxisLayout) -> np.ndarray:
    """Copy a stack in the file's own order, as a compressed one can only be read forwards."""
    shape, bands = layout.grid_shape, [length(axes, file.shape, axis) for axis in BAND_AXES]
    dtype = np.uint8 if file.dtype == np.bool_ else file.dtype.newbyteorder("=")
    values = lazy.large_zeros(shape, dtype, (prod(bands),))
    view = layout.as_stored(values.reshape(*shape, *bands))
    as_in_file, way = view_as(view, layout.axes + BAND_AXES, axes), 1 - 2 * file.is_column_major
    for box in lazy.piece_boxes(file.shape[::way], file.block[::way]):
        as_in_file[box[::way]] = file.read(box[::way])
    return values


def _mark_present(present: np.ndarray | None, layout: AxisLayout) -> np.ndarray | None:
    if present is None:
        return None
    across = [-1 if axis == "Z" else 1 for axis in layout.order]
    in_order = present[::-1] if "Z" in layout.reversed_axes else present
    return np.broadcast_to(in_order.reshape(across), layout.grid_shape)


def _apply_scale(
    raster: Raster, scale: tuple[tuple[float, float], ...], are_labels: bool
) -> Raster:
    """Turn stored values into true ones, as floats, with NaN for no data."""
    if set(scale) <= {(1, 0)} or raster.palette is not None:
        return raster
    slopes, offsets = np.transpose(scale)
    if are_labels and (np.mod(scale, 1) != 0).any():  # a mask that has copied its image's tags
        return raster
    bands, dtype = raster.values.shape[-1], np.result_type(raster.values.dtype, np.float32)

    def convert(stored: np.ndarray, _: Box) -> np.ndarray:
        with np.errstate(over="ignore"):
            true = (stored * slopes + offsets).astype(dtype)
        return np.where(mark_no_data(stored, raster.no_data), np.nan, true)

    values = lazy.map_blocks(raster.values, convert, bands, dtype)
    return replace(raster, values=values, no_data=None, top=None)


def lay_out(file: ImageFile, axes: str, how: ReadOptions) -> AxisLayout:
    """Describe how a file with these axes lies on its grid."""
    own = "".join(axis for axis in axes if axis not in BAND_AXES)
    transform = _rename_axes(file.transform, file.axes, axes)
    shape = tuple(length(axes, file.shape, axis) for axis in own)
    steps = tuple(map(transform.steps.get, own))
    layout = AxisLayout(file.form, own, shape, steps, transform.unit, transform, file.header)
    return orient(_with_spacing(layout, how), how)


def _rename_axes(transform: Transform, declared: str, axes: str) -> Transform:
    """Carry what the file says of each axis in space over to the name that it now has."""
    earlier = {new: old for old, new in zip(declared, axes, strict=True) if old in _SPACE}
    sources = [earlier.get(axis, axis) for axis in "XYZ"]
    pairs = zip("XYZ", sources, strict=True)
    steps = {new: transform.steps[old] for new, old in pairs if old in transform.steps}
    if transform.affine is None or len(set(sources)) < 3:
        return Transform(steps, transform.unit)
    affine = transform.affine[:, [*map("XYZ".index, sources), 3]]
    return replace(transform, steps=steps, affine=affine)


def with_spacing(grid: Grid, how: ReadOptions) -> Grid:
    """Replace a grid's spacing by any that the user gave."""
    if not how.spacing:
        return grid
    return replace(_with_spacing(grid.layout, how).grid(), georeference=grid.georeference)


def _with_spacing(layout: AxisLayout, how: ReadOptions) -> AxisLayout:
    if not how.spacing:
        return layout
    in_space = [axis for axis in layout.axes if axis in _SPACE]
    if len(how.spacing) not in (1, len(in_space)):
        raise AhnsegError(
            f"has {len(in_space)} axes in space, but {param('spacing')} has {len(how.spacing)} "
            f"steps; give one for each of {', '.join(in_space)}"
        )
    steps = dict(zip(in_space, how.spacing * len(in_space), strict=False))
    given = tuple(map(steps.get, layout.axes))
    return replace(layout, steps=given, unit=how.unit or layout.unit, has_given_spacing=True)


def orient(layout: AxisLayout, how: ReadOptions) -> AxisLayout:
    """Cut a volume as its image or the model's volumes are, or else across its thickest axis."""
    if layout.length("Z") == 1:
        return layout
    ways = _patient_directions(layout.transform)
    if how.image and how.image.depth > 1:
        order, backwards = how.image.layout.order, how.image.layout.reversed_axes
    elif how.orientation and ways:
        along = {way: axis for axis, own in ways.items() for way in (own, _OPPOSITE[own])}
        order = "".join(along[way] for way in how.orientation)
        backwards = "".join(along[way] for way in how.orientation if ways[along[way]] != way)
    else:
        first = _across_slices(layout, how.aspect)
        order, backwards = first + _SPACE.replace(first, ""), ""
    turned = (_OPPOSITE[ways[a]] if a in backwards else ways[a] for a in order if ways)
    return replace(layout, order=order, reversed_axes=backwards, orientation="".join(turned))


def _patient_directions(transform: Transform) -> dict[str, str]:
    """Find where each axis points in a patient, as in {"X": "R"}, if the file says."""
    if not transform.in_patient:
        return {}
    vectors = transform.directions

    def fit(worlds: tuple[int, ...]) -> float:
        return sum(abs(v[world]) for v, world in zip(vectors.values(), worlds, strict=True))

    pairs = zip(vectors.items(), max(permutations(range(3)), key=fit), strict=True)
    return {axis: ("RAS" if v[world] > 0 else "LPI")[world] for (axis, v), world in pairs}


def _across_slices(layout: AxisLayout, aspect: float | None) -> str:
    """Choose Z, or a much thicker axis if a model's pixels of this `aspect` suit that better."""
    steps = {axis: layout.step(axis) or 0 for axis in _SPACE}
    thickest = max(_SPACE, key=steps.__getitem__)
    if not steps[thickest] > _THICKER * steps["Z"] > 0:
        return "Z"
    if aspect is None or not all(steps.values()):
        return thickest

    def misfit(across: str) -> float:
        short, long = sorted(steps[axis] for axis in _SPACE if axis != across)
        return abs(log(long / short / aspect))

    return min("Z", thickest, key=misfit)
