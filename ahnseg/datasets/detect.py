"""Detect which kind of labels a folder holds, and say what to do if that is unclear."""

from dataclasses import replace
from glob import glob
from pathlib import Path

from ahnseg.datasets.dataset import Dataset, DatasetOptions
from ahnseg.datasets.folder import survey_folder
from ahnseg.datasets.layouts import Group, Layout, find_layout
from ahnseg.datasets.paint_folder import PaintFolder
from ahnseg.datasets.painted import survey_painted
from ahnseg.datasets.patterns import (
    one_file_layout,
    one_stack_layout,
    pattern_layout,
    shapes_beside,
    suggest_flags,
)
from ahnseg.datasets.polygons import SUFFIXES, find_annotations, survey_annotations
from ahnseg.errors import AhnsegError, param
from ahnseg.io.listing import (
    file_tree,
    holds_images,
    image_tree,
    is_own_output,
    is_plain_folder,
    is_vector_file,
    label_tree,
)
from ahnseg.labels.annotations import Annotations


def survey_root(root: Path, how: DatasetOptions, progress: bool) -> Dataset:
    """Detect a data set's kind, and read it.

    `root` is a folder, or one file of annotations. Masks outrank shapes.
    """
    if not (root.is_dir() or (root.is_file() and root.suffix.lower() in SUFFIXES)):
        raise AhnsegError(f"{root}: no such folder; check {param('root')}")
    if (painted := PaintFolder(root)).palette_file.exists():
        how.refuse_unused("merge_objects", "ignore_uncovered", "class_field", "layer")
        return survey_painted(painted, how, progress)
    layout = find_layout(root) if root.is_dir() else None
    has_masks = layout and (how.bands.read_options.stack or any(map(_has_masks, layout.groups)))
    if not has_masks and (annotations := find_annotations(root)):
        return _of_shapes(root if root.is_dir() else root.parent, annotations, how, progress)
    if not layout and root.is_dir() and any(map(is_vector_file, file_tree(root))):
        layout = shapes_beside(root)
    if not layout:
        raise AhnsegError(_unknown_layout(root))
    return replace(_with_advice(survey_folder(layout, how, progress), layout, root), root=root)


def survey_given(images: str, masks: str, how: DatasetOptions, progress: bool) -> Dataset:
    """Read a data set whose images and masks are given apart.

    Each is a folder or a pattern. Beside a folder of images, `masks` may be annotations.
    """
    image_path, labels = Path(images), Path(masks)
    if image_path.is_file() and not labels.is_file():  # a folder or a pattern may lead to one file
        matched = label_tree(labels) if is_plain_folder(labels) else list(map(Path, glob(masks)))
        labels = matched[0] if len(matched) == 1 else labels
    if labels.is_file() and is_vector_file(labels):
        return survey_folder(one_file_layout(images, labels), how, progress)
    if (
        how.bands.read_options.stack
        and image_path.is_dir()
        and labels.exists()
        and not is_plain_folder(labels)
    ):
        return survey_folder(one_stack_layout(image_path, labels), how, progress)
    is_file = labels.is_file() and labels.suffix.lower() in SUFFIXES
    if image_path.is_dir() and (
        is_file or (is_plain_folder(labels) and not _holds_masks(labels, image_path))
    ):
        if annotations := find_annotations(labels, image_path):
            return _of_shapes(labels.parent if is_file else labels, annotations, how, progress)
        if is_file:
            raise AhnsegError(_unknown_layout(labels))
    return survey_folder(pattern_layout(images, masks), how, progress)


def _has_masks(group: Group) -> bool:
    """Tell whether a folder has masks, other than our own results.

    ahnseg's own results beside their images must not outrank the user's corrected shapes.
    """
    pairs = group.pairing.pairs
    return any(group.images != group.masks or not is_own_output(mask) for _, _, mask in pairs)


def _holds_masks(folder: Path, images: Path) -> bool:
    """Tell whether a folder of annotations also holds masks.

    The images may lie inside the annotations' folder.
    """
    of_images = images.resolve()
    if not of_images.is_relative_to(folder.resolve()):
        return holds_images(folder)
    others = (path for path in image_tree(folder) if of_images not in path.resolve().parents)
    return not all(map(is_own_output, others))


def _of_shapes(
    root: Path, annotations: Annotations, how: DatasetOptions, progress: bool
) -> Dataset:
    how.refuse_unused("merge_objects", "class_field", "layer")
    return survey_annotations(root, annotations, how, progress)


def _with_advice(dataset: Dataset, layout: Layout, root: Path) -> Dataset:
    """Say how to choose, where other folders could be the masks, or where nothing was paired."""
    found = dataset.findings
    if not dataset.samples:
        if flags := suggest_flags(root):
            found.problems[:] = [f"{root}: no image has a mask of its name; {_choices(flags)}"]
    elif any(map(holds_images, layout.rival_folders())) and len(flags := suggest_flags(root)) > 1:
        message = f"{root}: more than one folder could be the masks"
        if layout.names_its_masks:
            read = layout.groups[0].masks
            found.warnings.append(f"{message}, and {read} is read; for another, {_choices(flags)}")
        else:
            found.problems[:] = [f"{message}; {_choices(flags)}"]
    return dataset


def _unknown_layout(root: Path) -> str:
    if root.is_file():
        return f"{root}: is not COCO, labelme or YOLO; export the annotations as one of those"
    if flags := suggest_flags(root):
        return f"{root}: has no layout that ahnseg knows; {_choices(flags)}"
    if boxes := [file for file in file_tree(root) if file.suffix.lower() == ".xml"]:
        return (
            f"{boxes[0]}: XML is not read, and Pascal VOC's holds boxes alone; export polygons as "
            "COCO, or export masks"
        )
    return (
        f"{root}: has no masks or annotations that ahnseg recognises; arrange it as ROOT/images "
        f"and ROOT/masks, or name the two with {param('images')} and {param('masks')}, or label "
        "it with `ahnseg paint`"
    )


def _choices(flags: list[str]) -> str:
    if len(flags) == 1:
        return f"in place of the folder, pass {flags[0]}"
    return "in place of the folder, pass one of these:" + "".join(f"\n    {each}" for each in flags)
