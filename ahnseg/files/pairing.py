"""Finding, in one folder, the file that belongs to each photo."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ahnseg.files.listing import MASK_SUFFIXES, folder_entries, image_files


@dataclass(frozen=True)
class Partners:
    """A kind of file: what it is called, how to list them, and what may follow a photo's name."""

    title: str
    example: str
    files_in: Callable[[Path], list[Path]]
    endings: tuple[str, ...] = ("",)


def _arrays(folder: Path) -> list[Path]:
    return [path for path in folder_entries(folder) if path.suffix.lower() in (".npy", ".npz")]


# Pictures beside arrays are only previews of them.
SCORES = Partners("scores", ".npy", lambda folder: _arrays(folder) or image_files(folder))
LABEL_MAPS = Partners(
    "label map",
    ".png",
    lambda folder: _arrays(folder) + image_files(folder),
    ("", *MASK_SUFFIXES, "_GT", "_L"),
)
STROKE_ENDINGS = ("_scribbles", "_strokes", "-scribbles", "-strokes", "_Labels")
STROKES = Partners("strokes", ".png", LABEL_MAPS.files_in, LABEL_MAPS.endings + STROKE_ENDINGS)


def find_partners(
    photos: list[tuple[Path, Path]], folder: Path, kind: Partners, optional: bool = False
) -> list[Path | str | None]:
    """For each (photo, its sub-folder): its file there or at the top, or why it has none.

    If the files are `optional`, a photo that simply has none gets None.
    """
    own = {photo.resolve() for photo, _ in photos}

    @cache
    def files_in(place: Path) -> dict[str, list[Path]]:
        by_stem: dict[str, list[Path]] = {}
        for path in kind.files_in(place) if place.is_dir() else ():
            if path.resolve() not in own:
                by_stem.setdefault(path.stem, []).append(path)
        return by_stem

    def candidates(photo: Path, inner: Path) -> list[Path]:
        stems = [name + ending for ending in kind.endings for name in (photo.name, photo.stem)]
        places = files_in(folder / inner), files_in(folder)
        return next((place[stem] for place in places for stem in stems if stem in place), [])

    matches = [candidates(*photo) for photo in photos]
    users = Counter(path for paths in matches for path in paths)

    def outcome(photo: Path, inner: Path, paths: list[Path]) -> Path | str | None:
        if not paths and optional:
            return None
        if not paths:
            return f"{photo}: has no {kind.title}; add {folder / inner / photo.stem}{kind.example}"
        if len(paths) == 1 and users[paths[0]] == 1:
            return paths[0]
        return (
            f"{photo}: {' and '.join(map(str, paths))} cannot be paired with it alone; "
            f"keep one file, named {folder / inner / photo.name}{kind.example}"
        )

    return [outcome(*photo, paths) for photo, paths in zip(photos, matches, strict=True)]
