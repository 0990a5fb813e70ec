"""Making a class table from classes.csv, from what the masks hold, or from both."""

from dataclasses import replace

from ahnseg.errors import AhnsegError
from ahnseg.imaging.classes import ClassTable, Colour, complete_colours, hex_colour
from ahnseg.masks.class_file import ClassRow
from ahnseg.masks.reading import MaskValues


def table_from_rows(
    rows: list[ClassRow], masks: list[MaskValues], ignore: tuple[int, ...] | None
) -> ClassTable:
    kept = [row for row in rows if not row.ignore]
    coloured = all(row.colour for row in kept)
    if not coloured and any(mask.indices is None for mask in masks):
        raise AhnsegError("the masks are RGB, so every class needs a color; fill in that column")
    found = _indices_in(masks)
    if all(row.index is None for row in kept):
        rows = _number_rows(rows, [index for index in found if index not in (ignore or ())])
    if ignore is None:
        listed = [row.index for row in rows]
        ignore = (255,) if 255 not in listed and _255_is_void(found) else ()
    return _table(rows, masks, ignore, coloured)


def table_from_masks(masks: list[MaskValues], ignore: tuple[int, ...] | None) -> ClassTable:
    """One class for each index, or if indices are missing or unreliable, for each colour."""
    pairs = _palette_pairs(masks)
    reordered = len({colour for _, colour in pairs}) < len(pairs) > len(dict(pairs))
    if reordered or any(mask.indices is None for mask in masks):
        colours = sorted({colour for mask in masks for colour in mask.colours or ()})
        rows = [ClassRow(hex_colour(colour), index, colour) for index, colour in enumerate(colours)]
        if any(0 <= index < len(rows) for index in ignore or ()):
            raise AhnsegError(
                "the masks are read by colour, so --ignore-index does not apply; "
                "list the colours in classes.csv, with ignore set to yes for that one"
            )
        return _table(rows, masks, (), True)
    found = _indices_in(masks)
    if ignore is None:
        ignore = (255,) if _255_is_void(found) else ()
    return _table([ClassRow(f"class {index}", index) for index in found], masks, ignore, False)


def with_ignored(classes: ClassTable, ignore: tuple[int, ...] | None) -> ClassTable:
    """A model's table, with further mask values ignored. Class numbers stay as they are."""
    indices = tuple(-2 - n if i in (ignore or ()) else i for n, i in enumerate(classes.indices))
    return replace(
        classes, indices=indices, ignored_indices=classes.ignored_indices + (ignore or ())
    )


def _255_is_void(found: list[int]) -> bool:
    """255 beside small class numbers is void; beside 0 alone, or 0 and 128, it is a class."""
    others = [index for index in found if index != 255]
    return 2 <= len(others) < len(found) and max(others) < max(50, 2 * len(others))


def _number_rows(rows: list[ClassRow], found: list[int]) -> list[ClassRow]:
    """Rows count from 0, unless the masks hold exactly one other value for each row."""
    if all(row.colour and len(set(row.colour)) == 1 for row in rows) and set(found) <= {
        row.colour[0] for row in rows if row.colour
    }:
        return [replace(row, index=row.colour[0]) for row in rows if row.colour]
    unnumbered = [row for row in rows if row.index is None]
    taken = {row.index for row in rows}
    found = [index for index in found if index not in taken]
    if _255_is_void(found) and not (unnumbered[-1].ignore and len(found) == len(unnumbered)):
        found.remove(255)
    free = (number for number in range(2 * len(rows)) if number not in taken)
    numbers = iter(found) if len(found) == len(unnumbered) else free
    return [replace(row, index=next(numbers)) if row.index is None else row for row in rows]


def _indices_in(masks: list[MaskValues]) -> list[int]:
    return sorted({index for mask in masks for index in mask.indices or ()})


def _palette_pairs(masks: list[MaskValues]) -> set[tuple[int, Colour]]:
    return {
        pair
        for mask in masks
        if mask.has_palette
        for pair in zip(mask.indices or (), mask.colours or (), strict=True)
    }


def _table(
    rows: list[ClassRow], masks: list[MaskValues], ignore: tuple[int, ...], coloured: bool
) -> ClassTable:
    dropped = [row for row in rows if row.ignore or row.index in ignore]
    kept = sorted((row for row in rows if row not in dropped), key=lambda row: row.index or 0)
    if not 2 <= len(kept) <= 255:
        raise AhnsegError(
            f"{len(kept)} class(es) found; ahnseg needs 2 to 255, so check the masks and what "
            "is ignored"
        )
    ignored_colours = tuple(row.colour for row in dropped if row.colour)
    palette = dict(sorted(_palette_pairs(masks)))
    colours = [row.colour or palette.get(row.index or 0) for row in kept]
    if len(set(filter(None, colours))) < len(list(filter(None, colours))):
        colours = [row.colour for row in kept]
    return ClassTable(
        names=tuple(row.name for row in kept),
        colours=complete_colours(colours, ignored_colours),
        indices=tuple(row.index or 0 for row in kept),
        ignored_indices=tuple(
            sorted({*ignore, *(r.index for r in dropped if r.index is not None)})
        ),
        ignored_colours=ignored_colours,
        colours_identify=coloured,
    )
