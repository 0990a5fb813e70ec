"""MSRC-21, in the original archive's layout or as PNGs."""

import os
import re
from pathlib import Path

from ahnseg.datasets.dataset import Dataset, Sample, refuse_if_any
from ahnseg.errors import AhnsegError, param
from ahnseg.files.listing import child_named, folder_entries, image_files
from ahnseg.files.reading import Source, list_entries
from ahnseg.imaging.classes import ClassTable
from ahnseg.runtime.places import data_folder

_COLOURS = {
    "building": (128, 0, 0),
    "grass": (0, 128, 0),
    "tree": (128, 128, 0),
    "cow": (0, 0, 128),
    "sheep": (0, 128, 128),
    "sky": (128, 128, 128),
    "aeroplane": (192, 0, 0),
    "water": (64, 128, 0),
    "face": (192, 128, 0),
    "car": (64, 0, 128),
    "bicycle": (192, 0, 128),
    "flower": (64, 128, 128),
    "sign": (192, 128, 128),
    "bird": (0, 64, 0),
    "book": (128, 64, 0),
    "chair": (0, 192, 0),
    "road": (128, 64, 128),
    "cat": (0, 192, 128),
    "dog": (128, 192, 128),
    "body": (64, 64, 0),
    "boat": (192, 64, 0),
}
_VOID_HORSE_MOUNTAIN = ((0, 0, 0), (128, 0, 128), (64, 0, 0))
CLASSES = ClassTable(
    names=tuple(_COLOURS),
    colours=tuple(_COLOURS.values()),
    indices=tuple(range(len(_COLOURS))),
    ignored_indices=(255,),
    ignored_colours=_VOID_HORSE_MOUNTAIN,
    colours_identify=True,
    beside_coloured_masks=True,
)
_SPLIT_LISTS = {"train": "Train.txt", "val": "Validation.txt", "test": "Test.txt"}


def default_root() -> Path:
    return Path(os.environ.get("AHNSEG_MSRC_ROOT") or data_folder() / "msrc").expanduser()


def open_msrc(root: Path) -> Dataset:
    inner = [path for path in folder_entries(root) if path.is_dir()] if root.is_dir() else []
    folders = [root, *inner]
    images, truths = (_first(folders, name) for name in ("Images", "GroundTruth"))
    photos = image_files(images) if images else []
    if not photos or not truths:
        raise AhnsegError(
            f"{root}: no MSRC data (Images/ and GroundTruth/) here; run `ahnseg data fetch msrc`, "
            f"or point {param('root')} or AHNSEG_MSRC_ROOT at your copy"
        )
    masks = {path.stem.lower().removesuffix("_gt"): path for path in image_files(truths)}
    problems = [
        f"{path}: no ground truth in {truths}; unpack the data set again"
        for path in photos
        if path.stem.lower() not in masks
    ]
    refuse_if_any(problems, root)
    samples = {
        name: Sample(name, Source(path), Source(masks[name]))
        for path in photos
        if (name := path.stem.lower())
    }
    splits = {
        split: _listed(path, samples)
        for split, name in _SPLIT_LISTS.items()
        if (path := _first(folders, name))
    }
    return Dataset("msrc", root, CLASSES, tuple(samples.values()), splits)


def _first(folders: list[Path], name: str) -> Path | None:
    return next(filter(None, (child_named(folder, name) for folder in folders)), None)


def _listed(path: Path, samples: dict[str, Sample]) -> tuple[Sample, ...]:
    listed = {}
    for number, entry in list_entries(path):
        stem = re.split(r"[/\\]", entry)[-1].rsplit(".", 1)[0].lower()
        if stem not in samples:
            raise AhnsegError(
                f"{path}: line {number} names {entry!r}, which is not in Images/; "
                "list one image a line"
            )
        listed[stem] = samples[stem]
    return tuple(listed.values())
