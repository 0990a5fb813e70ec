"""Open the folder that `ahnseg paint` wrote, as a data set."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.datasets.dataset import Dataset, DatasetOptions, Findings, Sample
from ahnseg.datasets.paint_folder import PaintFolder, Palette
from ahnseg.datasets.validate import check_samples
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import look_up
from ahnseg.io.align import align
from ahnseg.io.arrange import orient
from ahnseg.io.axes import AS_IT_SAYS
from ahnseg.io.raster import Raster
from ahnseg.io.source import Source
from ahnseg.labels.brush import Stroke, draw_strokes
from ahnseg.labels.class_mapping import with_ignored
from ahnseg.labels.masks import decode_mask, read_mask


@dataclass(frozen=True)
class PaintedLabels:
    """Strokes, over the accepted mask if there is one. Both are listed by their slice."""

    strokes: dict[int, tuple[Stroke, ...]]
    masks: dict[int, Source]
    palette: Palette
    slices: int | None
    declared_shape = None

    def draw(self, grid: Grid) -> np.ndarray:
        """Draw the labels on the slices that were painted, and turn them to lie on the grid."""
        painted = grid_for_painting(grid)
        labels = Raster(self._draw_as_painted(painted)[..., None]).on(painted)
        return np.asarray(align(labels, grid).values[..., 0])

    def _draw_as_painted(self, grid: Grid) -> np.ndarray:
        shape = grid.shape[-2:]
        labels = np.full(grid.shape, VOID, np.uint8).reshape(-1, *shape)
        if len(labels) != (self.slices or 1):
            raise AhnsegError(
                f"was painted on {self.slices} slices, but its image is now read as {len(labels)}; "
                f"pass the same {param('axes')} as to `ahnseg paint`"
            )
        for number, mask in self.masks.items():
            labels[number] = read_accepted(mask, self.palette, shape)
        for number, strokes in self.strokes.items():
            painted = draw_strokes(strokes, shape)
            np.copyto(labels[number], painted, where=painted != VOID)
        return labels.reshape(grid.shape)

    def packed(self) -> "PaintedLabels":
        return replace(self, masks={number: mask.packed() for number, mask in self.masks.items()})


def grid_for_painting(grid: Grid) -> Grid:
    """Cut a volume as it is cut with no model. Stored strokes always refer to those slices."""
    return orient(grid.layout, AS_IT_SAYS).grid() if grid.depth > 1 else grid


def read_accepted(mask: Source, palette: Palette, shape: tuple[int, ...]) -> np.ndarray:
    with error_context(mask):
        numbers = decode_mask(read_mask(mask), palette.table())
        if numbers.shape != shape[:2]:
            raise AhnsegError("is not the size of its image; remove it, and accept the image again")
    return look_up(palette.merge_table(), numbers)


def survey_painted(folder: PaintFolder, how: DatasetOptions, progress: bool) -> Dataset:
    """Read a painted folder: every image with a mask or strokes, all as the train split."""
    palette, found, labelled = folder.read_palette(), Findings("painted with `ahnseg paint`"), []
    for name in folder.copies():
        try:
            if sample := _sample(folder, name, palette):
                labelled.append(sample)
        except AhnsegError as error:
            found.problems.append(str(error))
    if not labelled and not found.problems:
        raise AhnsegError(f"{folder.root}: has no strokes or masks yet; add some in `ahnseg paint`")
    samples, _ = check_samples(tuple(labelled), how, found, progress)
    sparse = sum(sample.painted for sample in samples)
    found.remarks.append(f"{len(samples) - sparse} images have masks, and {sparse} only strokes")
    classes = with_ignored(palette.table_in_use(), how.ignore)
    return Dataset("folder", folder.root, classes, samples, {"train": samples}, findings=found)


def _sample(folder: PaintFolder, name: Path, palette: Palette) -> Sample | None:
    strokes, masks, slices, sheets = {}, {}, None, folder.sheets(name)
    for sheet in sheets:
        history = folder.read_history(sheet, len(palette.names))
        slices = history.slices or slices
        if folder.mask_file(sheet).exists():
            masks[sheet.slice] = Source(folder.mask_file(sheet))
        own = palette.in_force(
            history.since_accepted() if sheet.slice in masks else history.strokes
        )
        if any(stroke.label is not None for stroke in own):
            strokes[sheet.slice] = own
    if not masks and not strokes:
        return None
    return Sample(
        name=(name.parent / name.stem).as_posix(),
        image=Source(folder.images / name),
        mask=next(iter(masks.values()), Source(folder.history_file(sheets[0]))),
        painted=not masks,
        drawn=PaintedLabels(strokes, masks, palette, slices),
    )
