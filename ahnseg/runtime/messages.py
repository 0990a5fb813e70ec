"""Send warnings, notes and progress to the user, with no control characters in them."""

import logging
import re
import sys
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from multiprocessing import parent_process
from typing import Any

from ahnseg.errors import AhnsegError

# Lone surrogates stand for the bytes of a file's name that are not UTF-8.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
log = logging.getLogger("ahnseg")
_changing = threading.Lock()
_BAR_LOCK = threading.RLock()
_MOST_ON_A_TOPIC, _MOST_OF_A_KIND = 3, 10
_records: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


def printable(text: str) -> str:
    """Spell out each control character, as in \\x1b."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


def printable_lines(text: str) -> str:
    return "\n".join(map(printable, text.split("\n")))


def require_class_name(name: str) -> None:
    if not name or _CONTROL.search(name):
        raise AhnsegError(
            f"the class name {name[:40]!r} is empty or not one plain line; rename it, and check "
            "its quotes"
        )


def _spell_out_controls(record: logging.LogRecord) -> bool:
    """Escape a log record's control characters, for Python callers, whose handlers are not ours."""
    record.msg, record.args = printable_lines(record.getMessage()), ()
    return True


log.addFilter(_spell_out_controls)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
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


@contextmanager
def record_choices() -> Iterator[list[str]]:
    """Collect what `tell_choice` is given, for a report, whatever the log's level."""
    choices = list[str]()
    token = _records.set((*_records.get(), choices))
    try:
        yield choices
    finally:
        _records.reset(token)


def tell_choice(message: str, level: int = logging.WARNING) -> None:
    """Log something that ahnseg decided for the user, and put it in the run's report."""
    for choices in _records.get():
        if message not in choices:
            choices.append(message)
    log.log(level, "%s", message)


def log_error(message: str, cause: BaseException | None) -> None:
    """Log an error. The cause's traceback is logged at the level that --debug shows."""
    log.error("%s", message)
    if cause:
        log.debug("Its cause:", exc_info=cause)


def repeat_warnings(messages: list[str]) -> None:
    for message in messages:
        log.warning("%s", message)


def condense(messages: list[str], hint: str = "") -> list[str]:
    """Keep the first few messages of each kind, and a count of the rest."""
    by_kind = defaultdict(list)
    for message in dict.fromkeys(messages):
        after_file = re.sub(r"'[^']*'|\d+|\S*[/\\.]\S+", "", message.rpartition(": ")[2])
        by_kind[tuple(after_file.split()[:4])].append(message)
    shown = []
    for own in by_kind.values():
        shown += own[:_MOST_OF_A_KIND]
        if rest := own[_MOST_OF_A_KIND:]:
            shown.append(f"and {len(rest)} more like it{hint}")
    return shown


def quiet_decoders() -> None:
    """Silence the image libraries' warnings.

    Our own messages cover theirs. Only for processes that are ours, not for a host's.
    """
    warnings.filterwarnings("ignore", module=r"(PIL|pydicom|nd2)\.")
    for name in ("tifffile", "imagecodecs", "liffile", "roifile"):
        logging.getLogger(name).disabled = True


class WarningLimiter:
    """Logs the first few notes on each topic, and at the end counts the rest."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def add(self, image: object, notes: Mapping[str, str]) -> None:
        for topic, note in notes.items():
            self._counts[topic] += 1
            if self._counts[topic] <= _MOST_ON_A_TOPIC:
                log.warning("%s: %s", image, note)

    def close(self) -> None:
        for topic, count in self._counts.items():
            if count > _MOST_ON_A_TOPIC:
                log.warning("%d more images have a note on %s", count - _MOST_ON_A_TOPIC, topic)


def progress_bar(title: str, total: int | None, shown: bool, unit: str = "it") -> Any:
    """Make a progress bar.

    It is seldom redrawn when standard error is a log file, and never shown for quick work.
    """
    from tqdm import tqdm

    # Its own lock is a semaphore, of which Python complains once a worker has been stopped.
    if parent_process():
        tqdm.set_lock(_BAR_LOCK)
    terminal = sys.stderr.isatty()
    return tqdm(
        desc=title,
        total=total,
        disable=not shown,
        unit=unit,
        unit_scale=unit == "B",
        delay=0.5 if terminal else 5,
        mininterval=0.2 if terminal else 30,
        maxinterval=30,
    )
