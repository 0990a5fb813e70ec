"""List the label files that a command is given, and pair them with their images and bounds."""

import os
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from ahnseg.analysis.measure_inputs import (
    find_source_images,
    image_behind,
    labels_suffix,
    objects_beside,
    objects_suffix,
    tiff_beside,
)
from ahnseg.batch.inputs import (
    canonical_path,
    expand_arguments,
    gather_images,
    series_ending,
)
from ahnseg.errors import AhnsegError, UsageError, param
from ahnseg.io import listing, suffixes
from ahnseg.io.file_types import is_zarr
from ahnseg.io.image_file import Series
from ahnseg.io.pairing import LABEL_MAPS, Partners, find_partners
from ahnseg.pipeline.region_files import find_bounds
from ahnseg.runtime.messages import log


@dataclass(frozen=True)
class LabelsInput:
    """A label file, with the sub-`folder` that it was found in, and any `image` of its own.

    Any file `within` bounds its sample.
    """

    labels: Path
    folder: Path = Path()
    image: Path | None = None
    within: Path | None = None

    def __str__(self) -> str:
        return str(self.labels)

    @property
    def files(self) -> list[Path | None]:
        """All that may be read for it, which no output may replace."""
        own = objects_beside(self.labels), image_behind(self.labels)
        return [self.labels, self.image, self.within, *own]


def gather_labels(
    arguments: Sequence[Path], recursive: bool, stack: bool
) -> tuple[list[LabelsInput], list[str]]:
    """List the label files, each once, and a message for each argument that holds none."""
    found: dict[str, LabelsInput] = {}
    problems, others = [], []
    for path in expand_arguments(arguments):
        if is_zarr(path) or not os.path.isdir(path):
            inside = [LabelsInput(path)]
        elif not (inside := _labels_in(path, recursive, stack)):
            fix = "check the path" if recursive else "pass --recursive to enter sub-folders"
            problems.append(f"{path}: holds no masks or label maps; {fix}")
        for each in inside:
            found.setdefault(canonical_path(each.labels), each)
    kept = []
    for each in found.values():
        twin = tiff_beside(each.labels)
        if os.path.exists(each.labels) and _is_other_output(each.labels, found):
            others.append(each.labels)
        elif not (twin and canonical_path(twin) in found):
            kept.append(each)
    if others and not kept:
        problems.append(f"{others[0]}: is no label map; give NAME.{suffixes.LABELS}, or its folder")
    elif others:  # shell patterns pick these up
        log.info(
            "%s: left out, like %d more files that are no label maps", others[0], len(others) - 1
        )
    return kept, problems


def _is_other_output(path: Path, given: Container[str]) -> bool:
    """Tell whether a file is an output of `segment` that is not to be measured.

    An exported mask or an instance map counts, unless its labels are given too.
    """
    if suffix := objects_suffix(path):
        name = canonical_path(path).removesuffix(suffix)
        return any(name + each in given for each in suffixes.EVERY_LABELS)
    if path.name.endswith(f".{suffixes.MASK}"):
        return canonical_path(path).removesuffix(suffixes.MASK) + suffixes.LABELS in given
    return listing.is_system_file(path) or (listing.is_own_output(path) and not labels_suffix(path))


def _labels_in(root: Path, recursive: bool, stack: bool) -> list[LabelsInput]:
    """List every mask and label map, but not the images that the reports beside them name."""
    every = listing.file_tree(root) if recursive or stack else listing.folder_entries(root)
    images = set(listing.image_tree(root) if recursive or stack else listing.image_files(root))
    sources = {image for path in every for image in find_source_images(path)}
    files = [
        path
        for path in every
        if (path in images or listing.is_array(path) or labels_suffix(path))
        and sources.isdisjoint(os.path.realpath(each) for each in (path, path.parent))
        and not _is_other_output(path, ())
        and not objects_suffix(path)
    ]
    if stack and any(path.parent == root for path in files):
        return [LabelsInput(root)]
    paths = listing.as_stacks(files, root) if stack else files
    return [LabelsInput(path, path.parent.relative_to(root)) for path in paths]


def pair_with_images(
    inputs: list[LabelsInput],
    images: Path,
    recursive: bool,
    stack: bool,
    series: Series,
    problems: list[str],
) -> list[LabelsInput]:
    """Pair each label file with the image that it is named after.

    Those that have none are added to `problems`.
    """
    if not os.path.exists(images):
        raise AhnsegError(f"{images}: no such file or folder; check {param('images')}")
    is_one_image = not listing.is_plain_folder(images) or (stack and listing.slice_files(images))
    if is_one_image and inputs[1:]:
        raise UsageError(f"{images}: one image cannot serve several label maps; give a folder")
    if is_one_image:
        return [replace(each, image=images) for each in inputs]

    labels = {canonical_path(each.labels) for each in inputs}
    sources = [
        (image.image.path, image.folder)
        for image in gather_images([images], recursive, stack)[0]
        if canonical_path(image.image.path) not in labels
    ]
    image_of, endings = {}, [f"{series_ending(series)}.{kind}" for kind in ("labels", "objects")]
    for root in dict.fromkeys(_root(each) for each in inputs):
        own = [each.labels for each in inputs if _root(each) == root]
        kind = Partners(
            "label map", ".png", partial(_files_in, own), (*endings, *LABEL_MAPS.endings)
        )
        for (image, _), found in zip(
            sources, find_partners(sources, root, kind, True), strict=True
        ):
            if isinstance(found, Path):
                image_of[found] = image
    problems += [
        f"{each}: no single image in {images} has its name; name them alike, as a.tif and a.png"
        + f", and pass its {param('series')}" * (".series-" in each.labels.name)
        for each in inputs
        if each.labels not in image_of
    ]
    return [
        replace(each, image=image_of[each.labels]) for each in inputs if each.labels in image_of
    ]


def pair_with_bounds(
    inputs: list[LabelsInput], within: Path, problems: list[str]
) -> list[LabelsInput]:
    """Give each label file its sample's bounds: one file for all, or its own from a folder."""
    files = find_bounds([(plain_path(each), each.folder) for each in inputs], within)
    problems += [each for each in files if isinstance(each, str)]
    pairs = zip(inputs, files, strict=True)
    return [replace(each, within=file) for each, file in pairs if isinstance(file, Path)]


def _root(given: LabelsInput) -> Path:
    return given.labels.parents[len(given.folder.parts)]


def _files_in(files: list[Path], folder: Path) -> list[Path]:
    return [path for path in files if path.parent == folder]


def plain_path(given: LabelsInput) -> Path:
    """Strip the suffix of labels from a path, so that a.labels.png gives a.objects.tif."""
    path = Path(canonical_path(given.labels))
    suffix = labels_suffix(path)
    return (
        path.with_name(path.name.removesuffix(suffix) + suffix.partition(".")[2])
        if suffix
        else path
    )
