"""Pair images with masks by two wildcard patterns, and suggest such patterns for a folder."""

import difflib
import glob
import os
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

from ahnseg.datasets.layouts import Group, Kind, Layout
from ahnseg.datasets.pairing import Matches
from ahnseg.datasets.splits import split_in
from ahnseg.errors import AhnsegError, UsageError, choose_wording, param
from ahnseg.io.band_folders import refuse_loose_bands
from ahnseg.io.digests import fold_name
from ahnseg.io.listing import (
    file_tree,
    has_image_suffix,
    image_tree,
    is_array,
    is_litter,
    is_own_output,
    is_plain_folder,
    is_vector_file,
    stem_of,
)
from ahnseg.io.pairing import SHAPES, find_partners
from ahnseg.io.read import declared_grid, read_raster
from ahnseg.io.source import Source, data_file, envi_header

_WILDCARD = re.compile(r"(\*\*/|\*+|\?|\[[^/\]]+\])")
Key = tuple[str, ...]
_MOST_SUGGESTIONS, _MOST_TRIED, _FOLDERS_SAMPLED = 4, 12, 12
_PIXELS_SAMPLED = 10_000


@dataclass
class _Found:
    """What one pattern matches, by the text of its wildcards."""

    files: dict[Key, list[Path]] = field(default_factory=dict)
    folders: dict[Key, Path] = field(default_factory=dict)


def pattern_layout(images: str, masks: str) -> Layout:
    """Pair `images` with `masks`. Each may be a folder, or a pattern of files or of folders."""
    images, masks = (Path(os.path.expanduser(each)).as_posix() for each in (images, masks))
    of_masks = _expand(masks, param("masks"), set())
    taken = {*of_masks.folders.values(), *(p for own in of_masks.files.values() for p in own)}
    of_images = _expand(images, param("images"), set() if images == masks else taken)
    if of_images.files and not of_masks.files:
        return pattern_layout(images, f"{_as_pattern(masks)}/*")
    if of_masks.files and not of_images.files:
        return pattern_layout(f"{_as_pattern(images)}/*", masks)
    keys = [next(iter(each.files or each.folders)) for each in (of_images, of_masks)]
    if len(keys[0]) != len(keys[1]):
        raise UsageError(
            f"{images} has {len(keys[0])} wildcard(s), but {masks} has {len(keys[1])}; give both "
            "the same ones, as files are paired by what those match"
        )
    root = _common_folder(images, masks)
    if of_images.files:
        groups = _file_groups(of_images.files, of_masks.files, root)
    else:
        groups = _folder_groups(of_images.folders, of_masks.folders, masks)
    if any(group.split for group in groups):
        groups = [Group(g.split or "train", g.images, g.masks, g.matches, g.prefix) for g in groups]
    return Layout(Kind.GIVEN, root, tuple(groups))


def _as_pattern(given: str) -> str:
    return glob.escape(given) if os.path.lexists(given) else given


def one_file_layout(images: str, shapes: Path) -> Layout:
    """Pair every image with the same file of shapes."""
    images = Path(os.path.expanduser(images)).as_posix()
    found = _expand(images, param("images"), set())
    paths = [path for own in found.files.values() for path in own if not is_vector_file(path)]
    paths = paths or [path for folder in found.folders.values() for path in image_tree(folder)]
    paths = [path for path in paths if not is_own_output(path)]
    if is_plain_folder(Path(images)):
        refuse_loose_bands(paths)
    stems = Counter(stem_of(path) for path in paths)
    pairs = [(stem_of(p) if stems[stem_of(p)] == 1 else p.as_posix(), p, shapes) for p in paths]
    root = _common_folder(images, shapes.as_posix())
    return Layout(Kind.GIVEN, root, (Group(None, shapes.parent, shapes.parent, Matches(pairs)),))


def one_stack_layout(slices: Path, mask: Path) -> Layout:
    """Pair a folder of slices with one file of labels."""
    group = Group(None, slices, mask.parent, Matches([(stem_of(slices), slices, mask)]))
    return Layout(Kind.GIVEN, _common_folder(slices.as_posix(), mask.as_posix()), (group,))


def shapes_beside(root: Path) -> Layout | None:
    """Pair images with the vector files that have their names, in the same folders."""
    images = [(p, p.parent.relative_to(root)) for p in image_tree(root) if not is_own_output(p)]
    matches, found = Matches(), find_partners(images, root, SHAPES, optional=True)
    for (image, inner), own in zip(images, found, strict=True):
        if isinstance(own, Path):
            matches.pairs.append(((inner / stem_of(image)).as_posix(), image, own))
        else:
            matches.notes.append(own or f"{image}: has no shapes of its name, and is left out")
    used = set(found)
    unused = (path for path in file_tree(root) if path not in used and is_vector_file(path))
    matches.notes += [f"{path}: has no image of its name, and is left out" for path in unused]
    return Layout(Kind.GIVEN, root, (Group(None, root, root, matches),)) if matches.pairs else None


def _expand(pattern: str, flag: str, taken: set[Path]) -> _Found:
    found, pattern = _Found(), _as_pattern(pattern)
    expression = _expression(pattern)
    for name in sorted(glob.glob(pattern, recursive=True)):
        path = Path(name)
        if path in taken or (is_litter(path) and path.name not in ("", "..")):
            continue
        if is_plain_folder(path):
            if match := expression.fullmatch(path.as_posix()):
                found.folders[_key(match)] = path
        elif _is_wanted(path := data_file(path), flag):
            # An image and its mask may differ in extension, so no wildcard takes that in.
            bare = path.with_name(stem_of(path)).as_posix() if pattern.endswith("*") else ""
            if match := expression.fullmatch(bare) or expression.fullmatch(Path(name).as_posix()):
                own = found.files.setdefault(_key(match), [])
                own += [] if path in own else [path]
    # Arrays and shapes that a pattern matches along with pictures are not what it is for.
    pictures = {key: list(filter(has_image_suffix, own)) for key, own in found.files.items()}
    if any(not is_own_output(path) for own in pictures.values() for path in own):
        found.files = {key: own for key, own in pictures.items() if own}
    if not found.files and not found.folders:
        raise AhnsegError(_nothing_matched(pattern, flag))
    return found


def _nothing_matched(pattern: str, flag: str) -> str:
    if not (files := sorted(filter(os.path.isfile, glob.glob(pattern, recursive=True)))):
        return f"{pattern}: matches no picture or folder; check {flag}"
    for shapes in (Path(files[0]), Path(files[0]).with_suffix(".shp")):
        if shapes.exists() and is_vector_file(shapes):
            remedy = f"for its shapes, pass {param('masks', str(shapes))}"
            return f"{files[0]}: is no image; {remedy}"
    if flag == param("masks"):
        return (
            f"{files[0]}: is not a mask, nor shapes that ahnseg reads; unpack it, or convert it to "
            "GeoJSON, a shapefile or a GeoPackage"
        )
    return f"{files[0]}: is not named as an image is; give it the extension of its format"


def _is_wanted(path: Path, flag: str) -> bool:
    is_image = has_image_suffix(path) or is_array(path) or envi_header(path)
    return bool(is_image or (flag == param("masks") and is_vector_file(path)))


def _expression(pattern: str) -> re.Pattern[str]:
    parts = []
    for piece in _WILDCARD.split(pattern.removesuffix(".*")):
        if not _WILDCARD.fullmatch(piece):
            parts.append(re.escape(piece))
        elif piece in ("[[]", "[*]", "[?]"):  # how a pattern writes these characters themselves
            parts.append(re.escape(piece[1]))
        else:
            parts.append({"**/": "((?:.*/)?)", "*": "([^/]*)", "**": "(.*)"}.get(piece, "([^/])"))
    return re.compile("".join(parts), re.DOTALL)


def _key(match: re.Match[str]) -> Key:
    return tuple(fold_name(text).strip("/") for text in match.groups())


def _common_folder(images: str, masks: str) -> Path:
    """Find the folder that holds both patterns.

    Class tables and split lists are looked for there.
    """
    fixed = []
    for pattern in (images, masks):
        places = (Path(pattern), *Path(pattern).parents)
        fixed.append(
            next(folder for folder in places if is_plain_folder(folder) or folder == places[-1])
        )
    is_relative = all(not each.is_absolute() and ".." not in each.parts for each in fixed)
    return Path(os.path.commonpath(fixed if is_relative else [os.path.abspath(p) for p in fixed]))


def _folder_groups(images: dict[Key, Path], masks: dict[Key, Path], pattern: str) -> list[Group]:
    """Pair the folders that two patterns match.

    The pictures in a folder with no partner are reported as single files would be.
    """
    paired = [key for key in images if key in masks]
    if not paired:
        raise AhnsegError(
            f"{pattern}: no folder matches one of {param('images')}; check the wildcards"
        )
    groups = [Group(split_in(key), images[key], masks[key], prefix="/".join(key)) for key in paired]
    for key, folder in images.items():
        if key not in masks and (pictures := image_tree(folder)):
            groups.append(Group(split_in(key), folder, folder, Matches(unlabelled=pictures)))
    for key, folder in masks.items():
        if key not in images and (pictures := image_tree(folder)):
            problems = [_no_image_for(mask) for mask in pictures]
            groups.append(Group(split_in(key), folder, folder, Matches(problems=problems)))
    return groups


def _no_image_for(mask: Path) -> str:
    return f"{mask}: no image matches it; add one, or remove it"


def _file_groups(
    images: dict[Key, list[Path]], masks: dict[Key, list[Path]], root: Path
) -> list[Group]:
    """Pair the files that two patterns match, in a group for each split.

    A split is a word that a wildcard matches in a folder's name.
    """
    groups: dict[str | None, tuple[Group, Matches]] = {}
    for key in dict.fromkeys([*images, *masks]):
        own_images, own_masks = images.get(key, []), masks.get(key, [])
        first = (own_images or own_masks)[0]
        split = split_in(text for text in key if text in fold_name(first.parent.as_posix()))
        if split not in groups:
            matches = Matches()
            folders = first.parent, (own_masks or [root / "."])[0].parent
            groups[split] = Group(split, *folders, matches, prefix=""), matches
        matches = groups[split][1]
        for paths in (own_images, own_masks):
            if len(paths) > 1:
                matches.problems.append(f"{paths[1]}: matches just as {paths[0]} does; remove one")
        if own_images and own_masks:
            inner = [text for text in key if text and text not in fold_name(stem_of(first))]
            matches.pairs.append(("/".join([*inner, stem_of(first)]), first, own_masks[0]))
        elif own_images:
            matches.unlabelled.append(first)
        else:
            matches.problems.append(_no_image_for(first))
    return [group for group, _ in groups.values()]


def suggest_flags(root: Path) -> list[str]:
    """Suggest flags for each set of files that could be the masks."""
    pictures, suggestions = image_tree(root), dict[str, int]()
    if not (image := _likeliest_image(pictures)):
        return []
    covered = {image}
    for mask in islice((p for p in _candidates(image, pictures) if p not in covered), _MOST_TRIED):
        if not _could_be_mask_of(image, mask):
            continue
        images, masks = _best_patterns(image, mask, root)
        pairs = _pairs(images, masks)
        covered |= {path for pair in pairs for path in pair}
        if len(pairs) > 1 or (pairs and len(pictures) < 4):
            flags = choose_wording(", ", " ").join([param("images", images), param("masks", masks)])
            suggestions[flags] = len(pairs)
    most = max(suggestions.values(), default=0)
    return [flags for flags, n in suggestions.items() if 3 * n > most][:_MOST_SUGGESTIONS]


def _candidates(image: Path, pictures: list[Path]) -> list[Path]:
    """List the files that could be an image's mask, likeliest first.

    Of paths that differ only in their numbers, one is enough.
    """
    by_form: dict[str, Path] = {}
    for path in [image, *sorted(pictures, key=lambda path: _kinship(image, path), reverse=True)]:
        by_form.setdefault(re.sub(r"\d+", "0", str(path)), path)
    return list(by_form.values())


def _likeliest_image(pictures: list[Path]) -> Path | None:
    """Guess which file is no mask: the most varied of the first in the fullest folders."""
    by_folder: dict[Path, list[Path]] = {}
    for path in pictures:
        by_folder.setdefault(path.parent, []).append(path)
    fullest = sorted(by_folder.values(), key=len, reverse=True)[:_FOLDERS_SAMPLED]
    sampled = [path for own in fullest if 3 * len(own) > len(fullest[0]) for path in own[:2]]
    sampled += [own[-1] for own in fullest[:2]]
    return max(sampled, key=_variety, default=None)


def _variety(path: Path) -> float:
    """Return the share of the sampled pixels that differ from their neighbour. A mask has few."""
    with suppress(AhnsegError):
        values = read_raster(Source(path)).values
        rows = values[:: max(values[..., 0].size // _PIXELS_SAMPLED, 1)]
        return float((rows[:, 1:] != rows[:, :-1]).any(axis=2).sum() / rows[..., 0].size)
    return 0.0


def _could_be_mask_of(image: Path, mask: Path) -> bool:
    sides = [sorted(grid.shape) if (grid := declared_grid(each)) else [] for each in (image, mask)]
    return sides[0] == sides[1] and _variety(mask) < _variety(image) / 2


def _words(text: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+|.", text, re.DOTALL)


def _shared_text(first: str, second: str) -> str:
    """Find the run of whole words and numbers that two names share.

    One with a number outranks the others.
    """
    words = _words(first)
    blocks = difflib.SequenceMatcher(None, words, _words(second), False).get_matching_blocks()
    runs = ["".join(words[start : start + size]).strip("_-. ") for start, _, size in blocks]
    return max(runs, key=lambda run: (any(map(str.isdigit, run)), len(run)))


def _kinship(image: Path, other: Path) -> tuple[int, int, int]:
    """Count the digits and characters that two files' names share, and their folders' words."""
    shared = _shared_text(image.stem, other.stem)
    folders = set(_words(str(image.parent))) & set(_words(str(other.parent)))
    return sum(map(str.isdigit, shared)), len(shared), len(folders)


def _best_patterns(image: Path, mask: Path, root: Path) -> tuple[str, str]:
    """Make two patterns from one image and its mask.

    The shared part of the names becomes a wildcard, as does that of folders if it pairs more.
    """
    paths = [[glob.escape(part) for part in each.relative_to(root).parts] for each in (image, mask)]

    def patterns(parts: list[list[str]]) -> tuple[str, str]:
        images, masks = (Path(glob.escape(str(root)), *own).as_posix() for own in parts)
        return images, masks

    if shared := glob.escape(_shared_text(image.stem, mask.stem)):
        for own, path in zip(paths, (image, mask), strict=True):
            suffixes = {each.suffix for each in image_tree(path.parent)}
            stem = _with_wildcard(glob.escape(path.stem), shared)
            own[-1] = stem + (path.suffix if len(suffixes) == 1 or path != image else ".*")
    for first, image_folder in enumerate(paths[0][:-1]):
        for second, mask_folder in enumerate(paths[1][:-1]):
            if "*" in paths[0][first] + paths[1][second]:
                continue
            if shared := _shared_text(image_folder, mask_folder):
                wider = [list(own) for own in paths]
                wider[0][first] = _with_wildcard(image_folder, shared)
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
    return [(image, mask) for g in groups if g.matches for _, image, mask in g.matches.pairs]
