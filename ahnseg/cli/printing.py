"""Print results and messages. Escape codes in a file's name never reach the terminal."""

import json
import logging
import sys
from typing import Any

import click

from ahnseg.runtime.messages import printable_lines


def say(text: str, err: bool = False) -> None:
    click.echo(printable_lines(text), err=err)


def say_json(record: Any) -> None:
    click.echo(json.dumps(record))


def say_result(record: Any, text: str, as_json: bool) -> None:
    if as_json:
        say_json(record)
    else:
        say(text)


class Messages(logging.Handler):
    """The log handler that prints warnings and errors on standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = {logging.WARNING: "warning: ", logging.ERROR: "error: "}.get(record.levelno, "")
        # On a terminal, tqdm keeps the message clear of the bar; in a log it would redraw it.
        write = tqdm.write if sys.stderr.isatty() else print
        write(prefix + printable_lines(self.format(record)), file=sys.stderr)
