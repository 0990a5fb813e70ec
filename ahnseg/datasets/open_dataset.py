"""Open a data set of any kind, and choose the images to score."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypedDict, Unpack

from ahnseg.datasets.dataset import Dataset, DatasetOptions, Sample, for_terminal, refuse_if_any
from ahnseg.datasets.detect import survey_given, survey_root
from ahnseg.datasets.msrc import default_root, open_msrc
from ahnseg.datasets.scribbles import stroke_warning, survey_scribbles
from ahnseg.errors import AhnsegError, UsageError, param
from ahnseg.image.bands import EVERY_BAND, Bands, Spacing, pack_band_choice
from ahnseg.io.listing import image_tree, is_plain_folder, is_vector_file, label_tree
from ahnseg.io.pairing import MASKS, find_partners
from ahnseg.io.source import Source, record_openings
from ahnseg.labels.class_mapping import ignored_values
from ahnseg.labels.unlabelled import check_empty_slices
from ahnseg.labels.vector import Layers, list_layers
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model
from ahnseg.runtime.messages import log, tell_choice


def replace_masks(dataset: Dataset, folder: Path, keep_own: bool) -> Dataset:
    """Use the masks in `folder` in place of the data set's own, or beside them.

    A missing mask is reported only if its image is used, so one split's masks are enough.
    """
    if not folder.is_dir():
        raise AhnsegError(f"{folder}: no such folder; check {param('masks')}")
    found = find_partners(
        [(s.image.path, Path(s.name).parent) for s in dataset.samples], folder, MASKS, optional=True
    )
    masks = {}
    for sample, mask in zip(dataset.samples, found, strict=True):
        # A stem that two splits share must be told apart by sub-folders.
        masks[sample] = Source(mask if isinstance(mask, Path) else folder / f"{sample.name}.png")
        if isinstance(mask, str) and masks[sample].path.exists():
            raise AhnsegError(mask)
    if not any(isinstance(mask, Path) for mask in found):
        raise AhnsegError(
            f"{folder}: holds no mask of these images; name each after its image, such as "
            f"{dataset.samples[0].name}.png"
        )
    used = {file.path for sample, mask in masks.items() for file in (sample.image, mask)}
    dataset.findings.warnings += [
        f"{path}: has no image, and is left out" for path in image_tree(folder) if path not in used
    ]
    changed = {
        sample: replace(sample, second_mask=mask) if keep_own else _with_mask(sample, mask)
        for sample, mask in masks.items()
    }
    splits = {name: tuple(changed[s] for s in samples) for name, samples in dataset.splits.items()}
    return replace(dataset, samples=tuple(changed.values()), splits=splits)


def _with_mask(sample: Sample, mask: Source) -> Sample:
    """Replace a sample's labels. If its own mask numbered its objects, the new one does."""
    instances = mask if sample.instances == sample.mask else sample.instances
    return replace(
        sample, mask=mask, drawn=None, painted=False, instances=None if sample.drawn else instances
    )


class Keywords(TypedDict, total=False):
    """The keywords of `open_dataset`, which describes them."""

    ignore_index: int | Sequence[int] | None
    model: Model | str | Path | None
    masks: str | Path | None
    both_masks: bool
    scribbles: str | Path | None
    images: str | Path | None
    merge_objects: bool
    ignore_uncovered: bool
    progress: bool
    bands: Bands | None
    last_band: str | None
    class_field: str | None
    layer: Layers
    series: int | str | None
    axes: str | None
    spacing: Spacing | None
    stack: bool
    empty_slices: str | None
    instances: bool | None


def open_dataset(
    kind: str, root: str | Path | None = None, **keywords: Unpack[Keywords]
) -> Dataset:
    """Find and check a labelled data set.

    Args:
        kind: "msrc" or "folder".
        root: A folder of masks or of annotations, or one COCO or YOLO file. For MSRC, the default
            is AHNSEG_MSRC_ROOT, or else where it was fetched to.

    Keyword Args:
        ignore_index: Mask values to ignore. By default, 255 is if it lies beside small indices.
        model: Read a folder that has no classes.csv with this model's classes.
        masks: A folder of masks, named as the images are, to use in place of the data set's own.
        both_masks: Keep the data set's own masks, and let `train` learn from `masks` as well.
        scribbles: A folder of brush strokes, named as the images are, for `train` to learn from.
            The images then need no masks, and `ignore_index` lists the unpainted values.
        images: With `masks`, in place of a `root`. Each is a folder, or a pattern such as
            "scans/*_photo.tif". Files are paired by what the wildcards match. One file of shapes
            may serve as the `masks` of all the images.
        merge_objects: The masks number each object. Read every value but 0 as one class.
        ignore_uncovered: Leave out the pixels that no polygon covers. By default they are a class
            named background.
        progress: Show progress bars on standard error.
        bands: The bands to read: their names, or their numbers from 1. By default all are.
        last_band: "alpha" if the last band is transparency, or "data" if it is not.
        class_field: For GeoJSON, shapefiles and GeoPackages, the field that holds the class.
            Needed unless it is the only field, or has a usual name such as `class`.
        layer: The layer of a GeoPackage to read, or several. By default all are.
        series: Which image to read of each file that holds several: its number from 1, or its name.
        axes: For stacks; see `segment`, as for the next.
        spacing: The step along each axis in space.
        stack: Each folder of pictures is the slices of one volume.
        empty_slices: Whether a stack's slices that hold only 0 are "unlabelled" or "background".
            By default, scoring takes them for background, and training goes by the labels' form.
        instances: True if the masks number each object, or if each shape is one object. False
            leaves out an instances/ folder, which is read by default.

    Returns:
        A data set, to pass to `train`, `evaluate` or `tune`.

    Example:
        >>> ahnseg.open_dataset("folder", "my-data")  # doctest: +ELLIPSIS
        Dataset(kind='folder', ...)
    """
    dataset = survey_dataset(kind, root, **keywords)
    for warning in for_terminal(dataset.findings.warnings):
        log.warning("%s", warning)
    refuse_if_any(dataset.findings.problems, dataset.root)
    if kind != "msrc":
        for remark in [
            f"Layout: {dataset.findings.layout}",
            *for_terminal(dataset.findings.remarks),
        ]:
            log.info("%s", remark)
    return dataset


def survey_dataset(
    kind: str,
    root: str | Path | None,
    *,
    ignore_index: int | Sequence[int] | None = None,
    model: Model | str | Path | None = None,
    masks: str | Path | None = None,
    both_masks: bool = False,
    scribbles: str | Path | None = None,
    images: str | Path | None = None,
    merge_objects: bool = False,
    ignore_uncovered: bool = False,
    progress: bool = False,
    bands: Bands | None = None,
    last_band: str | None = None,
    class_field: str | None = None,
    layer: Layers = None,
    series: int | str | None = None,
    axes: str | None = None,
    spacing: Spacing | None = None,
    stack: bool = False,
    empty_slices: str | None = None,
    instances: bool | None = None,
) -> Dataset:
    """Open a data set as `open_dataset` does, but leave its problems in the `findings`."""
    if scribbles is not None and masks is None and _are_shapes(Path(scribbles)):
        images, masks, root, scribbles = images or root, scribbles, None, None
    model = as_model(model) if model and kind == "folder" and scribbles is None else None
    known = model.classes if model else None
    ignore, choice = (
        ignored_values(ignore_index),
        pack_band_choice(bands, last_band, axes, spacing, stack, series),
    )
    how = DatasetOptions(ignore, known, merge_objects, ignore_uncovered, choice, class_field)
    how = replace(how, layer=list_layers(layer), empty_slices=check_empty_slices(empty_slices))
    how = replace(how, instances=instances, finds_objects=bool(model and model.finder))
    if instances and merge_objects:
        raise UsageError(f"{param('instances')} and {param('merge_objects')} clash; give one")
    if kind == "msrc":
        how.refuse_unused("instances")
    has_mask_options = masks or both_masks or merge_objects or ignore_uncovered or instances
    if scribbles is not None and (kind != "folder" or has_mask_options):
        raise UsageError(
            f"{param('scribbles')} goes with a folder of images alone; leave {param('masks')} "
            "and its options out"
        )
    if both_masks and masks is None:
        raise UsageError(
            f"{param('both_masks')} needs {param('masks')}, the folder that holds the second set"
        )
    if kind not in ("msrc", "folder"):
        raise UsageError(f"unknown data set {kind!r}; choose msrc or folder")
    is_paired = masks is not None and not (root or both_masks or kind == "msrc")
    if images is not None and scribbles is None and not is_paired:
        raise UsageError(
            f"{param('images')} goes with {param('masks')}, and the two take the place of "
            f"{param('root')}"
        )
    if masks is not None and images is None and _are_shapes(Path(masks)):
        raise UsageError(f"{masks}: holds shapes; name their images with {param('images')}")
    if kind == "msrc":
        if choice != EVERY_BAND or class_field:
            raise UsageError("MSRC has plain images and masks; leave the options for others out")
        if how.ignore or merge_objects or ignore_uncovered:
            raise UsageError(
                f"MSRC's masks are colours; {param('ignore_index')} is for a folder of your own"
            )
    with record_openings() as files:
        if scribbles is not None:
            dataset = survey_scribbles(_given_root(root or images), Path(scribbles), how, progress)
        elif kind == "msrc":
            dataset = open_msrc(default_root() if root is None else Path(root))
        elif images is not None:
            dataset = survey_given(str(images), str(masks), how, progress)
        else:
            dataset = survey_root(_given_root(root), how, progress)
    dataset.findings.files |= files
    if dataset.findings.problems or scribbles is not None:
        return dataset
    if masks is not None and images is None:
        dataset = replace_masks(dataset, Path(masks), both_masks)
    if kind == "folder" and (warning := stroke_warning(dataset)):
        # Unless the user has said what is unlabelled, or has named every class.
        is_open = ignore is None and not dataset.named and 0 in dataset.classes.indices
        (dataset.findings.problems if is_open else dataset.findings.warnings).append(warning)
    return dataset


def _are_shapes(labels: Path) -> bool:
    files = label_tree(labels) if is_plain_folder(labels) else [labels]
    return bool(files) and is_vector_file(files[0])


def _given_root(root: str | Path | None) -> Path:
    if root is None:
        raise UsageError(f"a data set of your own needs {param('root')}, the folder that holds it")
    return Path(root)


def find_in_training(
    model: Model, dataset: Dataset, sample: Sample, image_digest: str = ""
) -> str | None:
    """Return the name under which the model was trained on this image, or None if it was not.

    Pixels decide, as users' names such as 0001 recur, and a copy may have another name. MSRC's
    names count too, as they identify an image that was saved again.
    """
    if dataset.kind == model.training["dataset"] == "msrc" and sample.name in model.seen_images:
        return sample.name
    image_digest = image_digest or sample.decoded().digest()
    for image in model.training["images"]:
        if image["digest"] == image_digest:
            return str(image["name"])
    return None


def split_to_score(dataset: Dataset, split: str | None) -> str:
    """Return the split that the user named, or else the one that training held out."""
    if split is not None:
        return split
    if dataset.held_out_split == "val":
        tell_choice(f"{dataset.root} has no test split, so its val split is scored", logging.INFO)
    return dataset.held_out_split


def samples_to_score(dataset: Dataset, split: str, model: Model) -> tuple[Sample, ...]:
    """Choose the samples to score a model on. They are read as the model's own were."""

    def scaled(sample: Sample) -> Sample:
        return replace(sample, preprocessing=model.preprocessing)

    if split == "test" and not dataset.splits:
        samples = tuple(
            s for s in map(scaled, dataset.samples) if not find_in_training(model, dataset, s)
        )
        if not samples and (
            model.training.get("scribbles") or _are_shapes(dataset.samples[0].mask.path)
        ):
            return tuple(map(scaled, dataset.samples))  # sparse labels leave most pixels unseen
        if not samples:
            raise AhnsegError(
                f"{dataset.root}: the model was trained on all of these images; label others to "
                f"score it fairly, or pass {param('split', 'all')}"
            )
        tell_choice(
            f"{dataset.root} has no split lists or folders, so this scores the {len(samples)} of "
            f"its {len(dataset.samples)} images that the model has not seen"
        )
    else:
        samples = tuple(map(scaled, dataset.split(split, model.training["seed"])))
    if not samples:
        raise AhnsegError(
            f"{dataset.root}: no images in the {split} split; choose another {param('split')}"
        )
    require_outlines(dataset, samples)
    return samples


def require_outlines(dataset: Dataset, samples: Sequence[Sample]) -> None:
    """Refuse to score labels in which some objects would count as background."""
    if boxed := [sample.mask for sample in samples if sample.mask.path in dataset.findings.boxed]:
        raise AhnsegError(
            f"{boxed[0]}: has boxes with no outline, which would be scored as background; outline "
            f"those objects, or pass {param('ignore_uncovered')}"
        )
