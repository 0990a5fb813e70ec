"""What every format is read into: photos, each with named shapes that can draw themselves."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from ahnseg.errors import AhnsegError, about
from ahnseg.files.raster import require_few_pixels
from ahnseg.files.reading import Source
from ahnseg.runtime.text import require_class_name

BACKGROUND = "background"
# labelme's names for the background, and for pixels that are to be left out.
LABELME_BACKGROUND, IGNORE = "_background_", "__ignore__"
MOST_VERTICES = 1_000_000
# Drawing takes time and memory in step with an outline's length, in pixels.
MOST_OUTLINE = 10_000_000
_FARTHEST = 10_000_000


class _TooMuchToDraw(AhnsegError):
    """It is a whole photo's fault, whichever of its shapes goes over the limit."""


class Shape(Protocol):
    """`name` is that of its class."""

    @property
    def name(self) -> str: ...

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        """The row-major numbers of the pixels that it covers, in a photo of this shape."""


@dataclass(frozen=True)
class Annotated:
    """One photo's shapes, and the `file` that holds them.

    Where shapes overlap, the later one wins if they are `ordered`, and otherwise the smaller.
    """

    photo: Source
    file: Path
    shapes: tuple[Shape, ...]
    declared_shape: tuple[int, int] | None = None
    ordered: bool = False
    split: str | None = None


@dataclass
class Annotations:
    """`names` are the classes that the files list, in order. `boxes` counts those of each file.

    An odd record costs only its photo or its shape. The `lost` lists say what was wrong with each.
    """

    title: str
    photos: list[Annotated] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    boxes: Counter[Path] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    lost_photos: list[str] = field(default_factory=list)
    lost_shapes: list[str] = field(default_factory=list)

    @contextmanager
    def photo_record(self, place: object) -> Iterator[None]:
        try:
            with about(place):
                yield
        except AhnsegError as error:
            self.lost_photos.append(str(error))

    @contextmanager
    def shape_record(self, place: object) -> Iterator[None]:
        try:
            yield
        except _TooMuchToDraw:
            raise
        except AhnsegError as error:
            self.lost_shapes.append(f"{place}: {error}")


def draw_shapes(
    annotated: Annotated, values: dict[str, int], uncovered: int, shape: tuple[int, int]
) -> np.ndarray:
    """A mask, in which each shape has the value of its name."""
    shapes = list(annotated.shapes)
    if not annotated.ordered:  # each is drawn twice, as keeping them all could fill the memory
        shapes.sort(key=lambda each: -len(each.pixels(shape)))
    mask = np.full(shape, uncovered, np.uint8)
    for each in shapes:
        mask.ravel()[each.pixels(shape)] = values[each.name]
    return mask


def is_background(name: str) -> bool:
    return name.casefold() in (BACKGROUND, LABELME_BACKGROUND)


def class_name(given: object) -> str:
    name = " ".join(str(given).split()) if isinstance(given, str | int) else ""
    require_class_name(name)
    return name


def declared_shape(height: object, width: object) -> tuple[int, int] | None:
    """None if the file leaves the size out, or gives zeros in its place."""
    if not height and not width:
        return None
    sides = []
    for side in (height, width):
        side = int(side) if isinstance(side, str) and side.isdecimal() and len(side) < 20 else side
        if not (isinstance(side, int | float) and side > 0 and side % 1 == 0):
            raise AhnsegError("a photo's height and width must be whole numbers; export it again")
        sides.append(int(side))
    require_few_pixels(sides[1], sides[0])
    return sides[0], sides[1]


class VertexBudget:
    """Checks the points of one photo's shapes, before anything is drawn."""

    def __init__(self) -> None:
        self._vertices, self._outline = 0, 0.0

    def points(self, given: Any) -> np.ndarray:
        """(points, 2) floats, from a list of pairs or a flat list."""
        if not isinstance(given, list):
            raise _not_points()
        self._vertices += len(given) if given and isinstance(given[0], list) else len(given) // 2
        if self._vertices > MOST_VERTICES:
            raise _TooMuchToDraw(
                f"one photo's shapes are over the limit of {MOST_VERTICES:,} vertices; simplify "
                "them, or export masks"
            )
        try:
            array = np.array(given, np.float64)
            points = array.reshape(-1, 2)
        except (ValueError, TypeError, OverflowError):
            raise _not_points() from None
        if array.shape[1:] not in ((), (2,)) or not (np.abs(points) <= _FARTHEST).all():
            raise _not_points()
        self.spend(outline_length(points))
        return points

    def spend(self, outline: float) -> None:
        self._outline += outline
        require_short(self._outline)


def outline_length(points: np.ndarray) -> float:
    return float(np.abs(points - np.roll(points, 1, axis=0)).max(axis=1, initial=0).sum())


def require_short(outline: float) -> None:
    if outline > MOST_OUTLINE:
        raise _TooMuchToDraw(
            f"one photo's outlines are over the limit of {MOST_OUTLINE:,} pixels in length; "
            "check their coordinates, or export masks"
        )


def _not_points() -> AhnsegError:
    return AhnsegError(
        f"a shape's points must be pairs of numbers within ±{_FARTHEST:,}; export it again"
    )
