"""Trace the outlines of a label map's regions, and simplify them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.measure import find_contours
from skimage.measure import label as label_pieces

from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import label_counts

Corner = tuple[int, int]
# A stretch of outline between two corners that must stay.
Arc = tuple[Corner, ...]
# How two arcs may touch, as a pattern of the nine-intersection model.
_ONLY_AT_ENDS = "FF*F*****"


@dataclass(frozen=True, eq=False)
class Region:
    """Pixels of one label that are joined side by side. `inside` covers its bounding box.

    It has a `number` if it is an object that a model has told apart.
    """

    label: int
    top: int
    left: int
    inside: np.ndarray
    number: int | None = None

    @property
    def box(self) -> tuple[slice, slice]:
        height, width = self.inside.shape
        return slice(self.top, self.top + height), slice(self.left, self.left + width)

    def corner_rings(self) -> list[np.ndarray]:
        """Return the outline and then the holes, as the (x, y) of every pixel corner on them."""
        lines = self._edge_middles()
        return [self._in_image(np.floor((each[:-1] + each[1:]) / 2)) for each in lines]

    def rings(self) -> list[np.ndarray]:
        """Return the outline and the holes, with only the corners at which they turn.

        No ring touches itself.
        """
        return [turning_points(ring) for ring in self.corner_rings()]

    def outermost_pixels(self) -> np.ndarray:
        """Return the (x, y) of the pixels on its outline, for formats that fill outlines too."""
        middles = self._edge_middles()[0][:-1]
        before, after = np.floor(middles).astype(int), np.ceil(middles).astype(int)
        is_inside = np.pad(self.inside, 1)[before[:, 0], before[:, 1]]
        return turning_points(self._in_image(np.where(is_inside[:, None], before, after) - 1))

    def _edge_middles(self) -> list[np.ndarray]:
        """Trace closed lines through the middle of each boundary edge, in a box with a rim of 1."""
        lines = find_contours(np.pad(self.inside, 1), 0.5, fully_connected="high")
        return sorted(lines, key=lambda line: line[:, 0].min())

    def _in_image(self, rows_and_columns: np.ndarray) -> np.ndarray:
        return np.asarray(rows_and_columns.astype(int)[:, ::-1] + (self.left, self.top))


def regions_of(numbers: np.ndarray, objects: np.ndarray | None = None) -> Iterator[Region]:
    """Yield each connected region of a label map, those of VOID too. Any `objects` stay apart."""
    for label in np.flatnonzero(label_counts(np.ascontiguousarray(numbers))).tolist():
        if objects is None:
            pieces = ndimage.label(numbers == label)[0]
        else:
            pieces = label_pieces((objects + 1) * (numbers == label), connectivity=1)
        for piece, box in enumerate(ndimage.find_objects(pieces), 1):
            inside = pieces[box] == piece
            number = None if objects is None else int(objects[box][inside][0]) or None
            yield Region(label, box[0].start, box[1].start, inside, number)


def signed_area(ring: np.ndarray) -> float:
    """Compute a ring's area, which is positive if it runs anticlockwise with y pointing up."""
    x, y = (ring - ring[0]).T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def turning_points(ring: np.ndarray) -> np.ndarray:
    moves = (ring != np.roll(ring, 1, axis=0)).any(axis=1)
    if not moves.any():
        return ring[:1]
    ring = ring[moves]
    steps = ring - np.roll(ring, 1, axis=0)
    return np.asarray(ring[(steps != np.roll(steps, -1, axis=0)).any(axis=1)])


def outline_regions(
    numbers: np.ndarray, tolerance: float, objects: np.ndarray | None = None
) -> Iterator[tuple[Region, list[np.ndarray]]]:
    """Yield each region of a label map, with its rings.

    No point moves by over `tolerance` pixels.
    """
    if not tolerance:
        return ((region, region.rings()) for region in regions_of(numbers, objects))
    regions = list(regions_of(numbers, objects))
    owners = numbers if objects is None else np.where(objects > 0, objects + VOID, numbers)
    return zip(regions, _simplify(regions, owners, tolerance), strict=True)


def _simplify(
    regions: Sequence[Region], numbers: np.ndarray, tolerance: float
) -> list[list[np.ndarray]]:
    exact, padded = [region.corner_rings() for region in regions], np.pad(numbers, 1, "edge")
    fixed = set[Corner]()
    for ring in (ring for rings in exact for ring in rings):
        fixed.update(_corners(ring[_are_junctions(ring, padded)]), _corners(_triangle_in(ring)))
    cut = [[_arcs(ring, fixed) for ring in rings] for rings in exact]
    arcs = list(dict.fromkeys(min(arc, arc[::-1]) for own in cut for ring in own for arc in ring))
    shorter = {}
    for arc, line in zip(arcs, _simple_lines(arcs, list(fixed), tolerance), strict=True):
        shorter[arc], shorter[arc[::-1]] = line, line[::-1]
    return [[np.vstack([shorter[arc][:-1] for arc in ring]) for ring in own] for own in cut]


def _simple_lines(arcs: list[Arc], fixed: list[Corner], tolerance: float) -> list[np.ndarray]:
    """Simplify arcs by Douglas and Peucker's method.

    An arc that then meets or jumps over another gets less room.

    GEOS can keep the topology itself, but takes minutes for ten thousand regions.
    """
    import shapely

    exact, posts = np.array([shapely.LineString(arc) for arc in arcs]), shapely.points(fixed)
    lines, room, changed = exact.copy(), np.full(len(arcs), tolerance, float), np.arange(len(arcs))
    post_tree = shapely.STRtree(posts)
    while len(changed):
        lines[changed] = shapely.simplify(exact[changed], room[changed], preserve_topology=False)
        own, other = shapely.STRtree(lines).query(lines[changed], "intersects")
        own = changed[own]
        meet = (own != other) & ~shapely.relate_pattern(lines[own], lines[other], _ONLY_AT_ENDS)
        # The ground between an arc and its line changes hands, so no other arc may end in it.
        between = [shapely.Polygon([*arcs[n], *lines[n].coords[::-1]]) for n in changed]
        jump = post_tree.query(between, "contains")[0]
        loop = ~shapely.is_simple(lines[changed])
        changed = np.unique(np.concatenate([own[meet], other[meet], changed[jump], changed[loop]]))
        changed = changed[room[changed] > 0]
        room[changed] = np.where(room[changed] > 0.5, room[changed] / 2, 0)
    return [shapely.get_coordinates(line).astype(int) for line in lines]


def _corners(points: np.ndarray) -> list[Corner]:
    return [(x, y) for x, y in points.tolist()]


def _are_junctions(ring: np.ndarray, padded: np.ndarray) -> np.ndarray:
    """Mark where three or four borders meet, the image's edge included, and its corners."""
    x, y = ring.T
    around = padded[y, x], padded[y, x + 1], padded[y + 1, x + 1], padded[y + 1, x]
    borders = np.sum([around[n] != around[n - 1] for n in range(4)], axis=0)
    at_side, at_top_or_foot = x % (padded.shape[1] - 2) == 0, y % (padded.shape[0] - 2) == 0
    meets_edge = (at_side | at_top_or_foot) & (borders > 0)
    return np.asarray((borders > 2) | meets_edge | (at_side & at_top_or_foot))


def _triangle_in(ring: np.ndarray) -> np.ndarray:
    """Choose three corners that lie far apart. With them kept, even a speck has an area."""
    corners = np.unique(turning_points(ring), axis=0)  # sorted, as a neighbour runs the other way
    offsets = corners - corners[0]
    farthest = (offsets**2).sum(axis=1).argmax()
    aside = np.abs(offsets @ (offsets[farthest, ::-1] * [1, -1])).argmax()
    return np.asarray(corners[[0, farthest, aside]])


def _arcs(ring: np.ndarray, fixed: set[Corner]) -> list[Arc]:
    corners = _corners(ring)
    ends = [number for number, corner in enumerate(corners) if corner in fixed]
    twice, stops = corners * 2, [*ends[1:], ends[0] + len(corners)]
    return [tuple(twice[start : stop + 1]) for start, stop in zip(ends, stops, strict=True)]
