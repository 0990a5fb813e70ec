"""From the paths on a command line to the photos to segment."""

import logging
import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from ahnseg.batch.outcome import Outcome
from ahnseg.errors import AhnsegError, UsageError
from ahnseg.files.listing import folder_entries, image_files, is_own_output, is_system_file
from ahnseg.files.reading import Source
from ahnseg.files.text import decode


@dataclass(frozen=True)
class PhotoInput:
    """`folder` is where its results go, relative to the output folder."""

    image: Source
    folder: Path = Path()
    scores: Source | None = None

    def __str__(self) -> str:
        return str(self.image)

    def packed(self) -> "PhotoInput":
        return PhotoInput(self.image.packed(), self.folder, self.scores and self.scores.packed())


def gather_photos(
    arguments: Sequence[Path], recursive: bool, unaries: Path | None
) -> tuple[list[PhotoInput], list[Outcome]]:
    """The photos, each once; and a failure for each argument that cannot be used."""
    paths = [p for given in arguments for p in (_from_stdin() if str(given) == "-" else [given])]
    found: dict[str, PhotoInput] = {}
    problems: list[Outcome] = []
    for path in paths:
        if os.path.isdir(path):
            inside = list(_walk(path, Path(), recursive, set(), problems))
            if not inside and not problems:
                fix = "check the path" if recursive else "pass --recursive to enter sub-folders"
                problems.append(Outcome(path, "failed", error=f"{path}: holds no photos; {fix}"))
        elif os.path.isfile(path) and (is_own_output(path) or is_system_file(path)):
            # Shell patterns and `find` pick these up on every rerun.
            logging.getLogger("ahnseg").info(
                "%s: left out, as an output or a system file; rename it if it is a photo", path
            )
            inside = []
        else:
            inside = [PhotoInput(Source(path))]
        for photo in inside:
            found.setdefault(identity(photo.image.path), photo)
    photos = list(found.values())
    return (_with_scores(photos, unaries, problems) if unaries else photos), problems


def identity(path: Path) -> str:
    """One spelling for each directory entry. A link keeps its own name, and so its own result."""
    return os.path.join(os.path.realpath(path.parent), path.name)


def _from_stdin() -> list[Path]:
    content = sys.stdin.buffer.read()
    wide = content.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = decode(content, "standard input") if wide else os.fsdecode(content).lstrip("\ufeff")
    lines = text.split("\0") if "\0" in text else text.replace("\r\n", "\n").split("\n")
    paths = [
        Path(line if os.path.lexists(line) else line.strip(' \t"'))
        for line in lines
        if line.strip()
    ]
    if not paths:
        raise AhnsegError("standard input: lists no paths; pipe in one photo's path a line")
    return paths


def _walk(
    folder: Path, relative: Path, recursive: bool, visited: set[Path], problems: list[Outcome]
) -> Iterator[PhotoInput]:
    try:
        files, entries = image_files(folder), folder_entries(folder)
    except AhnsegError as error:
        problems.append(Outcome(folder, "failed", error=str(error)))
        return
    yield from (PhotoInput(Source(file), relative) for file in files if not is_own_output(file))
    for inner in entries if recursive else ():
        # Links may lead back up the tree.
        if os.path.isdir(inner) and inner.resolve() not in (above := visited | {folder.resolve()}):
            yield from _walk(inner, relative / inner.name, True, above, problems)


def _with_scores(
    photos: list[PhotoInput], unaries: Path, problems: list[Outcome]
) -> list[PhotoInput]:
    if not unaries.is_dir():
        if len(photos) > 1 and unaries.exists():
            raise UsageError(f"{unaries}: one file cannot score several photos; give a folder")
        return [replace(photo, scores=Source(unaries)) for photo in photos]

    @cache
    def scores_in(folder: Path) -> dict[str, list[Path]]:
        by_stem: dict[str, list[Path]] = {}
        for path in folder_entries(folder) if folder.is_dir() else ():
            if path.suffix.lower() in (".npy", ".npz"):
                by_stem.setdefault(path.stem, []).append(path)
        return by_stem

    def candidates(photo: PhotoInput) -> list[Path]:
        path = photo.image.path
        places = [scores_in(unaries / photo.folder), scores_in(unaries)]
        return next((p[name] for p in places for name in (path.name, path.stem) if name in p), [])

    matches = [(photo, candidates(photo)) for photo in photos]
    users = Counter(path for _, paths in matches for path in paths)
    paired = []
    for photo, paths in matches:
        name = photo.image.path
        if len(paths) == 1 and users[paths[0]] == 1:
            paired.append(replace(photo, scores=Source(paths[0])))
            continue
        place = unaries / photo.folder
        cause = (
            f"{' and '.join(map(str, paths))} cannot be paired with it alone; "
            f"keep one file, named {place / name.name}.npy"
            if paths
            else f"has no scores; add {place / name.stem}.npy or .npz"
        )
        problems.append(Outcome(name, "failed", error=f"{name}: {cause}"))
    return paired
