"""Apply the painting page's edits to a map of objects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from ahnseg.image.classes import VOID
from ahnseg.image.connected import depth_within
from ahnseg.image.instances import classes_of_objects
from ahnseg.io.lazy import Box, row_blocks
from ahnseg.labels.brush import Stroke, box_around, draw_stroke, draw_strokes
from ahnseg.labels.edits import Edit, Outline, Removal

# A new object only grazes an earlier one if they share less than this of the smaller one.
_GRAZING = 0.2
# What is left of an object is a fringe if it has less than this share of the object's depth.
_THIN = 0.33
# A piece that a stroke cuts off is a speck if it has less than this share of the largest piece.
_SPECK = 0.05


@dataclass(frozen=True)
class Objects:
    """An instance map, with the class of each of its `numbers`, or VOID for one that is unused."""

    numbers: np.ndarray
    classes: np.ndarray

    @classmethod
    def within(cls, numbers: np.ndarray, labels: np.ndarray) -> "Objects":
        """Give each object the class of most of its pixels, and leave its other pixels out."""
        numbers = np.maximum(numbers, 0, dtype=np.int32)
        classes = classes_of_objects(numbers, labels)
        for rows in row_blocks(numbers):
            numbers[rows] *= (classes[numbers[rows]] == labels[rows]) & (labels[rows] != VOID)
        return cls(numbers, classes)

    @property
    def used_classes(self) -> np.ndarray:
        return np.setdiff1d(self.classes, [VOID]).astype(np.uint8)


def apply_edits(
    edits: Sequence[Edit], shape: tuple[int, ...], start: Objects | None
) -> tuple[np.ndarray, Objects | None]:
    """Draw the edits, in order, over the objects that the image had at the `start`.

    Returns the class of each pixel that a stroke or an object holds, with VOID elsewhere, and the
    objects. Those are None if there never were any.
    """
    strokes = [edit for edit in edits if isinstance(edit, Stroke)]
    painted = draw_strokes(strokes, shape)
    if start is None and len(strokes) == len(edits):
        return painted, None
    editor, latest = _Editor(start, shape), Image.new("I", (shape[1], shape[0]), -1)
    for number, edit in enumerate(edits):
        if isinstance(edit, Stroke):
            draw_stroke(latest, edit, number)
    for number, edit in enumerate(edits):
        if isinstance(edit, Outline):
            editor.add(edit)
        elif isinstance(edit, Removal):
            editor.remove(edit)
        elif edit.label is not None:
            rows, columns = box = box_around(edit, shape)
            part = latest.crop((columns.start, rows.start, columns.stop, rows.stop))
            editor.paint(edit, box, np.asarray(part) == number)
    classes = np.full(len(editor.classes), VOID, np.uint8)
    for number, box in editor.boxes.items():
        if (own := editor.numbers[box] == number).any():
            painted[box][own] = classes[number] = editor.classes[number]
    return painted, Objects(editor.numbers, classes)


class _Editor:
    """An instance map that is being edited. `boxes` hold each object, so that edits stay local."""

    def __init__(self, start: Objects | None, shape: tuple[int, ...]) -> None:
        self.numbers = start.numbers.copy() if start else np.zeros(shape, np.int32)
        self.classes: list[int] = start.classes.tolist() if start else [VOID]
        found = ndimage.find_objects(self.numbers) if start else []
        self.boxes: dict[int, Box] = {n: box for n, box in enumerate(found, 1) if box}

    def add(self, outline: Outline) -> None:
        """Add an object. Of one that it largely overlaps, only the thick parts stay."""
        inside, box = outline.inside(), outline.slices
        others, shared = np.unique(self.numbers[box][inside], return_counts=True)
        before = {n: self._pixels(n) for n in others.tolist() if n}
        new = self._new(outline.label, box, inside)
        for number, count in zip(others.tolist(), shared, strict=True):
            if number and count > _GRAZING * min(inside.sum(), before[number].sum()):
                self._drop_fringe(number, before[number], new)

    def remove(self, removal: Removal) -> None:
        if number := int(self.numbers[removal.y, removal.x]):
            self.numbers[self.boxes[number]][self._pixels(number)] = 0

    def paint(self, stroke: Stroke, box: Box, covered: np.ndarray) -> None:
        """Cut a stroke out of other classes' objects. A plain one extends the one it starts in."""
        assert stroke.label is not None
        part = self.numbers[box]
        for number in np.unique(part[covered]).tolist():
            if number and self.classes[number] != stroke.label:
                pieces = ndimage.label(self._pixels(number))[1]
                part[covered & (part == number)] = 0
                if ndimage.label(self._pixels(number))[1] > pieces:
                    self._split(number)
        x, y = np.clip(stroke.points[0], 0, np.subtract(self.numbers.shape[::-1], 1)).astype(int)
        if stroke.plain and self.classes[number := int(self.numbers[y, x])] == stroke.label:
            part[covered & (part == 0)] = number
            sides = zip(box, self.boxes[number], strict=True)
            joined = (slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in sides)
            self.boxes[number] = tuple(joined)

    def _pixels(self, number: int) -> np.ndarray:
        return np.asarray(self.numbers[self.boxes[number]] == number)

    def _new(self, label: int, box: Box, inside: np.ndarray) -> int:
        self.numbers[box][inside] = number = len(self.classes)
        self.classes.append(label)
        self.boxes[number] = box
        return number

    def _drop_fringe(self, number: int, before: np.ndarray, new: int) -> None:
        part, rest = self.numbers[self.boxes[number]], self._pixels(number)
        reach = max(_THIN * depth_within(before).max(), 1)
        cores = depth_within(rest) > reach
        part[rest] = 0
        if not cores.any():
            return
        is_thick = ndimage.distance_transform_edt(~cores) <= reach + 1
        is_far = ndimage.distance_transform_edt(part != new) > 2 * reach
        pieces = ndimage.label(rest & (is_thick | is_far))[0]
        for piece in np.unique(pieces[cores]):
            self._new(self.classes[number], self.boxes[number], pieces == piece)

    def _split(self, number: int) -> None:
        box, pieces = self.boxes[number], ndimage.label(self._pixels(number))[0]
        sizes = np.bincount(pieces.ravel())[1:]
        self.numbers[box][pieces > 0] = 0
        for piece in np.flatnonzero(sizes >= _SPECK * sizes.max()) + 1:
            self._new(self.classes[number], box, pieces == piece)
