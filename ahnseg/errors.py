"""The exceptions that carry a message meant for the user."""

from collections.abc import Iterator
from contextlib import contextmanager


class AhnsegError(ValueError):
    """Bad input. The message is one line that names the file, the cause and the fix."""


class UsageError(AhnsegError):
    """A wrong setting or combination of options, as opposed to a bad input file."""


class DiskFull(AhnsegError):
    """It ends a batch, as every later result would be lost too."""


class BackboneUnavailable(AhnsegError):
    """Its weights are not on this machine, and could not be downloaded."""


class WorkerTraceback(Exception):
    """The cause of an error in another process, as the text of its traceback."""


def unexpected(error: BaseException) -> str:
    return f"unexpected {error!r}; please report this, with the traceback that --debug prints"


@contextmanager
def about(file: object) -> Iterator[None]:
    """Put the file's name before any message that lacks it."""
    try:
        yield
    except AhnsegError as error:
        if str(error).startswith(f"{file}:"):
            raise
        raise type(error)(f"{file}: {error}") from error.__cause__
