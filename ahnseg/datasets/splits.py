"""Find a data set's train, val and test splits, from folder names or from lists of images."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from ahnseg.datasets.dataset import Sample
from ahnseg.io.digests import fold_name
from ahnseg.io.listing import child_named, folder_entries, stem_of
from ahnseg.io.text import list_entries

SPLIT_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("val", "validation", "valid", "validate"), "val"),
    **dict.fromkeys(("test", "testing"), "test"),
}
Splits = dict[str, tuple[Sample, ...]]


def split_in(names: Iterable[str]) -> str | None:
    """Return the split of the first name with a word for just one, such as instances_val2017."""
    for name in names:
        words = re.findall("[a-z]+", name.lower())
        if len(splits := {SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES}) == 1:
            return splits.pop()
    return None


def lists_in(root: Path) -> list[Path]:
    """Find pascal VOC's lists, or else those at the top that are named for a split."""
    sets = child_named(root, "ImageSets")
    folder = sets and child_named(sets, "Segmentation")
    found = [path for path in folder_entries(folder or root) if path.suffix.lower() == ".txt"]
    return [path for path in found if folder or _split_of(path)]


def listed_splits(
    lists: list[Path],
    samples: tuple[Sample, ...],
    problems: list[str],
    notes: list[str],
    augmented: bool = False,
) -> Splits:
    """Read the splits from lists of images.

    Empty if no list is named for a split. VOC's `augmented` masks have a list of their own.
    """
    by_name = {fold_name(stem_of(s.image.path)): s for s in samples}
    by_name |= {fold_name(s.name): s for s in samples}
    roles = {path: _split_of(path) for path in lists}
    if augmented:
        roles |= {path: "train" for path in lists if re.fullmatch("train_?aug", path.stem, re.I)}
    if "train" not in roles.values():
        roles |= {path: "train" for path in lists if path.stem.lower() == "trainval"}
    split_of: dict[Sample, str] = {}
    # Later splits win, so that no test image is trained on.
    for split, path in ((s, p) for s in ("train", "val", "test") for p in lists if roles[p] == s):
        found = {(n, entry): _named(entry, by_name) for n, entry in list_entries(path)}
        (notes if split == "test" else problems).extend(
            f"{path}: line {number} names {entry!r}, which lacks an image or a mask; "
            "add the files, "
            "or remove the line"
            for (number, entry), sample in found.items()
            if not sample
        )
        listed = list(filter(None, found.values()))
        if split == "test" and (twice := [s for s in listed if split_of.get(s, split) != split]):
            notes.append(
                f"{path}: {len(twice)} of these are in another list too; they are only tested"
            )
        split_of |= dict.fromkeys(listed, split)
    if unused := [
        p.name for p in lists if not roles[p] and p.stem.lower() not in ("trainval", "default")
    ]:
        notes.append(
            f"{lists[0].parent}: {', '.join(unused)} not used; name lists train, val or test"
        )
    if split_of and (rest := [sample for sample in samples if sample not in split_of]):
        used = "train" not in split_of.values()
        fate = "is trained on" if used else "is left out; list it to use it"
        notes += [f"{sample.image}: is in no list, and {fate}" for sample in rest]
        split_of |= dict.fromkeys(rest if used else (), "train")
    splits = {
        n: tuple(s for s in samples if split_of.get(s) == n) for n in ("train", "val", "test")
    }
    return {name: own for name, own in splits.items() if own}


def _split_of(path: Path) -> str | None:
    return SPLIT_NAMES.get(path.stem.lower().removesuffix("_list"))


def _named(entry: str, by_name: dict[str, Sample]) -> Sample | None:
    """Find the sample that a line of a list names.

    A line may give a name or a path, and more columns after it.
    """
    for text in (entry, re.split(r"[\s,;]", entry)[0]):
        path = fold_name(text).replace("\\", "/")
        for name in (path, path.rsplit("/", 1)[-1]):
            if sample := by_name.get(name) or by_name.get(name.rsplit(".", 1)[0]):
                return sample
    return None


def with_samples(splits: Splits, new: Mapping[Sample, Sample]) -> Splits:
    """Replace each sample by its `new` form. One that has none is left out."""
    changed = {name: tuple(new[s] for s in own if s in new) for name, own in splits.items()}
    return {name: own for name, own in changed.items() if own or not splits[name]}
