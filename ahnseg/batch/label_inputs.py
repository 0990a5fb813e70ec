"""From the paths on a command line to the files of labels to measure, and their images."""

import os
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ahnseg.batch.inputs import gather_photos, identity, listed_paths
from ahnseg.errors import AhnsegError, UsageError, param
from ahnseg.files import listing, outputs
from ahnseg.files.listing import LABEL_MAPS, find_partners
from ahnseg.measuring.own_results import labels_suffix, photos_of, twin_of
from ahnseg.runtime.messages import log


@dataclass(frozen=True)
class LabelsInput:
    """`folder` is the sub-folder that it was found in."""

    labels: Path
    folder: Path = Path()
    image: Path | None = None

    def __str__(self) -> str:
        return str(self.labels)


def gather_labels(
    arguments: Sequence[Path], recursive: bool, stack: bool
) -> tuple[list[LabelsInput], list[str]]:
    """Each result once, and a message for each argument that holds none."""
    found: dict[str, LabelsInput] = {}
    problems, others = [], []
    for path in listed_paths(arguments):
        if not listing.is_plain_folder(path):
            inside = [LabelsInput(path)]
        elif not (inside := _labels_in(path, recursive, stack)):
            fix = "check the path" if recursive else "pass --recursive to enter sub-folders"
            problems.append(f"{path}: holds no masks or label maps; {fix}")
        for each in inside:
            found.setdefault(identity(each.labels), each)
    kept = []
    for each in found.values():
        twin = twin_of(each.labels)
        if os.path.exists(each.labels) and _is_other_output(each.labels, found):
            others.append(each.labels)
        elif not (twin and identity(twin) in found):
            kept.append(each)
    if others and not kept:
        problems.append(f"{others[0]}: is no label map; give NAME.{outputs.LABELS}, or its folder")
    elif others:  # shell patterns pick these up
        log.info(
            "%s: left out, like %d more files that are no label maps", others[0], len(others) - 1
        )
    return kept, problems


def _is_other_output(path: Path, given: Container[str]) -> bool:
    """An exported mask counts, unless its labels are given too."""
    if path.name.endswith(f".{outputs.MASK}"):
        return identity(path).removesuffix(outputs.MASK) + outputs.LABELS in given
    is_labels = labels_suffix(path) or path.name.endswith(tuple(outputs.OBJECTS.values()))
    return listing.is_system_file(path) or (listing.is_own_output(path) and not is_labels)


def _labels_in(root: Path, recursive: bool, stack: bool) -> list[LabelsInput]:
    """Every mask and label map, but not the photos that the reports beside them name."""
    every = listing.file_tree(root) if recursive or stack else listing.folder_entries(root)
    images = set(listing.image_tree(root) if recursive or stack else listing.image_files(root))
    photos = {photo for path in every for photo in photos_of(path)}
    files = [
        path
        for path in every
        if (path in images or listing.is_array(path) or labels_suffix(path))
        and photos.isdisjoint(os.path.realpath(each) for each in (path, path.parent))
        and not _is_other_output(path, ())
        and not path.name.endswith(tuple(outputs.OBJECTS.values()))
    ]
    if stack and any(path.parent == root for path in files):
        return [LabelsInput(root)]
    paths = listing.as_stacks(files, root) if stack else files
    return [LabelsInput(path, path.parent.relative_to(root)) for path in paths]


def with_images(
    inputs: list[LabelsInput], images: Path, recursive: bool, stack: bool, problems: list[str]
) -> list[LabelsInput]:
    """Labels are named after their image, as masks are. Those that have none join `problems`."""
    if not os.path.exists(images):
        raise AhnsegError(f"{images}: no such file or folder; check {param('images')}")
    is_one_image = not listing.is_plain_folder(images) or (stack and listing.slice_files(images))
    if is_one_image and inputs[1:]:
        raise UsageError(f"{images}: one image cannot serve several label maps; give a folder")
    if is_one_image:
        return [replace(each, image=images) for each in inputs]

    labels = {identity(each.labels) for each in inputs}
    photos = [
        (photo.image.path, photo.folder)
        for photo in gather_photos([images], recursive, stack)[0]
        if identity(photo.image.path) not in labels
    ]
    image_of = {}
    for root in dict.fromkeys(_root(each) for each in inputs):
        own = [each.labels for each in inputs if _root(each) == root]
        kind = replace(LABEL_MAPS, files_in=partial(_files_in, own))
        for (photo, _), found in zip(photos, find_partners(photos, root, kind, True), strict=True):
            if isinstance(found, Path):
                image_of[found] = photo
    problems += [
        f"{each}: no single image in {images} has its name; name them alike, as a.tif and a.png"
        for each in inputs
        if each.labels not in image_of
    ]
    return [
        replace(each, image=image_of[each.labels]) for each in inputs if each.labels in image_of
    ]


def _root(given: LabelsInput) -> Path:
    return given.labels.parents[len(given.folder.parts)]


def _files_in(files: list[Path], folder: Path) -> list[Path]:
    return [path for path in files if path.parent == folder]
