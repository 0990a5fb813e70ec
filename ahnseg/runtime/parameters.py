"""Naming a parameter in a message. Python callers see a keyword, and commands a flag."""

import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

_as_flags = ContextVar("as_flags", default=False)
# Those whose flag is not just their name.
_FLAGS = {name: f"--unary-{name}" for name in ("kind", "layout", "key", "align")}


def param(name: str, value: object = None) -> str:
    """`scale` or scale='native' in Python, and --scale or --scale native in a command."""
    if not _as_flags.get():
        return f"`{name}`" if value is None else f"{name}={value!r}"
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    if value is None or value is True:
        return flag
    if value is False:
        return flag.replace("--", "--no-")
    return f"{flag} {'none' if value == [] else shlex.quote(str(value))}"


def spelled(in_python: str, in_command: str) -> str:
    """For advice in which a function and a flag do not correspond word for word."""
    return in_command if _as_flags.get() else in_python


@contextmanager
def spelled_as_flags(as_flags: bool = True) -> Iterator[None]:
    token = _as_flags.set(as_flags)
    try:
        yield
    finally:
        _as_flags.reset(token)


def spelling_as_here(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, for another thread or process whose messages go to the same user."""
    return partial(_call, _as_flags.get(), function)


def _call(as_flags: bool, function: Callable[..., Any], *arguments: Any) -> Any:
    with spelled_as_flags(as_flags):
        return function(*arguments)


def as_labels() -> str:
    """Completes "pass it ...", as does the next."""
    return spelled("to refine_labels", "as --labels")


def as_scores() -> str:
    return spelled("to refine", "as --unaries")
