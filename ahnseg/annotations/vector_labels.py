"""Vector files as labels: their classes, and the mask that they make for an image."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ahnseg.annotations.class_field import FieldClasses, field_classes
from ahnseg.annotations.rasterising import rasterised
from ahnseg.annotations.vectors import Feature, read_vectors, shape_errors_explained
from ahnseg.errors import about
from ahnseg.files.reading import Source
from ahnseg.grid import Grid
from ahnseg.imaging.classes import VOID, ClassTable, complete_colours

NOWHERE = (
    "none of its shapes lies on the image; check that the two belong together, and that each has "
    "the right coordinate system"
)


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
            return rasterised(self.features, self.numbers, self.units, grid)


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
    """The files share their classes. If those are all `known`, that table is the one used."""
    read = {source: read_vectors(source) for source in dict.fromkeys(sources)}
    with about(sources[0]):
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
    """The table, and the number in it of each of the field's classes."""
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
