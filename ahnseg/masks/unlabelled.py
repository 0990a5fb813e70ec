"""The one rule for which values of a mask mean that a pixel has no label."""

from collections.abc import Collection

from ahnseg.errors import AhnsegError, param
from ahnseg.imaging.classes import TRANSPARENT

# The value of pixels that a masked array hides, or that hold NaN as their no-data.
NO_VALUE = -9999


def unlabelled_values(
    found: Collection[int],
    no_data: Collection[int] = (),
    ignore: tuple[int, ...] | None = None,
    highest_class: int = 0,
) -> tuple[int, ...]:
    """List the values that are no class, for one mask or for a set that shares its classes.

    They are any declared `no_data`, negative values, and 255 beside small class numbers. The user's
    `ignore` replaces the last two, and if it is empty, the first as well.
    """
    if ignore == ():
        return tuple(value for value in no_data if value == NO_VALUE)
    if ignore:
        return (*ignore, *no_data)
    rest = [value for value in found if value not in no_data]
    negative = sorted(value for value in rest if TRANSPARENT < value < 0)
    return (*no_data, *negative, *([255] if is_255_void(rest, highest_class) else []))


def is_255_void(found: Collection[int], highest_class: int = 0) -> bool:
    """255 beside small class numbers is void; beside 0 alone, or 0 and 128, it is a class.

    With a table, every number up to its `highest_class` is small.
    """
    others = [value for value in found if 0 <= value != 255]
    small = max(50, 2 * len(others), highest_class + 1)
    return 255 in found and 0 < max(others, default=0) < small


def require_second_class(found: Collection[int], unlabelled: Collection[int]) -> None:
    """Refuse masks of two values of which one is unlabelled, as it may be their background."""
    dropped = [value for value in found if value in unlabelled]
    if len(found) == 2 and len(dropped) == 1:
        raise AhnsegError(
            f"has only one class beside {dropped[0]}, which counts as unlabelled; if that is a "
            f"class too, pass {param('ignore_index', [])}"
        )
