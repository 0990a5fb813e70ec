"""A folder of other masks for a data set's photos."""

from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path

from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.errors import AhnsegError, param
from ahnseg.files.identity import folded
from ahnseg.files.listing import MASK_SUFFIXES, image_files, image_tree, stem_of
from ahnseg.files.reading import Source


def with_masks(dataset: Dataset, folder: Path, keep_own: bool) -> Dataset:
    """Use the masks in `folder` in place of the data set's own, or beside them.

    A missing mask is reported only if its photo is used, so one split's masks are enough.
    """
    if not folder.is_dir():
        raise AhnsegError(f"{folder}: no such folder; check {param('masks')}")
    stems = Counter(folded(stem_of(sample.image.path)) for sample in dataset.samples)

    @cache
    def masks_in(place: Path) -> dict[str, list[Path]]:
        by_stem: dict[str, list[Path]] = {}
        for path in image_files(place) if place.is_dir() else ():
            by_stem.setdefault(folded(stem_of(path)), []).append(path)
        return by_stem

    def mask_of(sample: Sample) -> Source:
        stem, expected = folded(stem_of(sample.image.path)), folder / f"{sample.name}.png"
        # A stem that two splits share must be told apart by sub-folders.
        places = [expected.parent, folder] if stems[stem] == 1 else [expected.parent]
        for place in places:
            names = (stem + suffix for suffix in ("", *MASK_SUFFIXES))
            if found := next(filter(None, map(masks_in(place).get, names)), None):
                if len(found) > 1:
                    raise AhnsegError(f"{found[1]}: has the same stem as {found[0].name}; keep one")
                return Source(found[0])
        return Source(expected)

    masks = {sample: mask_of(sample) for sample in dataset.samples}
    if not any(mask.path.exists() for mask in masks.values()):
        raise AhnsegError(
            f"{folder}: holds no mask of these photos; name each after its photo, such as "
            f"{dataset.samples[0].name}.png"
        )
    used = {file.path for sample, mask in masks.items() for file in (sample.image, mask)}
    dataset.findings.warnings += [
        f"{path}: has no photo, and is left out" for path in image_tree(folder) if path not in used
    ]
    changed = {
        sample: replace(sample, second_mask=mask)
        if keep_own
        else replace(sample, mask=mask, drawn=None, painted=False)
        for sample, mask in masks.items()
    }
    splits = {name: tuple(changed[s] for s in samples) for name, samples in dataset.splits.items()}
    return replace(dataset, samples=tuple(changed.values()), splits=splits)
