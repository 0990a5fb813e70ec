"""Open the folder that `ahnseg paint` wrote, as a data set."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.datasets.accepted import SheetLabels, find_accepted, read_accepted
from ahnseg.datasets.dataset import Dataset, DatasetOptions, Findings, Sample
from ahnseg.datasets.paint_folder import Accepted, History, PaintFolder, Palette, choice_from
from ahnseg.datasets.validate import check_samples
from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import Grid
from ahnseg.image.bands import EVERY_BAND, BandChoice
from ahnseg.image.classes import VOID
from ahnseg.image.instances import UNKNOWN, link_slices
from ahnseg.io.align import align
from ahnseg.io.arrange import orient
from ahnseg.io.axes import AS_IT_SAYS
from ahnseg.io.raster import Raster
from ahnseg.io.source import Source
from ahnseg.labels.brush import Stroke
from ahnseg.labels.class_mapping import with_ignored
from ahnseg.labels.edited_objects import apply_edits
from ahnseg.labels.edits import Edit


@dataclass(frozen=True)
class PaintedSheet:
    """A sheet's edits, over its accepted files if it has any."""

    edits: tuple[Edit, ...]
    accepted: Accepted[Source | None] | None
    shape: tuple[int, ...] | None

    def draw(self, palette: Palette, shape: tuple[int, ...]) -> SheetLabels:
        if not self.accepted:
            return SheetLabels(*apply_edits(self.edits, shape, None))
        start = read_accepted(self.accepted, palette, shape)
        painted, objects = apply_edits(self.edits, shape, start.objects)
        if start.objects:  # no class has been accepted for where an object was removed
            start.labels[start.objects.numbers > 0] = VOID
        return SheetLabels(np.where(painted == VOID, start.labels, painted), objects)

    def object_classes(self, palette: Palette) -> list[int]:
        has_only_strokes = all(isinstance(edit, Stroke) for edit in self.edits)
        if not self.shape or (has_only_strokes and not (self.accepted and self.accepted.instances)):
            return []
        objects = self.draw(palette, self.shape).objects
        return objects.used_classes.tolist() if objects else []

    def packed(self) -> "PaintedSheet":
        files = self.accepted and Accepted(*(file and file.packed() for file in self.accepted))
        return replace(self, accepted=files)


@dataclass(frozen=True)
class PaintedLabels:
    """An image's sheets, by their slice.

    The `history` says how it was read. The `object_classes` have objects in some image.
    """

    sheets: dict[int, PaintedSheet]
    palette: Palette
    history: History
    object_classes: tuple[int, ...] = ()
    declared_shape = None

    @property
    def slices(self) -> int | None:
        return self.history.slices

    def draw(self, grid: Grid) -> np.ndarray:
        """Draw the labels on the slices that were painted, and turn them to lie on the grid."""
        painted = grid_for_painting(grid)
        labels = np.full(painted.shape, VOID, np.uint8).reshape(-1, *painted.shape[-2:])
        for number, drawn in self._draw_sheets(painted):
            labels[number] = drawn.labels
        return _turn(labels, painted, grid)

    def draw_objects(self, grid: Grid) -> np.ndarray:
        """Draw the objects likewise. Pixels of their classes that lie in none are UNKNOWN."""
        painted, count = grid_for_painting(grid), 0
        objects = np.zeros(painted.shape, np.int32).reshape(-1, *painted.shape[-2:])
        is_open = np.zeros(objects.shape, np.bool_)
        for number, drawn in self._draw_sheets(painted):
            if own := drawn.objects:
                objects[number] = np.where(own.numbers > 0, own.numbers + count, 0)
                count += len(own.classes)
            is_open[number] = np.isin(drawn.labels, self.object_classes) & (objects[number] == 0)
        link_slices(objects, painted.depth)
        objects[is_open] = UNKNOWN
        return _turn(objects, painted, grid)

    def _draw_sheets(self, painted: Grid) -> Iterator[tuple[int, SheetLabels]]:
        self.history.require_fit(painted)
        for number, sheet in self.sheets.items():
            yield number, sheet.draw(self.palette, painted.shape[-2:])

    def packed(self) -> "PaintedLabels":
        return replace(self, sheets={number: each.packed() for number, each in self.sheets.items()})


def grid_for_painting(grid: Grid) -> Grid:
    """Cut a volume as it is cut with no model. Stored strokes always refer to those slices."""
    return orient(grid.layout, AS_IT_SAYS).grid() if grid.depth > 1 else grid


def _turn(slices: np.ndarray, painted: Grid, grid: Grid) -> np.ndarray:
    raster = Raster(slices.reshape(*painted.shape, 1)).on(painted)
    return np.asarray(align(raster, grid).values[..., 0])


def override(stored: BandChoice, given: BandChoice) -> BandChoice:
    """Join two choices. What is `given` outranks what is `stored`."""
    options = {name: value for name, value in vars(given.read_options).items() if value}
    how = replace(stored.read_options, **options)
    if given.read_options.spacing:
        how = replace(how, unit=given.read_options.unit)
    return BandChoice(given.bands or stored.bands, given.last_band or stored.last_band, how)


def survey_painted(folder: PaintFolder, how: DatasetOptions, progress: bool) -> Dataset:
    """Read a painted folder: every image with a mask, strokes or objects, as the train split."""
    palette, found = folder.read_palette(), Findings("painted with `ahnseg paint`")
    how = replace(how, bands=override(choice_from(folder.stored_reading()), how.bands))
    labelled, of_objects = [], set[int]()
    for name in folder.copies():
        try:
            if sample := _sample(folder, name, palette):
                assert isinstance(sample.drawn, PaintedLabels)
                for sheet in sample.drawn.sheets.values() if how.instances is not False else ():
                    of_objects.update(sheet.object_classes(palette))
                labelled.append((sample, sample.drawn))
        except AhnsegError as error:
            found.problems.append(str(error))
    if not labelled and not found.problems:
        raise AhnsegError(f"{folder.root}: has no strokes or masks yet; add some in `ahnseg paint`")
    if how.instances and not of_objects:
        raise AhnsegError(
            f"{folder.root}: has no objects; outline some with the page's Object tool"
        )
    with_objects = (
        replace(
            sample,
            drawn=replace(drawn, object_classes=tuple(of_objects)),
            instances=sample.mask if of_objects else None,
        )
        for sample, drawn in labelled
    )
    samples, _ = check_samples(tuple(with_objects), how, found, progress)
    sparse = sum(sample.painted for sample in samples)
    found.remarks.append(f"Images with a mask: {len(samples) - sparse}; not yet accepted: {sparse}")
    if of_objects:
        advice = f"to go by classes alone, pass {param('instances', False)}"
        found.remarks.append(f"The images have objects; {advice}")
    classes = with_ignored(palette.table_in_use(), how.ignore)
    return Dataset("folder", folder.root, classes, samples, {"train": samples}, findings=found)


def _sample(folder: PaintFolder, name: Path, palette: Palette) -> Sample | None:
    sheets, files, known = {}, [], History()
    for sheet in folder.sheets(name):
        history = folder.read_history(sheet, len(palette.names))
        accepted = find_accepted(folder, sheet)
        known = history if history.slices and not known.lengths else known
        if history.state(bool(accepted), palette) != "new":
            edits = history.since_accepted() if accepted else history.strokes
            sheets[sheet.slice] = PaintedSheet(palette.in_force(edits), accepted, history.shape)
            files.append(folder.mask_file(sheet) if accepted else folder.history_file(sheet))
    if not sheets:
        return None
    return Sample(
        name=(name.parent / name.stem).as_posix(),
        image=Source(folder.images / name),
        mask=Source(min(files, key=lambda file: file.suffix != ".png")),
        bands=known.as_painted(EVERY_BAND),
        painted=not any(sheet.accepted for sheet in sheets.values()),
        drawn=PaintedLabels(sheets, palette, known.without_edits()),
    )
