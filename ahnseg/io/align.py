"""Align labels with their image, or an image with its labels, by where each lies in the world."""

from dataclasses import replace
from itertools import product

import numpy as np

from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import AxisLayout, Grid, size_text
from ahnseg.io.lazy import block_by_block, large_zeros, row_blocks
from ahnseg.io.raster import Raster
from ahnseg.io.reproject import reproject_raster
from ahnseg.units import convert_length

# In voxels. Grids whose corners are this close are the same.
_TOLERANCE = 0.1
_SAME_STEP = 0.01
_BLOCK = (32, 128, 128)


def align(raster: Raster, grid: Grid, are_labels: bool = True, any_size: bool = False) -> Raster:
    """Move a raster to a grid, if both say where they lie. Otherwise they are paired by index.

    A raster of another size that cannot be placed comes back as it is. With `any_size`, so does a
    map that covers just the grid's extent. Labels mark what they reach as `covered`, and images as
    `valid`.
    """
    if are_labels:
        raster = raster.on(inherit_geometry(raster.grid, grid))
    if raster.georeference and grid.georeference:
        moved = reproject_raster(raster, grid, are_labels, any_size)
    else:
        moved = _resample(raster, grid)
    values, reached = moved or (raster.values, raster.valid if are_labels else None)
    if reached is None:
        return raster
    if not reached.any():
        raise AhnsegError(
            "lies elsewhere than its image; check that the two belong together, and that each has "
            "the right coordinate system or position"
        )
    if moved:
        raster = raster.on(grid, values=values, valid=None, is_moved=True)
    if raster.is_cropped_to_labels or reached.all():
        return raster
    if not are_labels:
        return replace(raster, valid=reached)
    values = values if moved else np.array(values)
    _fill_uncovered(values, reached)
    return replace(raster, values=values, valid=None, covered=reached)


def _fill_uncovered(values: np.ndarray, covered: np.ndarray) -> None:
    """Give the other pixels a value that the covered ones have, and 0 if that is among them."""
    fill = None
    for rows in row_blocks(values):
        if len(own := values[rows][covered[rows]]) and (fill is None or fill.any()):
            fill = own[(own == 0).all(axis=-1).argmax()]
    for rows in row_blocks(values):
        values[rows][~covered[rows]] = fill


def inherit_geometry(labels: Grid, image: Grid) -> Grid:
    """Give labels their image's geometry, wherever their own is missing or only a placeholder."""
    own, theirs = labels.layout, image.layout
    if labels.georeference or image.georeference:
        is_bare = not (labels.georeference or labels.unit) and labels.shape == image.shape
        return image if is_bare else labels
    # An affine that was copied has no unit.
    if (unit := theirs.transform.unit) and _steps_agree(own, theirs, convert=False):
        own = replace(own, unit=unit, transform=replace(own.transform, unit=unit))
    if _is_placed(own, theirs):
        return own.grid()
    if not _has_lengths_of(own, theirs):
        own = replace(own, transform=replace(own.transform, affine=None))
        return own.grid() if labels.axis_layout else labels
    # A position that the image cannot contradict is kept, for what is written beside the labels.
    if own.transform.affine is None or _share_a_world(own, theirs):
        own = replace(own, transform=theirs.transform)
    is_blank = not own.unit or set(own.steps) <= {1, None}
    if (is_blank and any(theirs.steps)) or (_states_steps(theirs) and not _states_steps(own)):
        own = replace(own, steps=tuple(map(theirs.step, own.axes)), unit=theirs.unit)
    return own.grid() if labels.axis_layout or image.axis_layout else labels


def require_same_steps(labels: Grid, image: Grid) -> None:
    """Refuse labels that have their image's pixels, but state another size for them."""
    own, theirs = labels.layout, image.layout
    if not (_has_lengths_of(own, theirs) and _states_steps(own) and _states_steps(theirs)):
        return
    ours, wanted = (
        sorted(
            convert_length(each.step(a) or 0, each.unit, "m") for a in "ZYX" if each.length(a) > 1
        )
        for each in (own, theirs)
    )
    if all(ours + wanted) and not np.allclose(ours, wanted, rtol=_SAME_STEP, atol=0):
        raise AhnsegError(
            f"its pixels are {_steps_text(own)}, but those of its image are {_steps_text(theirs)}; "
            f"mend one of the files, or give the right size with {param('spacing')}"
        )


def _steps_text(layout: AxisLayout) -> str:
    steps = "×".join(f"{step:.4g}" for step in map(layout.step, "XYZ") if step)
    return f"{steps} {layout.unit or ''}".rstrip()


def _states_steps(layout: AxisLayout) -> bool:
    """Tell whether it has a real step along every axis. ImageJ writes 1 for one that it lacks."""
    steps = {axis: layout.step(axis) for axis in "ZYX" if layout.length(axis) > 1}
    lacks_depth = steps.get("Z") == 1 and layout.form == "tif"
    return bool(
        layout.unit and all(steps.values()) and {*steps.values()} != {1} and not lacks_depth
    )


def _has_lengths_of(own: AxisLayout, theirs: AxisLayout) -> bool:
    return all(own.length(axis) == theirs.length(axis) for axis in "TZYX")


def _steps_agree(own: AxisLayout, theirs: AxisLayout, convert: bool = True) -> bool:
    """Tell whether each declared step of one is a step of the other."""
    factor = convert_length(1, own.transform.unit, theirs.transform.unit) if convert else 1
    steps = [factor * own.transform.steps.get(a, 0) for a in "ZYX" if own.length(a) > 1]
    wanted = list(theirs.transform.steps.values())
    return all(np.isclose(step, wanted, rtol=_SAME_STEP, atol=0).any() for step in steps)


def _share_a_world(own: AxisLayout, theirs: AxisLayout) -> bool:
    """Tell whether both state a position, and both in a patient or both on a stage."""
    ours, other = own.transform, theirs.transform
    have_positions = ours.affine is not None and other.affine is not None
    return have_positions and ours.in_patient == other.in_patient


def _is_placed(own: AxisLayout, theirs: AxisLayout) -> bool:
    """Tell whether labels are to be placed by their header, and not paired by index."""
    ours, other = own.transform, theirs.transform
    if not _share_a_world(own, theirs):
        return False
    if _shared_extent(own, theirs) == (1, 1):
        return True
    agree, blanks = _steps_agree(own, theirs), ours.is_placeholder + other.is_placeholder
    if sorted(map(own.length, "ZYX")) != sorted(map(theirs.length, "ZYX")):
        both_default = ours.has_default_position and other.has_default_position
        return blanks < 2 and (agree or not (blanks or both_default))
    # Labels of the image's size are most likely its own voxels, unless they say otherwise.
    is_respaced = own.has_given_spacing or theirs.has_given_spacing
    if ours.has_default_position or (not agree and (other.is_placeholder or is_respaced)):
        return False
    if not (agree and _has_lengths_of(own, theirs) and min(_shared_extent(own, theirs)) >= 0.5):
        raise AhnsegError(
            f"has as many voxels as its image, but its header disagrees: it is {_describe(own)}, "
            f"and the image {_describe(theirs)}; save it with the image's header and axes"
        )
    return True


def _describe(layout: AxisLayout) -> str:
    assert layout.transform.affine is not None
    origin = ", ".join(f"{each:.5g}" for each in layout.transform.affine[:3, 3])
    shape = tuple(map(layout.length, "ZYX"))
    return f"{size_text(shape)} voxels of {_steps_text(layout)} from ({origin})"


def _shared_extent(own: AxisLayout, theirs: AxisLayout) -> tuple[float, float]:
    """Estimate the share of each one's box that lies within the other's."""

    def share(source: AxisLayout, target: AxisLayout) -> float:
        # A flat image's thickness means nothing.
        corners = [(-0.5, n - 0.5) if n > 1 else (0, 1e-6) for n in map(target.length, "XYZ")]
        seen = np.array(list(product(*corners, [1]))) @ _between_files(source, target)[:3].T + 0.5
        low, high = seen.min(axis=0), seen.max(axis=0)
        ends = np.array(list(map(source.length, "XYZ")))
        inside = np.minimum(high, ends + _TOLERANCE) - np.maximum(low, -_TOLERANCE)
        return float(np.prod(np.maximum(inside, 0) / (high - low)))

    return share(own, theirs), share(theirs, own)


def _between_files(source: AxisLayout, target: AxisLayout) -> np.ndarray:
    """Return the 4×4 matrix from indices along the target's X, Y and Z to those of the source."""
    if not _share_a_world(source, target):
        return np.eye(4)
    own, theirs = source.transform, target.transform
    assert own.affine is not None
    assert theirs.affine is not None
    factor = convert_length(1, theirs.unit, own.unit)
    return np.asarray(np.linalg.solve(own.affine, np.diag([factor] * 3 + [1]) @ theirs.affine))


def _to_file(layout: AxisLayout) -> np.ndarray:
    """Return the 4×4 matrix from a grid's slice, row and column to indices along X, Y and Z."""
    matrix = np.diag([0.0, 0, 0, 1])
    for column, axis in enumerate(layout.order):
        row, is_reversed = "XYZ".index(axis), axis in layout.reversed_axes
        matrix[row, [column, 3]] = (-1, layout.length(axis) - 1) if is_reversed else (1, 0)
    return matrix


def _resample(raster: Raster, grid: Grid) -> tuple[np.ndarray, np.ndarray] | None:
    """Take the nearest voxel for each of the grid's, and mark those that have one.

    Return None if the raster need not or cannot be moved.
    """
    own, layout = raster.grid.layout, grid.layout
    has_places = own.transform.affine is not None and layout.transform.affine is not None
    if own.length("T") != layout.length("T") or not (has_places or _has_lengths_of(own, layout)):
        return None
    matrix = np.linalg.solve(_to_file(own), _between_files(own, layout) @ _to_file(layout))[:3]
    source, target = (tuple(map(each.length, each.order)) for each in (own, layout))
    drift = np.abs(matrix - np.eye(3, 4)) @ [*np.subtract(target, 1), 1]
    if source == target and drift.max() < _TOLERANCE:
        return None
    values = large_zeros(grid.shape, raster.values.dtype, raster.values.shape[-1:])
    reached = large_zeros(grid.shape, np.bool_)
    all_values, all_reached = values.reshape(grid.times, *target, -1), reached.reshape(-1, *target)
    for window in block_by_block(Grid(target).windows(_BLOCK, overlapping=False)):
        z, y, x = np.ogrid[window.slices]
        nearest = [
            np.floor(a * z + b * y + c * x + (d + 0.501)).astype(int) for a, b, c, d in matrix
        ]
        inside = np.all([(at >= 0) & (at < n) for at, n in zip(nearest, source, strict=True)], 0)
        all_reached[:, *window.slices] = inside
        if not inside.any():
            continue
        nearest = [at[inside] for at in nearest]
        depth, *box = (slice(at.min(), at.max() + 1) for at in nearest)
        for time in range(grid.times):
            slices = slice(depth.start + time * source[0], depth.stop + time * source[0])
            part = raster.values[slices, *box] if raster.is_stack else raster.values[*box][None]
            all_values[time, *window.slices][inside] = part[*(at - at.min() for at in nearest)]
    return values, reached
