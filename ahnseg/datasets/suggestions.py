"""Working out the --images and --masks that would read a folder, for a message."""

import difflib
import glob
import re
from contextlib import suppress
from itertools import islice
from pathlib import Path

from ahnseg.datasets.patterns import pattern_layout
from ahnseg.errors import AhnsegError, param, spelled
from ahnseg.files.images import declared_shape, read_raster
from ahnseg.files.listing import image_tree
from ahnseg.files.reading import Source

_MOST_SUGGESTIONS, _MOST_TRIED, _FOLDERS_SAMPLED = 4, 12, 12
_PIXELS_SAMPLED = 10_000


def suggested_flags(root: Path) -> list[str]:
    """For each set of pictures that could be the masks, the flags that pair it with the photos."""
    pictures, suggestions = image_tree(root), dict[str, int]()
    if not (photo := _likeliest_photo(pictures)):
        return []
    covered = {photo}
    for mask in islice((p for p in _candidates(photo, pictures) if p not in covered), _MOST_TRIED):
        if not _could_be_mask_of(photo, mask):
            continue
        images, masks = _best_patterns(photo, mask, root)
        pairs = _pairs(images, masks)
        covered |= {path for pair in pairs for path in pair}
        if len(pairs) > 1 or (pairs and len(pictures) < 4):
            flags = spelled(", ", " ").join([param("images", images), param("masks", masks)])
            suggestions[flags] = len(pairs)
    most = max(suggestions.values(), default=0)
    return [flags for flags, n in suggestions.items() if 3 * n > most][:_MOST_SUGGESTIONS]


def _candidates(photo: Path, pictures: list[Path]) -> list[Path]:
    """Likeliest first. Of paths that differ only in their numbers, one is enough."""
    by_form: dict[str, Path] = {}
    for path in [photo, *sorted(pictures, key=lambda path: _kinship(photo, path), reverse=True)]:
        by_form.setdefault(re.sub(r"\d+", "0", str(path)), path)
    return list(by_form.values())


def _likeliest_photo(pictures: list[Path]) -> Path | None:
    """The most varied among the first pictures of the fullest folders."""
    by_folder: dict[Path, list[Path]] = {}
    for path in pictures:
        by_folder.setdefault(path.parent, []).append(path)
    fullest = sorted(by_folder.values(), key=len, reverse=True)[:_FOLDERS_SAMPLED]
    sampled = [path for own in fullest if 3 * len(own) > len(fullest[0]) for path in own[:2]]
    sampled += [own[-1] for own in fullest[:2]]
    return max(sampled, key=_variety, default=None)


def _variety(path: Path) -> float:
    """The share of the sampled pixels that differ from their neighbour. A mask has few."""
    with suppress(AhnsegError):
        values = read_raster(Source(path)).values
        rows = values[:: max(values[..., 0].size // _PIXELS_SAMPLED, 1)]
        return float((rows[:, 1:] != rows[:, :-1]).any(axis=2).sum() / rows[..., 0].size)
    return 0.0


def _could_be_mask_of(photo: Path, mask: Path) -> bool:
    same_size = sorted(declared_shape(Source(mask)) or ()) == sorted(
        declared_shape(Source(photo)) or ()
    )
    return same_size and _variety(mask) < _variety(photo) / 2


def _words(text: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+|.", text, re.DOTALL)


def _shared_text(first: str, second: str) -> str:
    """The run of whole words and numbers that both have. One with a number outranks the others."""
    words = _words(first)
    blocks = difflib.SequenceMatcher(None, words, _words(second), False).get_matching_blocks()
    runs = ["".join(words[start : start + size]).strip("_-. ") for start, _, size in blocks]
    return max(runs, key=lambda run: (any(map(str.isdigit, run)), len(run)))


def _kinship(photo: Path, other: Path) -> tuple[int, int, int]:
    """How many digits and characters their names share, and how many words their folders."""
    shared = _shared_text(photo.stem, other.stem)
    folders = set(_words(str(photo.parent))) & set(_words(str(other.parent)))
    return sum(map(str.isdigit, shared)), len(shared), len(folders)


def _best_patterns(photo: Path, mask: Path, root: Path) -> tuple[str, str]:
    """The shared part of the names becomes a wildcard, as does that of folders if it pairs more."""
    paths = [[glob.escape(part) for part in each.relative_to(root).parts] for each in (photo, mask)]

    def patterns(parts: list[list[str]]) -> tuple[str, str]:
        images, masks = (Path(glob.escape(str(root)), *own).as_posix() for own in parts)
        return images, masks

    if shared := glob.escape(_shared_text(photo.stem, mask.stem)):
        for own, path in zip(paths, (photo, mask), strict=True):
            suffixes = {each.suffix for each in image_tree(path.parent)}
            stem = _with_wildcard(glob.escape(path.stem), shared)
            own[-1] = stem + (path.suffix if len(suffixes) == 1 or path != photo else ".*")
    for first, photo_folder in enumerate(paths[0][:-1]):
        for second, mask_folder in enumerate(paths[1][:-1]):
            if "*" in paths[0][first] + paths[1][second]:
                continue
            if shared := _shared_text(photo_folder, mask_folder):
                wider = [list(own) for own in paths]
                wider[0][first] = _with_wildcard(photo_folder, shared)
                wider[1][second] = _with_wildcard(mask_folder, shared)
                if len(_pairs(*patterns(wider))) > len(_pairs(*patterns(paths))):
                    paths = wider
    return patterns(paths)


def _with_wildcard(name: str, shared: str) -> str:
    return re.sub(rf"(?<!\d){re.escape(shared)}(?!\d)", "*", name, count=1)


def _pairs(images: str, masks: str) -> list[tuple[Path, Path]]:
    try:
        groups = pattern_layout(images, masks).groups
    except AhnsegError:
        return []
    return [(photo, mask) for g in groups if g.matches for _, photo, mask in g.matches.pairs]
