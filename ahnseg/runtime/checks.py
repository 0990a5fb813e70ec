"""Checks of settings, with the wording that they all share."""

import difflib
from collections.abc import Collection
from numbers import Real
from typing import Any

from ahnseg.errors import UsageError

LARGEST = 1e9


def within(value: Any, low: float, high: float = LARGEST) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high


def require(valid: bool, key: str, value: object, wanted: str) -> None:
    if not valid:
        raise UsageError(f"{key} is {value!r}; it must be {wanted}")


def check_name(kind: str, name: object, known: Collection[str]) -> None:
    if isinstance(name, str) and name in known:
        return
    close = difflib.get_close_matches(str(name), known, n=1)
    fix = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
    raise UsageError(f"unknown {kind} {name!r}; {fix}")
