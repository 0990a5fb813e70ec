"""Turn vector features into a mask: give each its class, and draw it on an image's grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID, ClassTable, complete_colours
from ahnseg.image.instances import link_slices
from ahnseg.io.digests import fold_name
from ahnseg.io.formats.geo import gdal, no_georeference_warning
from ahnseg.io.lazy import large_zeros
from ahnseg.io.reproject import LONGITUDE_LATITUDE, lattice, to_map, to_pixels
from ahnseg.io.source import Source
from ahnseg.labels.annotations import BACKGROUND, MOST_VERTICES, is_background
from ahnseg.labels.class_fields import FieldClasses, field_classes, has_class_field
from ahnseg.labels.class_table import ClassRow
from ahnseg.labels.features import QUPATH_FIELD, Feature, Fields, Vectors
from ahnseg.labels.masks import SHAPES_ON_A_STACK
from ahnseg.labels.reference_points import refuse_reference_points
from ahnseg.labels.vector import read_vectors, shape_errors_explained
from ahnseg.transform import Georeference

# QuPath's frame around a work area. Its other classes with a star mark pixels to leave out.
_QUPATH_FRAME = "Region*"
# A straight side bends in another system, so a shape's outline is first cut into so many pieces.
_PIECES = 64
_FARTHEST = 1e12
NOWHERE = (
    "none of its shapes lies on the image; check that the two belong together, and that each has "
    "the right coordinate system"
)


def rasterise(
    features: Sequence[Feature], numbers: Sequence[int], units: str, grid: Grid, gap: int = VOID
) -> np.ndarray:
    """Draw each feature's number on the grid, with `gap` where there is none.

    A polygon covers the pixels whose centres it holds. Where shapes overlap, the smaller one wins.
    """
    import shapely
    from rasterio.features import rasterize

    mask = large_zeros(grid.shape, np.min_scalar_type(max(numbers, default=0)))
    mask[:] = gap
    if grid.is_stack:
        for number, own in _by_slice(features, grid).items():
            shapes_here, values = [features[n] for n in own], [numbers[n] for n in own]
            mask[number] = rasterise(shapes_here, values, units, grid.flat, gap)
    if grid.is_stack or not features:
        return mask
    parts, owners = shapely.get_parts(_in_pixels(features, units, grid), return_index=True)
    box = shapely.box(-1, -1, grid.shape[1] + 1, grid.shape[0] + 1)
    near = np.flatnonzero(shapely.intersects(shapely.envelope(parts), box))
    shapes: list[tuple[Any, int]] = []
    for number in near[np.lexsort((-shapely.length(parts[near]), -shapely.area(parts[near])))]:
        part, value = parts[number], numbers[owners[number]]
        if shapely.get_dimensions(part) == 2 and part.area < 2:  # it may hold no centre
            shapes.append((part.centroid, value))
        if part.length > 4 * box.length:  # drawing takes time in step with the length
            part = shapely.make_valid(part).intersection(box)
        shapes += [] if part.is_empty else [(part, value)]
    if shapes:
        with gdal(), no_georeference_warning():
            rasterize(shapes, out=mask)
    return mask


def _by_slice(features: Sequence[Feature], grid: Grid) -> dict[int, list[int]]:
    """List the features in each slice of a stack. Only ImageJ's ROIs say which that is."""
    by_slice: dict[int, list[int]] = {}
    has_own_slices = grid.layout.order == "ZYX" and min(grid.depth, grid.times) == 1
    for position, feature in enumerate(features):
        if feature.slice is None or not has_own_slices:
            raise AhnsegError(SHAPES_ON_A_STACK)
        if feature.slice >= grid.shape[0]:
            raise AhnsegError(
                f"has a shape in slice {feature.slice + 1}, but its image has {grid.shape[0]}; "
                "check that the two belong together"
            )
        by_slice.setdefault(feature.slice, []).append(position)
    return by_slice


def _require_few_vertices(geometries: np.ndarray) -> None:
    import shapely

    if shapely.get_num_coordinates(geometries).sum() > MOST_VERTICES:
        raise AhnsegError(
            f"one image's shapes are over the limit of {MOST_VERTICES:,} vertices; simplify them, "
            "or export a mask"
        )


def _in_pixels(features: Sequence[Feature], units: str, grid: Grid) -> np.ndarray:
    """Convert the features' geometries to (column, row), or None where that cannot be done."""
    import shapely

    geometries, georeference = (
        np.array([each.geometry for each in features], object),
        grid.georeference,
    )
    systems = np.array([each.crs for each in features], object)
    if not (georeference and georeference.transform) or (units == "pixels" and not any(systems)):
        if any(systems):
            raise AhnsegError(
                "has a coordinate system, but its image has no place on the map; georeference and "
                "rectify the image, or give the shapes in pixels"
            )
        _require_few_vertices(geometries)
        if shapely.total_bounds(geometries)[3] <= 0:  # QGIS hangs a plain picture below its origin
            geometries = shapely.transform(geometries, lambda points: points * [1, -1])
        return _finite(geometries)

    for system in set(systems):
        own = systems == system
        if not system and units == "degrees" and _could_be_degrees(geometries[own]):
            system = LONGITUDE_LATITUDE
        # A country's shapes may be many, so those that lie far from the image are not projected.
        around = to_map(lattice(grid.shape), georeference, system)
        if not np.isnan(around).any():
            near = shapely.MultiPoint(around).envelope.buffer(np.ptp(around, axis=0).max() / 10)
            geometries[own & ~shapely.intersects(shapely.envelope(geometries), near)] = None
        _require_few_vertices(geometries[own])
        lengths = np.nan_to_num(shapely.length(geometries[own]))
        pieces = shapely.segmentize(geometries[own], np.where(lengths > 0, lengths / _PIECES, 1))
        geometries[own] = shapely.transform(pieces, partial(_move, system, georeference))
    return _finite(geometries)


def _move(system: str | None, georeference: Georeference, points: np.ndarray) -> np.ndarray:
    """Convert points from a CRS to pixels.

    A ring must end where it starts, so a point with no place is put far away, not at NaN.
    """
    return np.nan_to_num(to_pixels(points, system, georeference), nan=_FARTHEST)


def _could_be_degrees(geometries: np.ndarray) -> bool:
    """Tell whether all coordinates could be longitudes and latitudes.

    Older GeoJSON may be in the image's own system, and not say so.
    """
    import shapely

    return bool((np.abs(shapely.total_bounds(geometries)) <= [360, 90, 360, 90]).all())


def _finite(geometries: np.ndarray) -> np.ndarray:
    import shapely

    points, owners = shapely.get_coordinates(geometries, return_index=True)
    geometries[owners[~(np.abs(points) < _FARTHEST).all(axis=1)]] = None
    return geometries


@dataclass(frozen=True)
class Shapes:
    """One file's features, with each one's class number, which is VOID if that is ignored."""

    features: tuple[Feature, ...]
    numbers: tuple[int, ...]
    units: str
    background: int = VOID

    @property
    def are_points(self) -> bool:
        return all(each.geometry.geom_type.endswith("Point") for each in self.features)

    @property
    def are_polygons(self) -> bool:
        return all(each.geometry.area > 0 for each in self.features)

    @property
    def last_slice(self) -> int | None:
        """The number, from 1, of the last slice that has a shape, if the shapes say."""
        return max((f.slice + 1 for f in self.features if f.slice is not None), default=None)

    def mask(self, grid: Grid) -> np.ndarray:
        """Draw the class numbers. A slice that has no shape is always unlabelled."""
        if not grid.is_stack and len({each.slice for each in self.features} - {None}) > 1:
            raise AhnsegError(
                f"has shapes in several slices, but its image is flat; check {param('axes')}"
            )
        with shape_errors_explained():
            mask = rasterise(self.features, self.numbers, self.units, grid, self.background)
        if grid.is_stack:
            mask[np.setdiff1d(range(len(mask)), list(_by_slice(self.features, grid)))] = VOID
        return mask

    def objects(self, grid: Grid) -> np.ndarray:
        """Draw an instance map, in which each feature that is not background has a number."""
        numbers = [(own != self.background) * n for n, own in enumerate(self.numbers, 1)]
        with shape_errors_explained():
            objects = rasterise(self.features, numbers, self.units, grid, 0).astype(np.int32)
        if grid.is_stack:  # each outline shows an object in one slice
            link_slices(objects, grid.depth)
        return objects


@dataclass(frozen=True)
class VectorLabels:
    """`files` has the shapes of each. If it `has_codes`, the classes' indices are the field's.

    The `remark` says how they were read, and the `notes` what the user should check.
    """

    files: dict[Source, Shapes]
    classes: ClassTable
    has_codes: bool
    remark: str
    notes: list[str]


def read_vector_labels(
    sources: Sequence[Source],
    field: str | None,
    known: ClassTable | None = None,
    ignore: Sequence[int] = (),
    layers: Sequence[str] = (),
    rows: Sequence[ClassRow] = (),
    uncovered: str | None = None,
) -> VectorLabels:
    """Read vector files as labels.

    The files share their classes. If those are all `known`, that table is the one used. Classes
    that the `rows` of a table ignore by name are unlabelled. What is `uncovered` is
    "background", as around objects, or "unlabelled", as around strokes. By default the files'
    format decides.
    """
    read = {
        source: _without_frames(read_vectors(source, layers)) for source in dict.fromkeys(sources)
    }
    field = field or next(filter(None, (each.class_field for each in read.values())), None)
    records = [record for each in read.values() for record in _records(each)]
    with error_context(sources[0]):
        refuse_reference_points(records)
        if uncovered == "background" and not field and not has_class_field(records):
            only = known.names[1] if known and len(known) == 2 else "object"
            records = [{"class": only}] * len(records)
        found = field_classes(records, field)
    are_objects = all(each.are_objects for each in read.values()) and len(found.names or ()) == 1
    rest = None
    if uncovered == "background" or (are_objects and not uncovered):
        found, rest = _with_background(found)
    classes, numbers = _table(found, known, ignore, rows)
    files, notes, positions = {}, [], iter(found.of_features)
    for source, each in read.items():
        pairs = zip(each.features, positions, strict=False)
        kept = [(feature, numbers[own]) for feature, own in pairs if own is not None]
        if len({feature.layer for feature, _ in kept}) < len(each.layers) and not layers:
            with error_context(source):  # a layer with no classes shows that it is for other things
                each.require_one_layer()
        if each.layers[1:] and not layers:
            names = ", ".join(map(repr, each.layers))
            notes.append(
                f"{source}: all its layers are read: {names}; choose with {param('layer')}"
            )
        if missing := len(each.features) - len(kept):
            notes.append(f"{source}: {missing} shape(s) have no {found.field!r}, and are left out")
        background = VOID if rest is None else numbers[rest]
        files[source] = Shapes(
            tuple(f for f, _ in kept), tuple(n for _, n in kept), each.units, background
        )
    remark = f"Classes are from the field {found.field!r}, and what no shape covers is "
    remark += "unlabelled" if rest is None else "background"
    if starred := [name for name in found.names or () if name not in classes.names]:
        remark += f", as is {' and '.join(starred)}"
    return VectorLabels(files, classes, found.codes is not None, remark, notes)


def _with_background(found: FieldClasses) -> tuple[FieldClasses, int]:
    """Add a background to the classes, unless they have one. Also return its position."""
    for position, name in enumerate(found.names or ()):
        if is_background(name):
            return found, position
    codes = found.codes
    names = found.names or tuple(f"class {code}" for code in codes or ())
    of_features = [None if own is None else own + 1 for own in found.of_features]
    free = codes and (min(set(range(len(codes) + 1)) - set(codes)), *codes)
    return replace(found, of_features=of_features, names=(BACKGROUND, *names), codes=free), 0


def _without_frames(vectors: Vectors) -> Vectors:
    kept = [each for each in vectors.features if each.fields.get(QUPATH_FIELD) != _QUPATH_FRAME]
    return replace(vectors, features=kept)


def _records(vectors: Vectors) -> list[Fields]:
    """List the features' fields. If there are several layers, their names count as a field."""
    has_layers = len(vectors.layers) > 1
    return [({"layer": f.layer} if has_layers else {}) | f.fields for f in vectors.features]


def _table(
    found: FieldClasses, known: ClassTable | None, ignore: Sequence[int], rows: Sequence[ClassRow]
) -> tuple[ClassTable, list[int]]:
    """Return the class table, and the number in it of each of the field's classes."""
    codes = found.codes or tuple(range(len(found.names or ())))
    names = found.names or tuple(f"class {code}" for code in codes)
    left_out = {*ignore, *(known.ignored_indices if known else ())} if found.codes else set()
    ignored = {fold_name(row.name) for row in rows if row.ignore}
    if found.field == QUPATH_FIELD:
        ignored |= {fold_name(name) for name in names if name.endswith("*")}
    kept = [
        n
        for n, code in enumerate(codes)
        if code not in left_out and fold_name(names[n]) not in ignored
    ]
    if known:
        listed = [fold_name(str(key)) for key in (known.names if found.names else known.indices)]
        keys = [fold_name(str(key)) for key in found.names or codes]
        if all(keys[n] in listed for n in kept):
            numbers = [listed.index(keys[n]) if n in kept else VOID for n in range(len(codes))]
            return ClassTable(known.names, known.colours, known.indices), numbers
    table = ClassTable(
        tuple(names[n] for n in kept),
        complete_colours([None] * len(kept)),
        tuple(codes[n] for n in kept) if found.codes else tuple(range(len(kept))),
    )
    return table, [kept.index(n) if n in kept else VOID for n in range(len(codes))]
