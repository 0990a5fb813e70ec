"""Turn vector features into a mask: find each one's class, and draw it on an image's grid."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.geometry import Georeference, Grid
from ahnseg.image.classes import VOID, ClassTable, complete_colours
from ahnseg.image.label_maps import LARGEST_VALUE
from ahnseg.io.geo import gdal, no_georeference_warning
from ahnseg.io.reproject import LONGITUDE_LATITUDE, lattice, to_map, to_pixels
from ahnseg.io.source import Source
from ahnseg.labels.annotations import class_name
from ahnseg.labels.vector import QUPATH_FIELD, Feature, Fields, read_vectors, shape_errors_explained
from ahnseg.runtime.limits import MOST_CLASSES

Value = str | int
# A field's value in each feature, which is None where that is empty or can be no class.
Column = list[Value | None]
_LIKE_A_CLASS = re.compile("class|label|cover|type|categ|name", re.I)
_SERIAL = re.compile("(ogc_|mc|c)?f?id|objectid|index", re.I)
# Whole numbers that take more values than this are most likely measurements.
_MOST_CODES = 32
_EXAMPLES, _MOST_FIELDS_LISTED = 3, 30
# A straight side bends in another system, so a shape's outline is first cut into so many pieces.
_PIECES = 64
_FARTHEST = 1e12
NOWHERE = (
    "none of its shapes lies on the image; check that the two belong together, and that each has "
    "the right coordinate system"
)


@dataclass(frozen=True)
class FieldClasses:
    """The classes in order. A class is a text or a number, and may have the other kind too.

    Attributes:
        of_features: Each feature's position among them, or None if it has no class.
        names: Each one's, if some field has them as text.
        codes: Each one's number, if the `field` itself holds those.
    """

    field: str
    of_features: list[int | None]
    names: tuple[str, ...] | None
    codes: tuple[int, ...] | None


def field_classes(records: Sequence[Fields], wanted: str | None) -> FieldClasses:
    """Read the features' classes from the `wanted` field, or else from the one that can be it."""
    keys = dict.fromkeys(key for record in records for key in record)
    columns = {str(key): [_value(record.get(key)) for record in records] for key in keys}
    field = _named_field(wanted, columns) if wanted else _evident_field(columns)
    column = columns[field]
    if not 0 < len(values := _distinct(column)) <= MOST_CLASSES:
        raise AhnsegError(
            f"its field {field!r} has {len(values)} texts or whole numbers, not 1 to "
            f"{MOST_CLASSES}; {_advice(columns)}"
        )
    # A field that divides the features alike, as a code does beside a name, has the same classes.
    alike = [
        field,
        *(name for name in _rank(columns) if _groups(columns[name]) == _groups(column)),
    ]
    if len(values) == len(column):  # every serial number would match
        alike = [name for name in alike if name == field or not _SERIAL.fullmatch(name)]
    twins = [dict(zip(column, columns[name], strict=True)) for name in alike]
    texts = next((twin for twin in twins if not _holds_codes(list(twin.values()))), None)
    codes = next((twin for twin in twins if _holds_codes(list(twin.values()))), None)
    order = sorted(values, key=lambda v: (int(codes[v] or 0) if codes else 0, str(v).casefold()))
    positions = {value: position for position, value in enumerate(order)}
    return FieldClasses(
        field,
        [None if value is None else positions[value] for value in column],
        tuple(class_name(texts[value]) for value in order) if texts else None,
        tuple(map(int, order)) if _holds_codes(column) else None,
    )


def _value(given: object) -> Value | None:
    if isinstance(given, str):
        text = " ".join(given.split())
        return int(text) if re.fullmatch(r"0|[1-9]\d{0,8}", text, re.A) else text or None
    if isinstance(given, int) or (isinstance(given, float) and given.is_integer()):
        return int(given)
    return None


def _distinct(column: Column) -> list[Value]:
    return [value for value in dict.fromkeys(column) if value is not None]


def _groups(column: Column) -> list[int]:
    """Number a field's values, so that two fields that divide the features alike are equal."""
    numbers = {value: number for number, value in enumerate(_distinct(column))}
    return [-1 if value is None else numbers[value] for value in column]


def _holds_codes(column: Column) -> bool:
    return all(isinstance(v, int) and 0 <= v < LARGEST_VALUE for v in _distinct(column))


def _rank(columns: dict[str, Column]) -> list[str]:
    """Sort fields with texts first, and then by how likely their names are to mean a class."""
    return sorted(columns, key=lambda n: (_holds_codes(columns[n]), not _LIKE_A_CLASS.search(n)))


def _named_field(wanted: str, columns: dict[str, Column]) -> str:
    """Find the field that the user named.

    A shapefile keeps only the first ten letters of a field's name.
    """
    folded = {name.casefold(): name for name in columns}
    name = folded.get(wanted.casefold()) or folded.get(wanted.casefold()[:10])
    if wanted not in columns and not name:
        raise AhnsegError(f"has no field {wanted!r}; {_advice(columns)}")
    return wanted if wanted in columns else str(name)


def _evident_field(columns: dict[str, Column]) -> str:
    if _distinct(columns.get(QUPATH_FIELD, [])):
        return QUPATH_FIELD
    # Our own exports have an area, which may happen to be whole numbers.
    names = [name for name in _rank(columns) if name != "area" or "area_unit" not in columns]
    counts = {name: len(_distinct(columns[name])) for name in names}
    possible = [name for name, count in counts.items() if 2 <= count <= MOST_CLASSES]
    possible = [
        name for name in possible if counts[name] <= _MOST_CODES or not _holds_codes(columns[name])
    ] or possible
    # One that differs for every feature is the class only if each class has just one shape.
    shared = [n for n in possible if counts[n] < len(columns[n]) - columns[n].count(None)]
    own = [name for name in possible if name not in shared and not _SERIAL.fullmatch(name)]
    named = [name for name in own if _LIKE_A_CLASS.search(name) and "name" not in name.lower()]
    single = [n for n, count in counts.items() if count == 1 and _LIKE_A_CLASS.search(n)]
    candidates = (shared and shared + named) or own or single
    if len({tuple(_groups(columns[name])) for name in candidates}) != 1:
        problem = "more than one field could be" if candidates else "no field seems to be"
        raise AhnsegError(f"{problem} the class; {_advice(columns)}")
    return candidates[0]


def _advice(columns: dict[str, Column]) -> str:
    if not columns:
        return "add a field that gives each shape's class"
    described = [
        f"{name!r} ({', '.join(repr(value)[:24] for value in _distinct(column)[:_EXAMPLES])})"
        for name, column in list(columns.items())[:_MOST_FIELDS_LISTED]
    ]
    return f"give {param('class_field')} one of these: {', '.join(described).replace(' ()', '')}"


def rasterise(
    features: Sequence[Feature], numbers: Sequence[int], units: str, grid: Grid, gap: int = VOID
) -> np.ndarray:
    """Draw each feature's number on the grid, with `gap` where there is none.

    A polygon covers the pixels whose centres it holds. Where shapes overlap, the smaller one wins.
    """
    import shapely
    from rasterio.features import rasterize

    mask = np.full(grid.shape, gap, np.min_scalar_type(max(numbers, default=0)))
    if not features:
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

    @property
    def are_points(self) -> bool:
        return all(each.geometry.geom_type.endswith("Point") for each in self.features)

    def mask(self, grid: Grid) -> np.ndarray:
        with shape_errors_explained():
            return rasterise(self.features, self.numbers, self.units, grid)


@dataclass(frozen=True)
class VectorLabels:
    """`files` has the shapes of each. If it `has_codes`, the classes' indices are the field's."""

    files: dict[Source, Shapes]
    classes: ClassTable
    field: str
    has_codes: bool
    notes: list[str]


def read_vector_labels(
    sources: Sequence[Source],
    field: str | None,
    known: ClassTable | None = None,
    ignore: Sequence[int] = (),
) -> VectorLabels:
    """Read vector files as labels.

    The files share their classes. If those are all `known`, that table is the one used.
    """
    read = {source: read_vectors(source) for source in dict.fromkeys(sources)}
    with error_context(sources[0]):
        found = field_classes([f.fields for each in read.values() for f in each.features], field)
    classes, numbers = _table(found, known, ignore)
    notes = [f"{source}: {note}" for source, each in read.items() for note in each.notes]
    files, positions = {}, iter(found.of_features)
    for source, each in read.items():
        pairs = zip(each.features, positions, strict=False)
        kept = [(feature, numbers[own]) for feature, own in pairs if own is not None]
        if missing := len(each.features) - len(kept):
            notes.append(f"{source}: {missing} shape(s) have no {found.field!r}, and are left out")
        files[source] = Shapes(tuple(f for f, _ in kept), tuple(n for _, n in kept), each.units)
    return VectorLabels(files, classes, found.field, found.codes is not None, notes)


def _table(
    found: FieldClasses, known: ClassTable | None, ignore: Sequence[int]
) -> tuple[ClassTable, list[int]]:
    """Return the class table, and the number in it of each of the field's classes."""
    codes = found.codes or tuple(range(len(found.names or ())))
    names = found.names or tuple(f"class {code}" for code in codes)
    left_out = {*ignore, *(known.ignored_indices if known else ())} if found.codes else set()
    kept = [n for n, code in enumerate(codes) if code not in left_out]
    if known:
        listed = [str(key).casefold() for key in (known.names if found.names else known.indices)]
        keys = [str(key).casefold() for key in found.names or codes]
        if all(keys[n] in listed for n in kept):
            numbers = [listed.index(keys[n]) if n in kept else VOID for n in range(len(codes))]
            return ClassTable(known.names, known.colours, known.indices), numbers
    table = ClassTable(
        tuple(names[n] for n in kept),
        complete_colours([None] * len(kept)),
        tuple(codes[n] for n in kept),
    )
    return table, [kept.index(n) if n in kept else VOID for n in range(len(codes))]
