"""The one rule for control characters: no class is named with one, and no terminal is sent one."""

import re

from ahnseg.errors import AhnsegError

# Lone surrogates stand for the bytes of a file's name that are not UTF-8.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """Each control character is spelled out, as in \\x1b."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def require_class_name(name: str) -> None:
    if not name or _CONTROL.search(name):
        raise AhnsegError(
            f"the class name {name[:40]!r} is empty or not one plain line; rename it, and check "
            "its quotes"
        )
