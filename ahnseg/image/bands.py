"""Choose an image's bands by number or by name, for a user or for a model."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from ahnseg.errors import AhnsegError, UsageError, check_name, count_of, param, require
from ahnseg.io.axes import AS_IT_SAYS, ReadOptions, read_options_from
from ahnseg.io.raster import COLOURS
from ahnseg.runtime.limits import MOST_BANDS

Names = tuple[str, ...]
Bands = str | int | Sequence[str | int]
Spacing = str | float | Sequence[float]
GREY = ("grey",)
LAST_BANDS = ("alpha", "data")
_NUMBERED = re.compile(r"(band|channel)[ _]?\d+|grey", re.I)
_RANGE = re.compile(r"(\d{1,9})\s*-\s*(\d{1,9})")
_MOST_LISTED, _LONGEST_NAME = 12, 80


@dataclass(frozen=True)
class BandChoice:
    """How the user wants an image read: which `bands`, and whether the `last_band` is alpha.

    The `read_options` has what they said of a stack's axes.
    """

    bands: tuple[str, ...] = ()
    last_band: str | None = None
    read_options: ReadOptions = AS_IT_SAYS


EVERY_BAND = BandChoice()


def pack_band_choice(
    bands: Bands | None,
    last_band: str | None = None,
    axes: str | None = None,
    spacing: Spacing | None = None,
    stack: bool = False,
    series: int | str | None = None,
) -> BandChoice:
    if last_band is not None:
        check_name("last band", last_band, LAST_BANDS)
    return BandChoice(
        split_band_words(bands), last_band, read_options_from(axes, spacing, stack, series)
    )


def first_page(choice: BandChoice) -> BandChoice:
    """Limit a choice to a file's first page, for work that knows only flat images."""
    return replace(choice, read_options=replace(choice.read_options, first_page=True))


def split_band_words(given: Any, parameter: str = "bands") -> tuple[str, ...]:
    """Split a choice of bands, such as "nir,1-3" or a list, into its words."""
    if given is None:
        return ()
    if isinstance(given, str):
        given = given.split(",")
    words = list(given) if hasattr(given, "__iter__") else [given]
    valid = all(isinstance(word, str | Integral) and str(word).strip() for word in words)
    wanted = "a list of bands' names, or of their numbers from 1"
    require(valid and bool(words), parameter, given, wanted)
    return tuple(str(word).strip() for word in words)


def band_names(declared: Sequence[str], count: int) -> Names:
    """Name every band. A band that has no name is called by its number."""
    names = [_printable(name) for name in declared] if len(declared) == count else [""] * count
    if count == 1 and not names[0]:
        return GREY
    return tuple(name or f"band {number}" for number, name in enumerate(names, 1))


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, " ".join(name.split())))[:_LONGEST_NAME]


def is_named(name: str) -> bool:
    return not _NUMBERED.fullmatch(name)


def describe_bands(names: Names) -> str:
    shown = names if len(names) <= _MOST_LISTED else (*names[:8], "...", *names[-2:])
    return f"{count_of(len(names), 'band')} ({', '.join(shown)})"


def find_chosen_bands(words: tuple[str, ...], names: Names, parameter: str = "bands") -> list[int]:
    """Find the position of each band that the user listed.

    A word that is both a band's number and another's name is the number.
    """
    positions: list[int] = []
    for word in words:
        ends = _RANGE.fullmatch(word) or re.fullmatch(r"((\d{1,9}))", word)
        first, last = map(int, ends.groups()) if ends else (0, 0)
        if 1 <= first <= last <= len(names):
            positions += range(first - 1, last)
        elif found := find_by_name((word,), names):
            positions += found
        else:
            raise AhnsegError(
                f"has no single band {word!r}, but {describe_bands(names)}; give "
                f"{param(parameter)} their names, or their numbers from 1"
            )
    if len(positions) > MOST_BANDS:
        raise UsageError(f"{param(parameter)} lists over {MOST_BANDS} bands; give each once")
    return positions


def find_by_name(wanted: Names, names: Names) -> list[int] | None:
    """Find the position of each wanted name, or None unless each occurs once, in any case."""
    own = [name.casefold() for name in names]
    if any(own.count(name.casefold()) != 1 for name in wanted):
        return None
    return [own.index(name.casefold()) for name in wanted]


def find_model_bands(
    wanted: Names, numbers: tuple[int, ...], among: int, names: Names
) -> list[int] | None:
    """Find a model's bands in an image. In training they had these `numbers` `among` so many.

    Positions decide only where names do not contradict them.
    """
    if all(map(is_named, wanted)) and (found := find_by_name(wanted, names)):
        return found
    if len(names) == 1 and wanted == COLOURS and not is_named(names[0]):
        return [0] * 3
    if len(names) not in (among, len(wanted)):
        return None
    positions = list(numbers if len(names) == among else range(len(names)))
    pairs = zip(wanted, (names[position] for position in positions), strict=True)
    clash = any(is_named(a) and is_named(b) and a.casefold() != b.casefold() for a, b in pairs)
    return None if clash else positions


def band_mismatch(names: Names, wanted: str) -> AhnsegError:
    return AhnsegError(
        f"has {describe_bands(names)}, but the model was trained on {wanted}; choose the "
        f"matching ones in that order with {param('bands')}, or train a model on these"
    )
