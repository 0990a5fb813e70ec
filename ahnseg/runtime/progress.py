"""Progress bars, on standard error."""

import sys
from typing import Any

from tqdm import tqdm


def progress_bar(title: str, total: int | None, shown: bool, unit: str = "it") -> Any:
    """Redrawn seldom when standard error is a log file, and not at all for quick work."""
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
