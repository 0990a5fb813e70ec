"""Find the images that a command line names, and choose the names of their outputs."""

import os
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ahnseg.batch.outcome import Outcome
from ahnseg.errors import AhnsegError, UsageError
from ahnseg.io import listing
from ahnseg.io.digests import digest, folded
from ahnseg.io.listing import REGIONS, STROKES, Partners, find_partners, stem_of
from ahnseg.io.source import Source, data_file
from ahnseg.io.text import decode
from ahnseg.pipeline.options import Inputs
from ahnseg.runtime.messages import condensed, log, repeat_warnings

# File names end at 255 bytes, and the longest suffix must still fit.
_LONGEST = 232


@dataclass(frozen=True)
class PhotoInput(Inputs):
    """One image of a batch, with the files that belong to it.

    Attributes:
        folder: Where its results go, relative to the output folder.
        link: Its path from its results' folder.
    """

    image: Source
    imported: Source | None = None
    strokes: Source | None = None
    regions: tuple[Source, ...] = ()
    folder: Path = Path()
    link: str = ""

    def __str__(self) -> str:
        return str(self.image)

    @property
    def companions(self) -> list[Source]:
        """The user's files that go with it, which no result may replace."""
        return [file for file in (self.imported, self.strokes, *self.regions) if file]

    def packed(self) -> "PhotoInput":
        scores, strokes = (file and file.packed() for file in (self.imported, self.strokes))
        image, regions = self.image.packed(), tuple(file.packed() for file in self.regions)
        return replace(self, image=image, imported=scores, strokes=strokes, regions=regions)

    def linked_from(self, output: Path) -> "PhotoInput":
        link = identity(self.image.path)
        with suppress(ValueError):  # there is no relative path to another drive
            link = os.path.relpath(link, os.path.realpath(output / self.folder))
        return replace(self, link=Path(link).as_posix())


def gather_photos(
    arguments: Sequence[Path], recursive: bool, stack: bool = False
) -> tuple[list[PhotoInput], list[Outcome]]:
    """List the images to segment, each once, and a failure for each argument that is unusable.

    With `stack`, a folder of pictures is one volume.
    """
    found: dict[str, PhotoInput] = {}
    problems: list[Outcome] = []
    for path in listed_paths(arguments):
        if stack and listing.is_plain_folder(path):
            inside = _stacks_in(path)
        elif listing.is_plain_folder(path):
            earlier = len(problems)
            inside = list(_walk(path, Path(), recursive, set(), problems))
            # Arrays among pictures are their scores or their labels.
            inside = [each for each in inside if not listing.is_array(each.image.path)] or inside
            if not inside and len(problems) == earlier:
                fix = "check the path" if recursive else "pass --recursive to enter sub-folders"
                problems.append(Outcome(path, "failed", error=f"{path}: holds no photos; {fix}"))
        elif os.path.exists(path) and (listing.is_own_output(path) or listing.is_system_file(path)):
            # Shell patterns and `find` pick these up on every rerun.
            log.info(
                "%s: left out, as an output or a system file; rename it if it is a photo", path
            )
            inside = []
        else:
            inside = [PhotoInput(Source(data_file(path)))]
        for photo in inside:
            found.setdefault(identity(photo.image.path), photo)
    return list(found.values()), problems


def listed_paths(arguments: Sequence[Path]) -> list[Path]:
    """List the paths that the arguments give. A - stands for those on standard input."""
    return [p for given in arguments for p in (_from_stdin() if str(given) == "-" else [given])]


def _stacks_in(folder: Path) -> list[PhotoInput]:
    """List a folder's volumes: itself, or if it has no images, its sub-folders that have some."""
    files = [path for path in listing.image_tree(folder) if not listing.is_own_output(path)]
    if not files or any(path.parent == folder for path in files):
        return [
            PhotoInput(
                Source(Path(os.path.abspath(folder)) if folder.name in ("", "..") else folder)
            )
        ]
    stacks = listing.as_stacks(files, folder)
    return [PhotoInput(Source(path), folder=path.parent.relative_to(folder)) for path in stacks]


def identity(path: Path) -> str:
    """Return one spelling for each directory entry.

    A link keeps its own name, and so its own result.
    """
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
        files, entries = listing.image_files(folder), listing.folder_entries(folder)
    except AhnsegError as error:
        problems.append(Outcome(folder, "failed", error=str(error)))
        return
    yield from (
        PhotoInput(Source(file), folder=relative)
        for file in files
        if not listing.is_own_output(file)
    )
    if (
        not recursive
        and files
        and (inner_folders := [p for p in entries if p not in files and listing.holds_images(p)])
    ):
        log.info(
            "%s: left out, like %d more sub-folders; pass --recursive to enter them",
            inner_folders[0],
            len(inner_folders) - 1,
        )
    for inner in entries if recursive else ():
        # Links may lead back up the tree.
        above = visited | {folder.resolve()}
        if listing.is_plain_folder(inner) and inner.resolve() not in above:
            yield from _walk(inner, relative / inner.name, True, above, problems)


def without_endings(photos: list[PhotoInput], endings: tuple[str, ...]) -> list[PhotoInput]:
    """Leave out the files whose names have these endings.

    Strokes and regions may lie beside their photos, and are then no photos themselves.
    """
    return [photo for photo in photos if not stem_of(photo.image.path).endswith(endings)]


def with_partners(
    photos: list[PhotoInput],
    given: Path,
    kind: Partners,
    problems: list[Outcome],
    are_all: bool,
    optional: bool = False,
) -> list[PhotoInput]:
    """Pair each image with its file in `given`. Unless those are `optional`, the rest fail.

    If the photos `are_all` of their folders', the files that are left over are named.
    """

    def paired(photo: PhotoInput, path: Path) -> PhotoInput:
        if kind is STROKES:
            return replace(photo, strokes=Source(path))
        if kind is REGIONS:
            return replace(photo, regions=(*photo.regions, Source(path)))
        return replace(photo, imported=Source(path))

    if not listing.is_plain_folder(given):
        if len(photos) > 1 and given.exists() and not listing.is_vector_file(given):
            raise UsageError(f"{given}: one file cannot serve several photos; give a folder")
        return [paired(photo, given) for photo in photos]
    places = [(photo.image.path, photo.folder) for photo in photos]
    found = find_partners(places, given, kind, optional)
    if len(photos) == 1 and photos[0].image.is_folder and not isinstance(found[0], Path):
        return [paired(photos[0], given)]  # whose files are then slices too
    if photos and not any(found):
        raise AhnsegError(
            f"{given}: holds no {kind.title} of these photos; name each file after its photo, "
            f"such as {stem_of(photos[0].image.path)}{kind.example}"
        )
    if are_all:
        used = [path for path in (*dict(places), *found) if isinstance(path, Path)]
        repeat_warnings(condensed(listing.spare_partners(given, kind, used)))
    kept = []
    for photo, partner in zip(photos, found, strict=True):
        if isinstance(partner, str):
            problems.append(Outcome(photo.image.path, "failed", error=partner))
        else:
            kept.append(paired(photo, partner) if partner else photo)
    return kept


def distinct_names(inputs: list[tuple[Path, Path]]) -> list[list[str]]:
    """List the possible names of each (output folder, input) that no other input wants."""
    wanted = [[(folder, folded(name)) for name in possible_names(path)] for folder, path in inputs]
    demand = Counter(key for keys in wanted for key in set(keys))
    return [
        [name for name in possible_names(path) if demand[folder, folded(name)] == 1]
        or possible_names(path)[-1:]
        for folder, path in inputs
    ]


def possible_names(path: Path) -> list[str]:
    """List names for an input's results: a, a.jpg, folder.a.jpg, and last a unique one."""
    absolute = Path(os.path.abspath(path))
    names = [stem_of(path), path.name, f"{absolute.parent.name}.{path.name}".lstrip(".")]
    unique = f"{path.name[:50]}.{digest(os.fsencode(absolute))[:8]}"
    return [*(name for name in names if len(os.fsencode(name)) <= _LONGEST), unique]
