"""Find the instance map of each image in a folder of masks."""

from dataclasses import replace
from pathlib import Path

from ahnseg.datasets.dataset import DatasetOptions, Findings, Sample
from ahnseg.datasets.layouts import INSTANCES_FOLDER, Group, Layout
from ahnseg.errors import param
from ahnseg.io.listing import child_named, holds_images
from ahnseg.io.pairing import INSTANCES, find_partners
from ahnseg.io.source import Source


def instance_folders(layout: Layout, wanted: bool | None) -> dict[Path, Path]:
    """Map each folder of masks to the folder of instance maps beside it, if there is one."""
    # Pascal VOC numbers its objects too, but most who use it want classes alone.
    names = [INSTANCES_FOLDER, "SegmentationObject"] if wanted else [INSTANCES_FOLDER]
    found = {group.masks: _folder_beside(group, names) for group in layout.groups}
    return {masks: own for masks, own in found.items() if own and wanted is not False}


def _folder_beside(group: Group, names: list[str]) -> Path | None:
    folder = child_named(group.masks.parent, *names) if group.masks != group.images else None
    if not folder and group.split and (outer := child_named(group.masks.parent.parent, *names)):
        folder = child_named(outer, group.masks.name)  # as in masks/train and instances/train
    return folder if folder and holds_images(folder) else None


def with_instances(
    layout: Layout, samples: tuple[Sample, ...], how: DatasetOptions, found: Findings
) -> tuple[Sample, ...]:
    """Give the samples their `instances`: from a folder of those, or else from their own masks."""
    if how.merge_objects:
        return samples
    folders, files = instance_folders(layout, how.instances), dict[Sample, Source]()
    if how.instances and not folders:
        files = {sample: sample.mask for sample in samples}
    for masks, folder in folders.items():
        own = [sample for sample in samples if masks in sample.mask.path.parents]
        places = [(s.image.path, s.mask.path.parent.relative_to(masks)) for s in own]
        for sample, file in zip(own, find_partners(places, folder, INSTANCES, True), strict=True):
            if folder == masks:
                files[sample] = sample.mask
            elif isinstance(file, Path):
                files[sample] = Source(file)
            elif file:
                found.problems.append(file)
    if folders:
        found.remarks.append(
            f"Objects are from {', '.join(map(str, folders.values()))}; for classes alone, pass "
            + param("instances", False)
        )
    return tuple(replace(sample, instances=files.get(sample)) for sample in samples)
