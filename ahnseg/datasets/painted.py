"""The folder that `ahnseg paint` wrote, as a data set."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.datasets.dataset import Dataset, Findings, Reading, Sample
from ahnseg.datasets.inspection import checked
from ahnseg.datasets.paint_folder import PaintFolder
from ahnseg.errors import AhnsegError, about
from ahnseg.files.listing import image_tree
from ahnseg.files.reading import Source
from ahnseg.grid import Grid
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.masks.brush import Stroke, draw_strokes
from ahnseg.masks.class_inference import with_ignored
from ahnseg.masks.reading import decode_mask, read_mask


@dataclass(frozen=True)
class PaintedLabels:
    """Strokes, over the accepted mask if there is one."""

    strokes: tuple[Stroke, ...]
    mask: Source | None
    classes: ClassTable
    declared_shape = None

    def draw(self, grid: Grid) -> np.ndarray:
        shape = grid.shape
        strokes = draw_strokes(self.strokes, shape, shape)
        if self.mask is None:
            return strokes
        return np.where(strokes == VOID, read_accepted(self.mask, self.classes, shape), strokes)

    def packed(self) -> "PaintedLabels":
        return replace(self, mask=self.mask and self.mask.packed())


def read_accepted(mask: Source, classes: ClassTable, shape: tuple[int, ...]) -> np.ndarray:
    with about(mask):
        numbers = decode_mask(read_mask(mask), classes)
        if numbers.shape != shape[:2]:
            raise AhnsegError("is not the size of its photo; remove it, and accept the photo again")
    return numbers


def survey_painted(folder: PaintFolder, how: Reading, progress: bool) -> Dataset:
    """Every photo that has a mask or strokes, all as the train split."""
    classes, found = folder.read_palette().table(), Findings("painted with `ahnseg paint`")
    images, labelled = folder.photo_file(Path()), []
    for photo in image_tree(images) if images.is_dir() else ():
        try:
            if sample := _sample(folder, photo.relative_to(images), classes):
                labelled.append(sample)
        except AhnsegError as error:
            found.problems.append(str(error))
    if not labelled and not found.problems:
        raise AhnsegError(f"{folder.root}: has no strokes or masks yet; add some in `ahnseg paint`")
    samples, _ = checked(tuple(labelled), how, found, progress)
    sparse = sum(sample.painted for sample in samples)
    found.remarks.append(f"{len(samples) - sparse} photos have masks, and {sparse} only strokes")
    classes = with_ignored(classes, how.ignore)
    return Dataset("folder", folder.root, classes, samples, {"train": samples}, findings=found)


def _sample(folder: PaintFolder, name: Path, classes: ClassTable) -> Sample | None:
    strokes = folder.read_history(name, len(classes)).strokes
    mask = Source(folder.mask_file(name)) if folder.mask_file(name).exists() else None
    if mask is None and all(stroke.label is None for stroke in strokes):
        return None
    return Sample(
        name=(name.parent / name.stem).as_posix(),
        image=Source(folder.photo_file(name)),
        mask=mask or Source(folder.history_file(name)),
        painted=mask is None,
        drawn=PaintedLabels(strokes, mask, classes),
    )
