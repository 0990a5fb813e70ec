"""The `ahnseg` command. Commands import their libraries only when they run."""

import logging
import os
import sys
from typing import Any

import click

from ahnseg import __version__
from ahnseg.cli import options
from ahnseg.cli.compare import compare
from ahnseg.cli.data import data
from ahnseg.cli.evaluate import evaluate
from ahnseg.cli.measure import measure
from ahnseg.cli.paint import paint
from ahnseg.cli.printing import Messages
from ahnseg.cli.sample import sample
from ahnseg.cli.segment import segment
from ahnseg.cli.solve import solve
from ahnseg.cli.train import train
from ahnseg.cli.tune import tune
from ahnseg.errors import AhnsegError, UsageError, describe_unexpected, spelled_as_flags
from ahnseg.runtime.messages import log, log_error, printable_lines, quiet_decoders
from ahnseg.runtime.process import tune_memory
from ahnseg.runtime.signals import stop_cleanly_on_signals


class _Commands(click.Group):
    """The group of commands, which turns any error into one line and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with spelled_as_flags():
                return super().invoke(ctx)
        except click.UsageError as error:  # it may repeat a file's name
            raise click.UsageError(printable_lines(error.format_message()), error.ctx) from None
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise  # click ends quietly on a broken pipe, as `| head` expects
        except (Exception, KeyboardInterrupt) as error:
            message, status = _explain(error)
            log_error(message, error)
            ctx.exit(status)


def _explain(error: BaseException) -> tuple[str, int]:
    """Turn an error into one line for the user, and an exit status."""
    if isinstance(error, AhnsegError):
        return str(error), 2 if isinstance(error, UsageError) else 1
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; finished work is kept, so run again to go on", 130
    if isinstance(error, MemoryError):
        return "out of memory; use fewer --jobs or a smaller input", 1
    if isinstance(error, OSError):
        return f"{error}; check the path, its permissions and the free space", 1
    return describe_unexpected(error), 1


@click.group(
    cls=_Commands,
    commands=[segment, measure, sample, paint, train, evaluate, tune, solve, compare, data],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="ahnseg")
@options.debug
def cli() -> None:
    """Give every pixel of an image a class, with Associative Hierarchical Networks.

    \b
    To try it:             ahnseg segment photo.jpg --overlay
    For your own classes:  ahnseg paint photos -o my-data
    """
    log.handlers, log.propagate = [Messages()], False
    log.setLevel(min(log.level or logging.INFO, logging.INFO))


def main() -> None:
    # Parallelism is by image; idle library threads would only burn CPU time.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # it was closed
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    stop_cleanly_on_signals()
    quiet_decoders()
    # Dask would log a traceback for faults that get a message of ours. --debug brings those back.
    if "--debug" not in sys.argv:
        os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical")
        for name in ("distributed.client", "distributed.batched", "tornado.application"):
            logging.getLogger(name).disabled = True
    tune_memory()
    # Commands expand their own patterns, or --images "*.tif" would become a list on Windows.
    cli(prog_name="ahnseg", windows_expand_args=False)
