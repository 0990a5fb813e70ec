"""Getting warnings from where a task runs to the user."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger("ahnseg")
_changing = threading.Lock()


@contextmanager
def warnings_kept() -> Iterator[list[str]]:
    """Collect this thread's warnings in place of logging them."""
    kept, thread = list[str](), threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if ours := record.thread == thread and record.levelno >= logging.WARNING:
            kept.append(record.getMessage())
        return not ours

    # A new list, as another thread may be walking the old one.
    with _changing:
        log.filters = [*log.filters, keep]
    try:
        yield kept
    finally:
        with _changing:
            log.filters = [each for each in log.filters if each is not keep]


def log_error(message: str, cause: BaseException | None) -> None:
    """The cause's traceback is logged at the level that --debug shows."""
    log.error("%s", message)
    if cause:
        log.debug("Its cause:", exc_info=cause)


def repeat_warnings(messages: list[str]) -> None:
    for message in messages:
        log.warning("%s", message)


def quiet_decoders() -> None:
    """Our own messages cover theirs. Only for processes that are ours, not for a host's."""
    warnings.filterwarnings("ignore", module=r"PIL\.")
    for name in ("tifffile", "imagecodecs"):
        logging.getLogger(name).disabled = True
