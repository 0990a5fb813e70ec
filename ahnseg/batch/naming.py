"""Output names for inputs that may share a stem."""

import os
from collections import Counter
from pathlib import Path

from ahnseg.files.identity import digest, folded

# File names end at 255 bytes, and the longest suffix must still fit.
_LONGEST = 234


def distinct_names(inputs: list[tuple[Path, Path]]) -> list[list[str]]:
    """For each (output folder, input): its possible names that no other of these inputs wants."""
    wanted = [[(folder, folded(name)) for name in possible_names(path)] for folder, path in inputs]
    demand = Counter(key for keys in wanted for key in set(keys))
    return [
        [name for name in possible_names(path) if demand[folder, folded(name)] == 1]
        or possible_names(path)[-1:]
        for folder, path in inputs
    ]


def possible_names(path: Path) -> list[str]:
    """Plainest first: a, a.jpg, folder.a.jpg, and last a name that only this path has."""
    absolute = Path(os.path.abspath(path))
    names = [path.stem, path.name, f"{absolute.parent.name}.{path.name}".lstrip(".")]
    unique = f"{path.name[:50]}.{digest(os.fsencode(absolute))[:8]}"
    return [*(name for name in names if len(os.fsencode(name)) <= _LONGEST), unique]
