"""Pair a folder's images with their masks, by name."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ahnseg.io.axes import ReadOptions
from ahnseg.io.digests import folded
from ahnseg.io.listing import MASK_SUFFIXES, as_stacks, image_tree, label_tree, stem_of
from ahnseg.io.read import declared_shape
from ahnseg.io.source import Source

# Cityscapes writes several files for a photo. The first of these that it has is used.
CITYSCAPES_SUFFIXES = (
    "_gtfine_labelids",
    "_gtcoarse_labelids",
    "_gtfine_labeltrainids",
    "_gtcoarse_labeltrainids",
    "_gtfine_color",
    "_gtcoarse_color",
)
_LABELS = ReadOptions(bands=(1,))
Key = tuple[Path, str]


@dataclass
class Matches:
    """The result of pairing.

    `pairs` has a name, a photo and a mask for each. `suffixes` are those that masks carry.
    """

    pairs: list[tuple[str, Path, Path]] = field(default_factory=list)
    suffixes: set[str] = field(default_factory=set)
    unlabelled: list[Path] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def has_mask_suffix(path: Path) -> bool:
    return folded(stem_of(path)).endswith(MASK_SUFFIXES + CITYSCAPES_SUFFIXES)


def match_stacks(photo_folder: Path, mask_folder: Path) -> Matches:
    """Pair folders of slices with their masks.

    Each sub-folder is one volume. With none, the folder of photos is itself one.
    """
    photos, masks = image_tree(photo_folder), label_tree(mask_folder)
    if not photos or not masks or any(path.parent != photo_folder for path in photos):
        photos, masks = as_stacks(photos, photo_folder), as_stacks(masks, mask_folder)
        return _matched(photos, masks, photo_folder, mask_folder)
    is_one_stack = len(masks) == 1 and len(declared_shape(Source(masks[0]), _LABELS) or ()) == 3
    return Matches(
        [(stem_of(photo_folder), photo_folder, masks[0] if is_one_stack else mask_folder)]
    )


def match_files(photo_folder: Path, mask_folder: Path) -> Matches:
    """Pair images with masks by name.

    The two may be one folder, if the masks' names carry a usual suffix.
    """
    return _matched(image_tree(photo_folder), label_tree(mask_folder), photo_folder, mask_folder)


def _matched(
    photos: list[Path], masks: list[Path], photo_folder: Path, mask_folder: Path
) -> Matches:
    found, shared = Matches(), photo_folder == mask_folder
    if shared:
        photos = [path for path in photos if not has_mask_suffix(path)]
        masks = [path for path in masks if has_mask_suffix(path)]
    inner = [
        {path.parent.relative_to(root) for path in paths}
        for root, paths in ((photo_folder, photos), (mask_folder, masks))
    ]
    # Sub-folders that mirror each other are entered. With none in common, names alone decide.
    mirrored = inner[0] & inner[1]
    for root, folders in zip((photo_folder, mask_folder), inner, strict=True):
        for lonely in sorted(folders - mirrored) if mirrored else ():
            reason = "photos and masks do not both have this sub-folder"
            found.notes.append(f"{root / lonely}: is left out, as {reason}")
    by_key = _keyed(photos, photo_folder, mirrored, found)
    claims = _claims(by_key, _keyed(masks, mask_folder, mirrored, found), found)
    _keep_one_suffix(claims, found)
    for (folder, stem), photo in by_key.items():
        if own := claims.get((folder, stem)):
            found.pairs.append(((folder / stem_of(photo)).as_posix(), photo, min(own.values())))
        else:
            found.unlabelled.append(photo)
    return found


def _keyed(paths: list[Path], root: Path, mirrored: set[Path], found: Matches) -> dict[Key, Path]:
    by_key: dict[Key, Path] = {}
    for path in paths:
        folder = path.parent.relative_to(root) if mirrored else Path()
        if mirrored and folder not in mirrored:
            continue
        if (first := by_key.setdefault((folder, folded(stem_of(path))), path)) != path:
            found.problems.append(f"{path}: has the same stem as {first}; rename one")
    return by_key


def _claims(
    photos: dict[Key, Path], masks: dict[Key, Path], found: Matches
) -> dict[Key, dict[str, Path]]:
    """List the masks whose names start with each image's, keyed by the rest of the name."""
    # Photos may all carry a suffix of their own, such as _leftImg8bit, or nnU-Net's _0000.
    endings = {re.sub(r".*(?=[_-]([^\W\d_][^\W_]*|0000)$)", "", stem) for _, stem in photos}
    ending = endings.pop() if len(endings) == 1 and min(endings)[0] in "_-" else ""
    owners = {(folder, stem.removesuffix(ending)): (folder, stem) for folder, stem in photos}
    owners |= {key: key for key in photos}
    claims: dict[Key, dict[str, Path]] = {}
    for (folder, stem), mask in masks.items():
        cuts = [len(stem), *(m.start() for m in re.finditer(r"[_.\- ]", stem))]
        if fitting := [cut for cut in cuts if (folder, stem[:cut]) in owners]:
            claims.setdefault(owners[folder, stem[: max(fitting)]], {})[stem[max(fitting) :]] = mask
        else:
            found.problems.append(f"{mask}: no image has this stem; add one, or remove this file")
    return claims


def _keep_one_suffix(claims: dict[Key, dict[str, Path]], found: Matches) -> None:
    """Keep only the masks with the commonest suffix.

    Suffixes that differ may name classes, which must not be merged.
    """
    counts = Counter(suffix for own in claims.values() for suffix in own)
    best = next((suffix for suffix in CITYSCAPES_SUFFIXES if suffix in counts), None)
    usual = set(counts) <= {"", *MASK_SUFFIXES} and all(len(own) == 1 for own in claims.values())
    chosen = (
        set(counts) if usual and not best else {best} if best else set(dict(counts.most_common(1)))
    )
    found.suffixes = chosen - {""}
    for own in claims.values():
        for suffix in set(own) - chosen:
            mask = own.pop(suffix)
            if not (best and suffix.startswith("_gt")):
                found.problems.append(
                    f"{mask}: its name ends in {suffix!r}, but most masks' in {min(chosen)!r}; "
                    "keep one mask a photo, with a value for each class, and name them alike"
                )
