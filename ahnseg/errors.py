"""The errors that are meant for the user, and how their messages name a parameter.

Python callers see a keyword, and commands a flag.
"""

import difflib
import shlex
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from numbers import Real
from typing import Any

_as_flags = ContextVar("as_flags", default=False)
# Those whose flag is not just their name.
_FLAGS = {name: f"--unary-{name}" for name in ("kind", "layout", "key", "align")}
LARGEST = 1e9


class AhnsegError(ValueError):
    """Bad input. The message is one line that names the file, the cause and the fix."""


class UsageError(AhnsegError):
    """A wrong setting or combination of options, as opposed to a bad input file."""


class DiskFull(AhnsegError):
    """The disk is full. This ends a batch, as every later result would be lost too."""


class BackboneUnavailable(AhnsegError):
    """The backbone's weights are not on this machine, and could not be downloaded."""


class WorkerTraceback(Exception):
    """The cause of an error in another process, as the text of its traceback."""


def describe_unexpected(error: BaseException) -> str:
    return f"unexpected {error!r}; please report this, with the traceback that --debug prints"


@contextmanager
def error_context(file: object) -> Iterator[None]:
    """Put the file's name before any message that lacks it."""
    try:
        yield
    except AhnsegError as error:
        if str(error).startswith(f"{file}:"):
            raise
        raise type(error)(f"{file}: {error}") from error.__cause__


def param(name: str, value: object = None) -> str:
    """Spell a parameter for a message, as the user would type it.

    That is `scale` or scale='native' in Python, and --scale or --scale native in a command.
    """
    if not _as_flags.get():
        return f"`{name}`" if value is None else f"{name}={value!r}"
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    if value is None or value is True:
        return flag
    if value is False:
        return flag.replace("--", "--no-")
    return f"{flag} {'none' if value == [] else quote_for_shell(str(value))}"


def count_of(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 image" and "2 images"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def quote_for_shell(word: str) -> str:
    """Quote a word of a suggested command. Windows' shells know only double quotes."""
    quoted = shlex.quote(word.replace("\\", "/") if sys.platform == "win32" else word)
    return quoted if sys.platform != "win32" else f'"{word}"' if quoted[0] == "'" else word


def choose_wording(in_python: str, in_command: str) -> str:
    """Choose the wording of advice for Python or for a command, where `param` is not enough."""
    return in_command if _as_flags.get() else in_python


@contextmanager
def spelled_as_flags(as_flags: bool = True) -> Iterator[None]:
    token = _as_flags.set(as_flags)
    try:
        yield
    finally:
        _as_flags.reset(token)


def spelling_as_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function for another thread or process, so that `param` spells as it does here."""
    return partial(_call, _as_flags.get(), function)


def _call(as_flags: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    with spelled_as_flags(as_flags):
        return function(*arguments)


def as_labels() -> str:
    """Return the advice that completes "pass it ...", for an input that holds labels."""
    return choose_wording("to refine_labels", "as --labels")


def as_scores() -> str:
    return choose_wording("to refine", "as --unaries")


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
