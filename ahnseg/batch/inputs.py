"""Find the images that a command line names, and choose the names of their outputs."""

import os
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from glob import glob
from pathlib import Path

from ahnseg.batch.outcome import Outcome
from ahnseg.errors import AhnsegError, UsageError
from ahnseg.io import listing
from ahnseg.io.band_folders import refuse_loose_bands
from ahnseg.io.digests import digest, fold_name
from ahnseg.io.image_file import Series
from ahnseg.io.listing import stem_of
from ahnseg.io.pairing import REGIONS, STROKES, Partners, find_partners, spare_partners
from ahnseg.io.source import Source, data_file
from ahnseg.io.text import decode
from ahnseg.pipeline.options import Inputs
from ahnseg.runtime.messages import condense, log, repeat_warnings

# File names end at 255 bytes, and the longest suffix must still fit.
_LONGEST = 232


@dataclass(frozen=True)
class BatchImage(Inputs):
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

    def packed(self) -> "BatchImage":
        scores, strokes = (file and file.packed() for file in (self.imported, self.strokes))
        image, regions = self.image.packed(), tuple(file.packed() for file in self.regions)
        return replace(self, image=image, imported=scores, strokes=strokes, regions=regions)

    def linked_from(self, output: Path) -> "BatchImage":
        link = canonical_path(self.image.path)
        with suppress(ValueError):  # there is no relative path to another drive
            link = os.path.relpath(link, os.path.realpath(output / self.folder))
        return replace(self, link=Path(link).as_posix())


def gather_images(
    arguments: Sequence[Path], recursive: bool, stack: bool = False
) -> tuple[list[BatchImage], list[Outcome]]:
    """List the images to segment, each once, and a failure for each argument that is unusable.

    With `stack`, a folder of pictures is one volume.
    """
    found: dict[str, BatchImage] = {}
    problems: list[Outcome] = []
    for path in expand_arguments(arguments):
        if stack and listing.is_plain_folder(path):
            inside = _stacks_in(path)
        elif listing.is_plain_folder(path):
            earlier = len(problems)
            inside = list(_walk(path, Path(), recursive, set(), problems))
            # Arrays among pictures are their scores or their labels.
            inside = [each for each in inside if not listing.is_array(each.image.path)] or inside
            if not inside and len(problems) == earlier:
                fix = "check the path" if recursive else "pass --recursive to enter sub-folders"
                problems.append(Outcome(path, "failed", error=f"{path}: holds no images; {fix}"))
        elif os.path.exists(path) and (listing.is_own_output(path) or listing.is_system_file(path)):
            # Shell patterns and `find` pick these up on every rerun.
            log.info(
                "%s: left out, as an output or a system file; rename it if it is an image", path
            )
            inside = []
        else:
            inside = [BatchImage(Source(data_file(path)))]
        for entry in inside:
            found.setdefault(canonical_path(entry.image.path), entry)
    return list(found.values()), problems


def expand_arguments(arguments: Sequence[Path]) -> list[Path]:
    """List the paths that the arguments give. A - stands for those on standard input.

    A pattern is expanded, as Windows' shells leave that to the program.
    """
    paths = []
    for given in arguments:
        matches = [] if os.path.lexists(given) else sorted(map(Path, glob(str(given))))
        paths += _from_stdin() if str(given) == "-" else matches or [given]
    return paths


def _stacks_in(folder: Path) -> list[BatchImage]:
    """List a folder's volumes: itself, or if it has no images, its sub-folders that have some."""
    files = [path for path in listing.image_tree(folder) if not listing.is_own_output(path)]
    if not files or any(path.parent == folder for path in files):
        return [
            BatchImage(
                Source(Path(os.path.abspath(folder)) if folder.name in ("", "..") else folder)
            )
        ]
    stacks = listing.as_stacks(files, folder)
    return [BatchImage(Source(path), folder=path.parent.relative_to(folder)) for path in stacks]


def canonical_path(path: Path) -> str:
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
        raise AhnsegError("standard input: lists no paths; pipe in one image's path a line")
    return paths


def _walk(
    folder: Path, relative: Path, recursive: bool, visited: set[Path], problems: list[Outcome]
) -> Iterator[BatchImage]:
    try:
        files, entries = listing.image_files(folder), listing.folder_entries(folder)
    except AhnsegError as error:
        problems.append(Outcome(folder, "failed", error=str(error)))
        return
    yield from (
        BatchImage(Source(file), folder=relative)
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


def drop_endings(entries: list[BatchImage], endings: tuple[str, ...]) -> list[BatchImage]:
    """Leave out the files whose names have these endings.

    Strokes and regions may lie beside their images, and are then no images themselves.
    """
    return [entry for entry in entries if not stem_of(entry.image.path).endswith(endings)]


def pair_with_files(
    entries: list[BatchImage],
    given: Path,
    kind: Partners,
    problems: list[Outcome],
    are_all: bool,
    optional: bool = False,
) -> list[BatchImage]:
    """Pair each image with its file in `given`. Unless those are `optional`, the rest fail.

    If the images `are_all` of their folders', the files that are left over are named.
    """

    def paired(entry: BatchImage, path: Path) -> BatchImage:
        if kind is STROKES:
            return replace(entry, strokes=Source(path))
        if kind is REGIONS:
            return replace(entry, regions=(*entry.regions, Source(path)))
        return replace(entry, imported=Source(path))

    if not listing.is_plain_folder(given):
        if len(entries) > 1 and given.exists() and not listing.is_vector_file(given):
            raise UsageError(f"{given}: one file cannot serve several images; give a folder")
        if are_all and kind is not REGIONS:
            refuse_loose_bands([entry.image.path for entry in entries])
        return [paired(entry, given) for entry in entries]
    places = [(entry.image.path, entry.folder) for entry in entries]
    found = find_partners(places, given, kind, optional)
    if len(entries) == 1 and entries[0].image.is_folder and not isinstance(found[0], Path):
        return [paired(entries[0], given)]  # whose files are then slices too
    if entries and not any(found):
        raise AhnsegError(
            f"{given}: holds no {kind.title} of these images; name each file after its image, "
            f"such as {stem_of(entries[0].image.path)}{kind.example}"
        )
    if are_all:
        used = [path for path in (*dict(places), *found) if isinstance(path, Path)]
        repeat_warnings(condense(spare_partners(given, kind, used)))
    kept = []
    for entry, partner in zip(entries, found, strict=True):
        if isinstance(partner, str):
            problems.append(Outcome(entry.image.path, "failed", error=partner))
        else:
            kept.append(paired(entry, partner) if partner else entry)
    return kept


def series_ending(series: Series) -> str:
    """Return the part of a result's name that tells one series from another."""
    return ".series-" + re.sub(r"\W+", "_", series)[:20] if series else ""


def distinct_names(inputs: list[tuple[Path, Path]]) -> list[list[str]]:
    """List the possible names of each (output folder, input) that no other input wants."""
    wanted = [
        [(folder, fold_name(name)) for name in possible_names(path)] for folder, path in inputs
    ]
    demand = Counter(key for keys in wanted for key in set(keys))
    return [
        [name for name in possible_names(path) if demand[folder, fold_name(name)] == 1]
        or possible_names(path)[-1:]
        for folder, path in inputs
    ]


def possible_names(path: Path) -> list[str]:
    """List names for an input's results: a, a.jpg, folder.a.jpg, and last a unique one."""
    absolute = Path(os.path.abspath(path))
    names = [stem_of(path), path.name, f"{absolute.parent.name}.{path.name}".lstrip(".")]
    unique = f"{path.name[:50]}.{digest(os.fsencode(absolute))[:8]}"
    return [*(name for name in names if len(os.fsencode(name)) <= _LONGEST), unique]
