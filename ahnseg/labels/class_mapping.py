"""Decide which class each mask value stands for, from a class table or from the masks alone."""

import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError, param, require
from ahnseg.image.classes import TRANSPARENT, ClassTable, Colour, complete_colours
from ahnseg.labels.class_table import ClassRow
from ahnseg.labels.mask_values import (
    CLEAR,
    NEEDS_TRANSPARENT_ROW,
    MaskValues,
    declared_no_data,
    format_value,
    transparency_is_a_colour,
)
from ahnseg.labels.unlabelled import is_255_void, require_second_class, unlabelled_values

_ADD_INDEX = "add an `index` column, with each row's value in the masks"
_NO_CLASS = re.compile(r"_*(back|bg|void|unlab|ignore|none|unknown|other)", re.I)
Ignore = tuple[int, ...] | None


def number_rows(
    rows: list[ClassRow], found: list[int], ignore: tuple[int, ...], notes: list[str]
) -> list[ClassRow]:
    """Give each row a mask value: the masks' own in order if they fit, or else from 0."""
    greys = [row.colour[0] for row in rows if row.colour and len(set(row.colour)) == 1]
    if len(greys) == len(rows) and set(found) - set(ignore) <= set(greys):
        return [replace(row, index=grey) for row, grey in zip(rows, greys, strict=True)]
    taken, open_rows = {row.index for row in rows}, [row for row in rows if row.index is None]
    listed = [index for index in found if index not in taken]
    values = [index for index in listed if index not in ignore]
    void = is_255_void(values, len(open_rows) - 1) and not (
        (open_rows[-1].ignore or len(values) == 2) and len(values) == len(open_rows)
    )
    values = [index for index in values if index != 255 or not void]
    if len(values) != len(open_rows):
        free = [number for number in range(2 * len(rows)) if number not in taken]
        values = _counted(open_rows, values, free, void or 255 in listed, notes)
    numbers = iter(values)
    numbered = [replace(row, index=next(numbers)) if row.index is None else row for row in rows]
    for row in numbered:
        if row.index in ignore and not row.ignore:
            message = f"by its place, {row.name!r} is the value {row.index}, which is ignored"
            if values != listed[: len(values)] and not _NO_CLASS.match(row.name):
                raise AhnsegError(f"{message}; {_ADD_INDEX}")
            notes.append(message)
    return numbered


def _counted(
    rows: list[ClassRow], values: list[int], free: list[int], has_255: bool, notes: list[str]
) -> list:
    """Choose a number, or None, for each row.

    An ignored row may or may not take part in the count.
    """
    kept = [place for place, row in enumerate(rows) if not row.ignore]
    with_ignored = free[: len(rows)]
    own = iter(values if len(values) == len(kept) else free)
    without = [None if row.ignore else next(own) for row in rows]
    fits = [set(values) <= set(each) for each in (with_ignored, without)]
    if all(fits) and any(with_ignored[place] != without[place] for place in kept):
        if has_255 and len(values) == len(kept):
            return without
        if has_255 or len(values) == len(kept):
            name = next(row.name for row in rows if row.ignore)
            raise AhnsegError(f"the ignored row {name!r} may or may not be counted; {_ADD_INDEX}")
    chosen = without if fits == [False, True] else with_ignored
    absent = [rows[place].name for place in kept if chosen[place] not in values]
    if values and absent and TRANSPARENT not in values:
        notes.append(
            f"rows count from 0, and no mask shows {absent[0]!r}; if that is wrong, {_ADD_INDEX}"
        )
    return chosen


def ignored_values(given: Any) -> Ignore:
    """Check an `ignore_index` argument: one whole number, several, or None."""
    if given is None:
        return None
    values = list(given) if np.iterable(given) else [given]
    are_whole = all(isinstance(value, Real) and float(value).is_integer() for value in values)
    require(are_whole, "ignore_index", given, "a whole number, or a list of them")
    return tuple(map(int, values))


def table_from_rows(
    rows: list[ClassRow],
    masks: list[MaskValues],
    ignore: Ignore,
    notes: list[str],
    whole_set: bool = True,
) -> ClassTable:
    """Make the class table for some masks from a class file's rows.

    What had to be guessed joins the `notes`. Only a `whole_set` should show every class.
    """
    kept = [row for row in rows if not row.ignore and row.index != TRANSPARENT]
    coloured, numbered = all(row.colour for row in kept), all(r.index is not None for r in kept)
    if not coloured and any(mask.indices is None for mask in masks):
        raise AhnsegError("the masks are RGB, so every class needs a color; fill in that column")
    has_row = any(row.index == TRANSPARENT for row in rows)
    if has_row or not transparency_is_a_colour(masks):
        if not has_row and (coloured or numbered):
            raise AhnsegError(NEEDS_TRANSPARENT_ROW)
        masks = [mask.with_transparent() for mask in masks]
    by_grey = _greys_identify(masks) and not coloured
    if numbered:
        listed = {255, *(ignore or ()), *(row.index for row in rows)}
        fits = [set(_indices_in(masks, greys)) <= listed for greys in (False, True)]
        by_grey &= not fits[0] or (fits[1] and _too_dark_to_show(masks))
    found = _indices_in(masks, by_grey)
    named = [row.index for row in rows]
    no_data = tuple(index for index in declared_no_data(masks) if index not in named)
    # Unnumbered rows may count a value in that merely happens to be declared, as 0 often is.
    if ignore == () or (not numbered and all(0 <= index < len(rows) for index in no_data)):
        no_data = ()
    if ignore is None:
        no_data += tuple(i for i in unlabelled_values(found) if i < 0 and i not in named)
    found = [index for index in found if index not in no_data]
    if not coloured and not by_grey and (clash := _index_with_two_colours(masks)):
        if not numbered and len(found) < len(kept):
            raise AhnsegError(f"{clash}, so it is no class number; give each class its color")
        notes.append(f"{clash}; if those are two classes, give each class its color")
    if not numbered:
        by_colour = coloured and all(m.form in ("rgb", "palette") for m in masks)
        try:
            rows = number_rows(
                rows, found, ignore or (), notes if whole_set and not by_colour else []
            )
        except AhnsegError:
            if not by_colour or set(ignore or ()) - {255}:
                raise
            rows = _in_order(rows)
    if ignore is None:
        highest = max((row.index or 0 for row in rows if not row.ignore), default=0)
        listed = {row.index for row in rows}
        ignore = tuple(i for i in unlabelled_values(found, (), None, highest) if i not in listed)
    return _table(rows, masks, (*ignore, *no_data), coloured, by_grey)


def table_from_masks(masks: list[MaskValues], ignore: Ignore, notes: list[str]) -> ClassTable:
    """Make one class for each index, or if indices are missing or unreliable, for each colour."""
    if not transparency_is_a_colour(masks):
        masks = [mask.with_transparent() for mask in masks]
    by_grey = _greys_identify(masks)
    clash = None if by_grey else _index_with_two_colours(masks)
    if clash or any(mask.indices is None for mask in masks):
        if clash:
            notes.append(
                f"{clash}, so the masks are read by colour; if the indices are the classes, list "
                "them in classes.csv, under `index`"
            )
        return _table(_colour_rows(masks, ignore), masks, (), coloured=True, by_grey=False)
    found = _indices_in(masks, by_grey)
    unlabelled = unlabelled_values(found, declared_no_data(masks), ignore)
    if ignore is None:
        require_second_class(found, unlabelled)
    rows = [ClassRow("transparent" if i == TRANSPARENT else f"class {i}", i) for i in found]
    if all(mask.names for mask in masks):
        rows = _named_rows(masks)
    return _table(rows, masks, unlabelled, coloured=False, by_grey=by_grey)


def _named_rows(masks: list[MaskValues]) -> list[ClassRow]:
    """Make a row for each name that the masks carry, as each file may number them otherwise."""
    indices: dict[str, int] = {}
    for mask in masks:
        for name, index in zip(mask.names or (), mask.indices or (), strict=True):
            if name and name not in indices:
                is_taken = index in indices.values()
                indices[name] = max(indices.values()) + 1 if is_taken else index
    return [ClassRow(name, index) for name, index in indices.items()]


def with_ignored(classes: ClassTable, ignore: Ignore) -> ClassTable:
    """Return a model's table, with further mask values ignored. Class numbers stay as they are."""
    indices = tuple(-2 - n if i in (ignore or ()) else i for n, i in enumerate(classes.indices))
    return replace(
        classes, indices=indices, ignored_indices=classes.ignored_indices + (ignore or ())
    )


def adapt_to_masks(classes: ClassTable, masks: list[MaskValues]) -> ClassTable:
    """Adapt a model's table to the way in which these masks are stored."""
    known = {*classes.indices, *classes.ignored_indices}
    by_grey = _greys_identify(masks) and set(_indices_in(masks, by_grey=True)) <= known
    coloured = any(mask.indices is None for mask in masks)
    return replace(classes, greys_identify=by_grey, beside_coloured_masks=coloured)


def _in_order(rows: list[ClassRow]) -> list[ClassRow]:
    return [replace(row, index=n) if row.index is None else row for n, row in enumerate(rows)]


def _colour_rows(masks: list[MaskValues], ignore: Ignore) -> list[ClassRow]:
    plain = [mask for mask in masks if mask.form in ("grey", "shallow")]
    if any(not mask.colours or any(0 < c[0] < 16 for c in mask.colours) for mask in plain):
        raise AhnsegError(
            "some masks hold class numbers and others colours; list each class's index and color "
            "in classes.csv"
        )
    colours = sorted({colour for mask in masks for colour in mask.colours or ()})
    if any(0 <= index < len(colours) for index in ignore or ()):
        raise AhnsegError(
            f"the masks are read by colour, so {param('ignore_index')} does not apply; "
            "list the colours in classes.csv, with ignore set to yes for that one"
        )
    return [
        ClassRow(
            format_value(colour), *((TRANSPARENT, None) if colour == CLEAR else (index, colour))
        )
        for index, colour in enumerate(colours)
    ]


def _indices_in(masks: list[MaskValues], by_grey: bool) -> list[int]:
    """List the indices that the masks hold.

    Masks of few bits count by the greys that they show, if the other masks hold those.
    """
    deep = [mask for mask in masks if mask.form != "shallow"]
    found = {i for m in deep for i in (m.greys if by_grey and m.has_palette else m.indices) or ()}
    shallow = [mask for mask in masks if mask.form == "shallow"]
    stored = {index for mask in shallow for index in mask.indices or ()}
    shown = {grey for mask in shallow for grey in mask.greys or ()}
    return sorted(found | (shown if len(shown & found) > len(stored & found) else stored))


def _palette_pairs(masks: list[MaskValues]) -> set[tuple[int, Colour]]:
    """List each (index, colour) in the masks' palettes.

    A plain ramp of greys says nothing of colour, so it is left out beside other palettes.
    """
    palettes = [mask for mask in masks if mask.has_palette]
    return {
        pair
        for mask in [each for each in palettes if each.greys != each.indices] or palettes
        for pair in zip(mask.indices or (), mask.colours or (), strict=True)
    }


def _index_with_two_colours(masks: list[MaskValues]) -> str | None:
    seen: dict[int, Colour] = {}
    for index, colour in sorted(_palette_pairs(masks)):
        if seen.setdefault(index, colour) != colour:
            both = f"{format_value(seen[index])} in one mask and {format_value(colour)} in another"
            return f"palette index {index} is {both}"
    return None


def _greys_identify(masks: list[MaskValues]) -> bool:
    """Tell whether grey masks have palettes of just their own levels, as GIF writers make."""
    palettes = [mask for mask in masks if mask.has_palette]
    if not all(mask.greys for mask in palettes) or all(m.greys == m.indices for m in palettes):
        return False
    pairs = {pair for m in palettes for pair in zip(m.indices or (), m.greys or (), strict=True)}
    stored = {i for mask in masks if not mask.has_palette for i in mask.indices or ()}
    shown, indices = {grey for _, grey in pairs}, {index for index, _ in pairs}
    like_the_others = len(shown & stored) > len(indices & stored)
    return len(pairs) > len(indices) or like_the_others or _too_dark_to_show(masks)


def _too_dark_to_show(masks: list[MaskValues]) -> bool:
    """Tell whether the palettes' greys are all nearly black.

    Nobody would choose such a palette to look at, so its levels must be the values.
    """
    levels = {grey for mask in masks if mask.has_palette for grey in mask.greys or ()}
    return 0 < max(levels - {255}, default=0) < 32


def _table(
    rows: list[ClassRow],
    masks: list[MaskValues],
    ignore: tuple[int, ...],
    coloured: bool,
    by_grey: bool,
) -> ClassTable:
    dropped = [row for row in rows if row.ignore or row.index in ignore]
    kept = sorted((row for row in rows if row not in dropped), key=lambda row: row.index or 0)
    if not 2 <= len(kept) <= 255:
        raise AhnsegError(
            f"{len(kept)} class(es) found; ahnseg needs 2 to 255, so check the masks and what "
            "is ignored"
            + (
                f", or pass {param('merge_objects')} if the values number objects"
                if kept[2:]
                else ""
            )
        )
    ignored_colours = tuple(row.colour for row in dropped if row.colour)
    palette = {} if by_grey else dict(sorted(_palette_pairs(masks)))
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
        greys_identify=by_grey,
        beside_coloured_masks=any(mask.indices is None for mask in masks),
    )
