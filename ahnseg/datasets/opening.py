"""Opening a data set, and choosing the images to score."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ahnseg.datasets.dataset import Dataset, Sample, refuse_if_any
from ahnseg.datasets.folder import survey_folder
from ahnseg.datasets.msrc import default_root, open_msrc
from ahnseg.datasets.other_masks import with_masks
from ahnseg.datasets.paint_folder import PaintFolder
from ahnseg.datasets.painted import survey_painted
from ahnseg.datasets.scribbles import survey_scribbles
from ahnseg.datasets.stroke_like import stroke_warning
from ahnseg.errors import AhnsegError, UsageError
from ahnseg.files.identity import pixel_digest
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import as_model
from ahnseg.runtime.messages import log


def open_dataset(
    kind: str,
    root: str | Path | None = None,
    *,
    ignore_index: Sequence[int] | None = None,
    model: Model | str | Path | None = None,
    masks: str | Path | None = None,
    both_masks: bool = False,
    scribbles: str | Path | None = None,
    progress: bool = False,
) -> Dataset:
    """Find and check a labelled data set.

    Args:
        kind: "msrc" or "folder".
        root: For MSRC, the default is AHNSEG_MSRC_ROOT, or else where it was fetched to.
        ignore_index: Mask values to ignore. By default, 255 is if it lies beside small indices.
        model: Read a folder that has no classes.csv with this model's classes.
        masks: A folder of masks, named as the photos are, to use in place of the data set's own.
        both_masks: Keep the data set's own masks, and let `train` learn from `masks` as well.
        scribbles: A folder of brush strokes, named as the photos are, for `train` to learn from.
            The photos then need no masks, and `ignore_index` lists the unpainted values.
        progress: Show progress bars on standard error.

    Returns:
        A data set, to pass to `train`, `evaluate` or `tune`.

    Example:
        >>> ahnseg.open_dataset("folder", "my-data")  # doctest: +ELLIPSIS
        Dataset(kind='folder', ...)
    """
    if scribbles is None:
        dataset = survey_dataset(kind, root, ignore_index, model, masks, both_masks, progress)
    elif kind != "folder" or masks or both_masks:
        raise UsageError("--scribbles goes with --root alone; leave --dataset and --masks out")
    else:
        ignore = None if ignore_index is None else tuple(ignore_index)
        dataset = survey_scribbles(_folder(root), Path(scribbles), ignore, progress)
    for warning in dataset.findings.warnings:
        log.warning("%s", warning)
    refuse_if_any(dataset.findings.problems, dataset.root)
    if kind != "msrc":
        for remark in [f"Layout: {dataset.findings.layout}", *dataset.findings.remarks]:
            log.info("%s", remark)
    return dataset


def survey_dataset(
    kind: str,
    root: str | Path | None,
    ignore_index: Sequence[int] | None,
    model: Model | str | Path | None,
    masks: str | Path | None,
    both_masks: bool,
    progress: bool,
) -> Dataset:
    """Like `open_dataset`, but it says nothing, and leaves problems in the `findings`."""
    if both_masks and masks is None:
        raise UsageError("--both-masks needs --masks, the folder that holds the second set")
    if kind == "msrc":
        if ignore_index:
            raise UsageError("MSRC's masks are colours; use --ignore-index with --dataset folder")
        dataset = open_msrc(default_root() if root is None else Path(root))
    elif kind != "folder":
        raise UsageError(f"unknown data set {kind!r}; choose msrc or folder")
    else:
        ignore = None if ignore_index is None else tuple(ignore_index)
        known = as_model(model).classes if model else None
        if (painted := PaintFolder(_folder(root))).palette_file.exists():
            dataset = survey_painted(painted, ignore, progress)
        else:
            dataset = survey_folder(_folder(root), ignore, known, progress)
    if dataset.findings.problems:
        return dataset
    if masks is not None:
        dataset = with_masks(dataset, Path(masks), both_masks)
    if kind == "folder" and (warning := stroke_warning(dataset)):
        dataset.findings.warnings.append(warning)
    return dataset


def _folder(root: str | Path | None) -> Path:
    if root is None:
        raise UsageError("--dataset folder needs --root, the folder that holds your data")
    if not Path(root).is_dir():
        raise AhnsegError(f"{root}: no such folder; check --root")
    return Path(root)


def has_seen(model: Model, dataset: Dataset, sample: Sample, photo_digest: str = "") -> bool:
    """MSRC's names identify its images. Users' names, such as 0001, recur, so pixels decide."""
    if dataset.kind == model.training["dataset"] == "msrc":
        return sample.name in model.seen_images
    photo_digest = photo_digest or pixel_digest(sample.photo())
    return any(image["digest"] == photo_digest for image in model.training["images"])


def samples_to_score(dataset: Dataset, split: str, model: Model) -> tuple[Sample, ...]:
    """Deep photos are scaled as the model's own were."""

    def scaled(sample: Sample) -> Sample:
        if sample.levels and 0 < sample.levels.white <= model.own_levels_up_to:
            return sample
        return replace(sample, levels=model.levels or sample.levels)

    if split == "test" and not dataset.splits:
        samples = tuple(s for s in map(scaled, dataset.samples) if not has_seen(model, dataset, s))
        if not samples:
            raise AhnsegError(
                f"{dataset.root}: the model was trained on all of these images; label others to "
                "score it fairly, or pass --split all"
            )
        log.warning(
            "%s has no split lists or folders, so this scores the %d of its %d images "
            "that the model has not seen",
            dataset.root,
            len(samples),
            len(dataset.samples),
        )
    else:
        samples = tuple(map(scaled, dataset.split(split, model.training["seed"])))
    if not samples:
        raise AhnsegError(f"{dataset.root}: no images in the {split} split; choose another --split")
    return samples
