"""Read and write the reference points of `ahnseg sample`: GeoJSON, with a record of their draw."""

import json
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, choose_wording, error_context, param
from ahnseg.geometry import Grid
from ahnseg.io.digests import fold_name
from ahnseg.io.listing import image_files, is_plain_folder
from ahnseg.io.npz import check_version
from ahnseg.io.pairing import Partners, find_partners
from ahnseg.io.write import lock_folder, write_atomically
from ahnseg.labels.annotations import read_json
from ahnseg.labels.features import Fields

FORMAT_VERSION, MOST_POINTS = 1, 20_000
RECORD, STRATUM = "ahnseg_sample", "mapped_as"
# In place of a class's number: nobody has looked yet, or they could not tell.
OPEN, UNSURE = -1, -2


def is_reference_point(fields: Fields) -> bool:
    return {"point", "image", STRATUM} <= fields.keys()


def refuse_reference_points(records: list[Fields]) -> None:
    """Refuse to read drawn points as plain labels, which would forget how they were drawn."""
    if any(map(is_reference_point, records)):
        remedy = choose_wording("`evaluate_points`", "`ahnseg evaluate --points`")
        raise AhnsegError(
            f"holds the reference points of `ahnseg sample`; score them with {remedy}"
        )


def holds_reference_points(path: Path) -> bool:
    with suppress(AhnsegError, LookupError, TypeError, AttributeError):
        if path.suffix.lower() == ".geojson":
            return is_reference_point(read_json(path)["features"][0]["properties"])
    return False


def place_in_file(grid: Grid, pixel: int) -> dict[str, int]:
    """Convert a pixel's row-major number on the grid to its indices along its file's own axes."""
    layout, letters = grid.layout, "T" + grid.layout.order
    indices = np.unravel_index(pixel, list(map(layout.length, letters)))
    place = dict(zip(letters, map(int, indices), strict=True))
    place |= {axis: layout.length(axis) - 1 - place[axis] for axis in layout.reversed_axes}
    return {axis.lower(): place[axis] for axis in "XYZT" if axis in layout.axes}


def place_on_grid(grid: Grid, point: Fields) -> tuple[int, ...]:
    """Convert a point's indices along its file's axes to an index into an array on the grid."""
    layout, letters = grid.layout, "T" + grid.layout.order
    place = {axis: point.get(axis.lower(), 0) for axis in letters}
    if not all(isinstance(n, int) and 0 <= n < layout.length(axis) for axis, n in place.items()):
        raise AhnsegError(
            f"point {point['point']} lies outside it; give the image that the points were drawn on"
        )
    place |= {axis: layout.length(axis) - 1 - place[axis] for axis in layout.reversed_axes}
    pixel = np.ravel_multi_index(list(place.values()), list(map(layout.length, letters)))
    return tuple(map(int, np.unravel_index(pixel, grid.shape)))


def link_to(file: Path, points: Path) -> str:
    """Give the way to a file from the folder of the points, so that both can move together."""
    with suppress(ValueError):  # they may lie on different drives
        return Path(os.path.relpath(file.resolve(), points.resolve().parent)).as_posix()
    return file.resolve().as_posix()


def encode_points(document: dict[str, Any]) -> bytes:
    return json.dumps(document).encode()


@dataclass(frozen=True)
class ReferencePoints:
    """A file of points.

    Attributes:
        record: How they were drawn. docs/formats.md has its keys.
        points: Each one's properties.
        names: The classes'. By their numbers, each point has one of the `strata`, and one of the
            `answers`, which may be OPEN or UNSURE.
        sizes: Each class's area in the labels that they were drawn from.
    """

    path: Path
    record: dict[str, Any]
    points: list[Fields]
    names: tuple[str, ...]
    sizes: np.ndarray
    strata: np.ndarray
    answers: np.ndarray

    def labels_of(self, name: str) -> Path:
        return self.path.parent / str(self.record["images"][name]["labels"])

    def image_of(self, name: str, given: Path | None) -> Path:
        """Find an image: where the record says, or else as or in what the user has `given`."""
        entry = self.record["images"][name]
        if given and is_plain_folder(given):
            kind = Partners("image", ".tif", image_files)
            (found,) = find_partners([(Path(entry["stem"] + ".png"), Path())], given, kind)
            if not isinstance(found, Path):
                raise AhnsegError(f"{given}: has no single image named {entry['stem']}; add it")
            return found
        if given and len(self.record["images"]) > 1:
            raise AhnsegError(
                f"{given}: is one image, but the points lie on several; give a folder"
            )
        path = given or (entry["image"] and self.path.parent / str(entry["image"]))
        if not (path and path.exists()):
            remedy = choose_wording(f"pass {param('images')}", "name it, or its folder, too")
            raise AhnsegError(
                f"{self.path}: the image of {name} is not known or has moved; {remedy}"
            )
        return Path(path)


def read_points(path: Path) -> ReferencePoints:
    return _checked(path, read_json(path))


def _checked(path: Path, document: Any) -> ReferencePoints:
    with error_context(path):
        if not (isinstance(document, dict) and isinstance(record := document.get(RECORD), dict)):
            raise AhnsegError(
                "does not say how its points were drawn; give a file of `ahnseg sample`. If "
                f"another program has saved one without its {RECORD!r}, draw it again with the "
                "same seed, and copy that key from there"
            )
        check_version(record.get("format_version"), FORMAT_VERSION)
        try:
            points = [dict(feature["properties"]) for feature in document["features"]]
            names = tuple(str(each["name"]) for each in record["classes"])
            sizes = np.array([each["size"] for each in record["classes"]], float)
            _check_draw(record, points, names, sizes)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise AhnsegError(
                f"is damaged ({cause}); undo any edit other than to the points' classes, or draw "
                "a new file with the same seed and copy those classes to it"
            ) from None
        strata = np.array([names.index(point[STRATUM]) for point in points], np.intp)
        answers = np.array([_answer(point, names) for point in points], np.intp)
    return ReferencePoints(path, record, points, names, sizes, strata, answers)


def _check_draw(
    record: dict[str, Any], points: list[Fields], names: tuple[str, ...], sizes: np.ndarray
) -> None:
    """Raise a ValueError or a KeyError if the points do not fit the record of their draw."""
    if not (points and record["unit"] and record["design"]):
        raise ValueError("it lacks its points, its unit or its design")
    if not (np.isfinite(sizes).all() and (sizes >= 0).all() and sizes.any()):
        raise ValueError("its classes' sizes are not areas")
    for point in points:
        if point[STRATUM] not in names:
            raise ValueError(f"point {point['point']} is mapped as a class that it does not list")
        entry = record["images"][point["image"]]
        if missing := {"labels", "image", "stem", "model"} - entry.keys():
            raise KeyError(min(missing))


def _answer(point: Fields, names: tuple[str, ...]) -> int:
    if (given := point.get("class")) in (None, ""):
        return UNSURE if point.get("unsure") else OPEN
    folded = [fold_name(name) for name in names]
    for known, name in ((names, given), (folded, fold_name(str(given).strip()))):
        if name in known:
            return known.index(name)
    raise AhnsegError(
        f"point {point.get('point')} has the class {str(given)[:40]!r}; give it one of "
        f"{', '.join(names)}, or none"
    )


def save_answer(path: Path, index: int, point: Fields, answer: int) -> ReferencePoints:
    """Store one `point`'s answer. The file is read afresh, so no other change to it is lost."""
    with lock_folder(path.parent):
        names = (found := _checked(path, document := read_json(path))).names
        place = ("image", *"xyzt")
        if [*map(point.get, place)] not in ([*map(p.get, place)] for p in found.points[index:][:1]):
            raise AhnsegError(f"{path}: now holds other points; start `ahnseg paint` again")
        own = {"class": names[answer] if answer >= 0 else None, "unsure": answer == UNSURE}
        document["features"][index]["properties"] |= own
        write_atomically(path, encode_points(document))
    return _checked(path, document)
