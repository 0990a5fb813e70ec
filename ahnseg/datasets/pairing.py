"""Pair a folder's images with their masks, by name."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from ahnseg.io.axes import ReadOptions
from ahnseg.io.listing import as_stacks, image_tree, label_tree, stem_of
from ahnseg.io.pairing import MASK_SUFFIXES, pairing_key
from ahnseg.io.read import declared_grid

# Cityscapes writes several files for an image. The first of these that it has is used.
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

    `pairs` has a name, an image and a mask for each. `suffixes` are those that masks carry.
    """

    pairs: list[tuple[str, Path, Path]] = field(default_factory=list)
    suffixes: set[str] = field(default_factory=set)
    unlabelled: list[Path] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def has_mask_suffix(path: Path) -> bool:
    return pairing_key(path).endswith(MASK_SUFFIXES + CITYSCAPES_SUFFIXES)


def match_stacks(image_folder: Path, mask_folder: Path) -> Matches:
    """Pair folders of slices with their masks.

    Each sub-folder is one volume. With none, the folder of images is itself one.
    """
    images, masks = image_tree(image_folder), label_tree(mask_folder)
    if not images or not masks or any(path.parent != image_folder for path in images):
        images, masks = as_stacks(images, image_folder), as_stacks(masks, mask_folder)
        return _match(images, masks, image_folder, mask_folder)
    is_one_stack = len(masks) == 1 and (grid := declared_grid(masks[0], _LABELS)) and grid.is_stack
    return Matches(
        [(stem_of(image_folder), image_folder, masks[0] if is_one_stack else mask_folder)]
    )


def match_files(image_folder: Path, mask_folder: Path) -> Matches:
    """Pair images with masks by name.

    The two may be one folder, if the masks' names carry a usual suffix.
    """
    return _match(image_tree(image_folder), label_tree(mask_folder), image_folder, mask_folder)


def _match(images: list[Path], masks: list[Path], image_folder: Path, mask_folder: Path) -> Matches:
    found, shared = Matches(), image_folder == mask_folder
    if shared:
        images = [path for path in images if not has_mask_suffix(path)]
        masks = [path for path in masks if has_mask_suffix(path)]
    inner = [
        {path.parent.relative_to(root) for path in paths}
        for root, paths in ((image_folder, images), (mask_folder, masks))
    ]
    # Sub-folders that mirror each other are entered. With none in common, names alone decide.
    mirrored = inner[0] & inner[1]
    for root, folders in zip((image_folder, mask_folder), inner, strict=True):
        for lonely in sorted(folders - mirrored) if mirrored else ():
            reason = "images and masks do not both have this sub-folder"
            found.notes.append(f"{root / lonely}: is left out, as {reason}")
    by_key = _index_by_key(images, image_folder, mirrored, found)
    claims = _claims(by_key, _index_by_key(masks, mask_folder, mirrored, found), found)
    _keep_one_suffix(claims, found)
    for (folder, stem), image in by_key.items():
        if own := claims.get((folder, stem)):
            found.pairs.append(((folder / stem_of(image)).as_posix(), image, min(own.values())))
        else:
            found.unlabelled.append(image)
    return found


def _index_by_key(
    paths: list[Path], root: Path, mirrored: set[Path], found: Matches
) -> dict[Key, Path]:
    by_key: dict[Key, Path] = {}
    for path in paths:
        folder = path.parent.relative_to(root) if mirrored else Path()
        if mirrored and folder not in mirrored:
            continue
        if (first := by_key.setdefault((folder, pairing_key(path)), path)) != path:
            found.problems.append(f"{path}: has the same stem as {first}; rename one")
    return by_key


def _claims(
    images: dict[Key, Path], masks: dict[Key, Path], found: Matches
) -> dict[Key, dict[str, Path]]:
    """List the masks whose names start with each image's, keyed by the rest of the name."""
    # Images may all carry a suffix of their own, such as _leftImg8bit, or nnU-Net's _0000.
    endings = {re.sub(r".*(?=[_-]([^\W\d_][^\W_]*|0000)$)", "", stem) for _, stem in images}
    ending = endings.pop() if len(endings) == 1 and min(endings)[0] in "_-" else ""
    owners = {(folder, stem.removesuffix(ending)): (folder, stem) for folder, stem in images}
    owners |= {key: key for key in images}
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
                    "keep one mask an image, with a value for each class, and name them alike"
                )
