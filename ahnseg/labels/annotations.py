"""What the COCO, labelme and YOLO readers share: shapes, safe parsing, and finding images."""

import json
import operator
import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path, PurePosixPath
from typing import Any, Protocol

import numpy as np

from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.image.instances import UNKNOWN
from ahnseg.io.digests import fold_name
from ahnseg.io.listing import image_tree
from ahnseg.io.pairing import index_by_stem
from ahnseg.io.raster import require_few_pixels
from ahnseg.io.source import Source, as_source
from ahnseg.io.text import decode
from ahnseg.runtime.cached import cached_property
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.messages import require_class_name

MOST_DEPTH = 50
MOST_JSON_BYTES, MOST_TEXT_BYTES, MOST_YAML_BYTES = 1 << 30, 1 << 26, 1 << 18
_MEMORY_FOR_A_BYTE = 8
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
BACKGROUND = "background"
# labelme's names for the background, and for pixels that are to be left out.
LABELME_BACKGROUND, IGNORE = "_background_", "__ignore__"
CROWD = "crowd"
MOST_VERTICES = 1_000_000
# Drawing takes time and memory in step with an outline's length, in pixels.
MOST_OUTLINE = 10_000_000
_FARTHEST = 10_000_000


def read_json(path: Path | Source) -> Any:
    with error_context(path):
        text = read_limited(path, MOST_JSON_BYTES)
        if _json_depth(text) > MOST_DEPTH:
            raise _too_deep()
        try:
            return json.loads(text)
        except (ValueError, RecursionError) as error:
            raise AhnsegError(f"is not valid JSON ({error}); export it again") from None


def read_yaml(path: Path) -> Any:
    """Read a YAML file within limits.

    Every value is text, so that a class named `no` or `007` keeps its name.
    """
    import yaml

    with error_context(path):
        text, depth = read_limited(path, MOST_YAML_BYTES), 0
        try:
            for event in yaml.parse(text, yaml.BaseLoader):
                depth += isinstance(event, yaml.CollectionStartEvent)
                depth -= isinstance(event, yaml.CollectionEndEvent)
                if depth > MOST_DEPTH:
                    raise _too_deep()
            return yaml.load(text, yaml.BaseLoader)  # which builds only text, lists and maps
        except AhnsegError:
            raise
        except (yaml.YAMLError, ValueError, OverflowError) as error:
            reason = " ".join(str(getattr(error, "problem", None) or error).split())
            mark = getattr(error, "problem_mark", None)
            line = f"line {mark.line + 1} " if mark else ""
            raise AhnsegError(f"{line}is not valid YAML ({reason}); mend it") from None


def read_limited(path: Path | Source, most_bytes: int) -> str:
    with as_source(path).open() as stream:
        size = stream.seek(0, 2)
        stream.seek(0)
        if size > most_bytes:
            limit = f"{most_bytes >> 20} MB" if most_bytes >> 20 else f"{most_bytes >> 10} kB"
            raise AhnsegError(f"{path}: is over the limit of {limit}; split it or shorten it")
        require_memory(_MEMORY_FOR_A_BYTE * size, "reading it", "split it into several files")
        return decode(stream.read(), path)


def entry(record: Any, key: str, kind: Any, owner: str) -> Any:
    """Return `record[key]`, which must be of this `kind`. Messages call the record the `owner`."""
    value = record.get(key) if isinstance(record, dict) else None
    if not isinstance(value, kind) or isinstance(value, bool):
        raise AhnsegError(f"{owner} has no valid `{key}`; export the annotations again")
    return value


def _json_depth(text: str) -> int:
    unescaped = text.encode(errors="replace").replace(b"\\\\", b"").replace(b'\\"', b"")
    brackets = re.sub(b'"[^"]*"', b"", unescaped.translate(None, _NOT_STRUCTURE))
    opens = np.isin(np.frombuffer(brackets, np.uint8), list(b"[{"))
    return int(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0))


def _too_deep() -> AhnsegError:
    return AhnsegError(f"is nested over the limit of {MOST_DEPTH} levels; export it again")


class _TooMuchToDraw(AhnsegError):
    """An image's shapes are together over the limit, so the whole image is refused."""


class Shape(Protocol):
    """An annotated shape that can be drawn. `name` is that of its class.

    Shapes of one class and `group` are one object. One in the group CROWD holds several.
    """

    @property
    def name(self) -> str: ...

    @property
    def group(self) -> int | str | None: ...

    def pixels(self, shape: tuple[int, int]) -> np.ndarray:
        """List the row-major numbers of the pixels that it covers, in an image of this shape."""


@dataclass(frozen=True)
class Annotated:
    """One image's shapes, and the `file` that holds them.

    Where shapes overlap, the later one wins if they are `ordered`, and otherwise the smaller.
    """

    image: Source
    file: Path
    shapes: tuple[Shape, ...]
    declared_shape: tuple[int, int] | None = None
    ordered: bool = False
    split: str | None = None


@dataclass
class Annotations:
    """All that an export's files hold.

    `names` are the classes that the files list, in order. `boxes` counts those of each file. An odd
    record costs only its image or its shape. The `lost` lists say what was wrong with each.
    """

    title: str
    images: list[Annotated] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    boxes: Counter[Path] = field(default_factory=Counter)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    lost_images: list[str] = field(default_factory=list)
    lost_shapes: list[str] = field(default_factory=list)

    @contextmanager
    def image_record(self, place: object) -> Iterator[None]:
        try:
            with error_context(place):
                yield
        except AhnsegError as error:
            self.lost_images.append(str(error))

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
    """Draw a mask, in which each shape has the value of its name."""
    mask = np.full(shape, uncovered, np.uint8)
    for each in _in_drawing_order(annotated, shape):
        mask.ravel()[each.pixels(shape)] = values[each.name]
    return mask


def draw_objects(annotated: Annotated, shape: tuple[int, int]) -> np.ndarray:
    """Draw an instance map, in which each shape or group has a number of its own."""
    objects, numbers = np.zeros(shape, np.int32), dict[object, int]()
    for each in _in_drawing_order(annotated, shape):
        key = id(each) if each.group is None else (each.name, each.group)
        number = UNKNOWN if each.group == CROWD else numbers.setdefault(key, len(numbers) + 1)
        objects.ravel()[each.pixels(shape)] = 0 if is_background(each.name) else number
    return objects


def _in_drawing_order(annotated: Annotated, shape: tuple[int, int]) -> Sequence[Shape]:
    if annotated.ordered:
        return annotated.shapes
    # Each is drawn twice, as keeping them all could fill the memory.
    return sorted(annotated.shapes, key=lambda each: -len(each.pixels(shape)))


def is_background(name: str) -> bool:
    return name.casefold() in (BACKGROUND, LABELME_BACKGROUND)


def class_name(given: object) -> str:
    name = " ".join(str(given).split()) if isinstance(given, str | int) else ""
    name = unicodedata.normalize("NFC", name)
    require_class_name(name)
    return name


def declared_shape(height: object, width: object) -> tuple[int, int] | None:
    """Check an image's declared size. Return None if it is left out, or is zero."""
    if not height and not width:
        return None
    sides = []
    for side in (height, width):
        side = int(side) if isinstance(side, str) and side.isdecimal() and len(side) < 20 else side
        if not (isinstance(side, int | float) and side > 0 and side % 1 == 0):
            raise AhnsegError("an image's height and width must be whole numbers; export it again")
        sides.append(int(side))
    require_few_pixels(sides[1], sides[0])
    return sides[0], sides[1]


class VertexBudget:
    """Checks the points of one image's shapes, before anything is drawn."""

    def __init__(self) -> None:
        self._vertices, self._outline = 0, 0.0

    def points(self, given: Any) -> np.ndarray:
        """Parse (points, 2) floats from a list of pairs or from a flat list."""
        if not isinstance(given, list):
            raise _not_points()
        self._vertices += len(given) if given and isinstance(given[0], list) else len(given) // 2
        if self._vertices > MOST_VERTICES:
            raise _TooMuchToDraw(
                f"one image's shapes are over the limit of {MOST_VERTICES:,} vertices; simplify "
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
            f"one image's outlines are over the limit of {MOST_OUTLINE:,} pixels in length; "
            "check their coordinates, or export masks"
        )


def _not_points() -> AhnsegError:
    return AhnsegError(
        f"a shape's points must be pairs of numbers within ±{_FARTHEST:,}; export it again"
    )


class ImageFinder:
    """Finds the image that an annotation names.

    A path may start from the file's folder, from any below `root`, or on another machine.
    """

    def __init__(self, root: Path) -> None:
        self.root = root

    @cached_property
    def images(self) -> list[Path]:
        return image_tree(self.root)

    def find(self, given: str, file: Path) -> Path:
        if image := follow_path(given, file):
            return image
        named = as_path(given)
        candidates = self._by_name.get(fold_name(named.name), ())
        ranked = sorted((_fit(path, named, file), path) for path in candidates)
        remedy = f"pass its folder as {param('images')} and the annotations as {param('masks')}"
        if not ranked:
            raise AhnsegError(
                f"names the image {given[:200]!r}, which is not in {self.root}; put it there, or "
                f"{remedy}"
            )
        if len(ranked) > 1 and ranked[-1][0] == ranked[-2][0]:
            raise AhnsegError(
                f"names {given[:200]!r}, which could be {ranked[-2][1]} or {ranked[-1][1]}; "
                f"{remedy}"
            )
        return ranked[-1][1]

    def has_name(self, given: str) -> bool:
        return fold_name(as_path(given).name) in self._by_name

    def with_stem(self, stem: str) -> list[Path]:
        return self._by_stem.get(fold_name(stem), [])

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        groups = defaultdict(list)
        for path in self.images:
            groups[fold_name(path.name)].append(path)
        return dict(groups)

    @cached_property
    def _by_stem(self) -> dict[str, list[Path]]:
        return index_by_stem(self.images)


def as_path(given: str) -> PurePosixPath:
    """Parse a path that may have been written on Windows."""
    return PurePosixPath(given.replace("\\", "/"))


def follow_path(given: str, file: Path) -> Path | None:
    """Find the file that a path leads to, from the folder of the `file` that gives it."""
    path = file.parent / as_path(given)
    return path if os.path.isfile(path) else None


def _fit(path: Path, named: PurePosixPath, file: Path) -> tuple[int, int, int]:
    """Rank a path: by how much of its end it shares with the name, then by nearness to the file."""
    ends = (
        [fold_name(part) for part in reversed(path.parts)],
        [fold_name(p) for p in reversed(named.parts)],
    )
    # instances_val2017.json belongs with val2017/.
    in_file_name = sum(fold_name(part) in fold_name(file.stem) for part in path.parent.parts[-2:])
    return _shared_start(*ends), _shared_start(path.parent.parts, file.parent.parts), in_file_name


def _shared_start(first: Sequence[str], second: Sequence[str]) -> int:
    return len(list(takewhile(bool, map(operator.eq, first, second))))
