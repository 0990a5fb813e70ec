"""Advice in the caller's own terms. Messages name flags, which Python callers know as keywords."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

from ahnseg.errors import AhnsegError
from ahnseg.runtime.messages import log

Function = TypeVar("Function", bound=Callable[..., Any])
_caller: ContextVar[str | None] = ContextVar("caller", default=None)

_KEYWORDS = {
    **{f"unary-{name}": name for name in ("kind", "layout", "key", "align")},
    "dataset": "kind",
    **{
        flag: flag.replace("-", "_")
        for flag in (
            *("backbone", "both-masks", "classes", "confidence", "config", "features", "images"),
            *("ignore-index", "ignore-uncovered", "jobs", "masks", "maxflow", "merge-objects"),
            *("method", "model", "root", "scale", "scheduler", "scribbles", "size", "split"),
            *("time-limit", "max-iterations", "quick", "certify", "cache", "seed"),
        )
    },
}
_PHRASES = {
    "pass it as --labels": "pass it to refine_labels",
    "as --unaries": "to refine",
    "give --unaries": "give `unaries`",
    "--unaries": "`unaries`",
    "--labels": "refine_labels",
    "--ignore-index none": "ignore_index=[]",
    "--no-hold-out": "hold_out=False",
    "--merge-objects": "merge_objects=True",
    "--ignore-uncovered": "ignore_uncovered=True",
}
_VALUES = (
    r"-?\d+(?:\.\d+)?|'[^']*'|\S*\*\S*|native|fit|logits|costs|probabilities|hwc|chw|all|val|"
    r"textons|pretrained|folder|msrc|pixel-crf|bk|push-relabel"
)
# What stands between backticks is a whole command, and stays one.
_FLAG = re.compile(rf"`[^`]*`|(?<![\w/.-])--([a-z-]+)(?: ({_VALUES})(?![\w-]))?")


def in_python_terms(message: str) -> str:
    for phrase, replacement in _PHRASES.items():
        message = re.sub(rf"(?<![\w/.-]){phrase}(?![\w-])", replacement, message)
    return _FLAG.sub(_as_keyword, message)


@contextmanager
def called_from(caller: str) -> Iterator[None]:
    """The outermost caller counts, as commands call the public functions."""
    token = _caller.set(_caller.get() or caller)
    try:
        yield
    finally:
        _caller.reset(token)


def public(function: Function) -> Function:
    """Errors and warnings from within it name keywords, unless a command called it."""

    @wraps(function)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        with called_from("python"):
            try:
                return function(*arguments, **keywords)
            except AhnsegError as error:
                if _caller.get() == "python":
                    error.args = (in_python_terms(str(error)),)
                raise

    return cast(Function, wrapped)


def _as_keyword(match: re.Match[str]) -> str:
    flag, value = match.groups()
    if flag not in _KEYWORDS:
        return match.group()
    if value is None:
        return f"`{_KEYWORDS[flag]}`"
    is_literal = re.fullmatch(r"-?[\d.]+|'.*'", value)
    return f"{_KEYWORDS[flag]}={value if is_literal else repr(value)}"


def _reword(record: logging.LogRecord) -> bool:
    if _caller.get() == "python":
        record.msg, record.args = in_python_terms(record.getMessage()), ()
    return True


log.addFilter(_reword)
