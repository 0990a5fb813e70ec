"""The Dataset and Sample types: labelled images, whatever folder layout they came from."""

from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Protocol, runtime_checkable

import numpy as np

from ahnseg.errors import AhnsegError, UsageError, error_context, param, require
from ahnseg.geometry import Grid, size_text
from ahnseg.image.bands import EVERY_BAND, BandChoice, first_page
from ahnseg.image.classes import ClassTable
from ahnseg.image.image import Image
from ahnseg.image.label_maps import mark_void
from ahnseg.image.load import ANY_PHOTO, as_seen, preprocess
from ahnseg.image.preprocessing import Preprocessing
from ahnseg.image.stored import StoredBands, read_bands
from ahnseg.io.digests import digest
from ahnseg.io.source import Source
from ahnseg.io.write import InputFiles
from ahnseg.labels.class_mapping import Ignore
from ahnseg.labels.instances import mark_unknown, read_instances
from ahnseg.labels.mask_values import MaskValues
from ahnseg.labels.masks import (
    SHAPES_ON_A_STACK,
    Mask,
    decode_mask,
    mask_of_numbers,
    raster_of_labels,
    read_mask,
)
from ahnseg.labels.scribbles import Drawing, drawing_in_stack, read_drawing, stroke_numbers
from ahnseg.runtime.limits import LEAST_IMAGES
from ahnseg.runtime.messages import condense


class DrawnLabels(Protocol):
    """Labels that are stored as shapes or strokes, and are drawn when they are needed."""

    @property
    def declared_shape(self) -> tuple[int, int] | None:
        """The (height, width) that the file gives for the image, if any."""

    @property
    def slices(self) -> int | None:
        """How many its image has, at least. With None, they lie on a flat image or a first page."""

    def draw(self, grid: Grid) -> np.ndarray:
        """Draw the labels as a mask on this grid."""

    def packed(self) -> "DrawnLabels":
        """Return the same labels in a form for a worker that cannot see the disk."""


@runtime_checkable
class DrawnObjects(Protocol):
    """Drawn labels whose shapes can be objects."""

    def draw_objects(self, grid: Grid) -> np.ndarray:
        """Draw them as an instance map on this grid."""


@dataclass(frozen=True)
class Sample:
    """One image with its labels.

    `second_mask` is another labelling of the same image, for training to learn from too. `scores`
    are another system's, to be refined. Its `bands` are read as a model's `preprocessing` says. If
    it is `painted`, its `mask` holds brush strokes, in which the user may have named the
    `unpainted`. If its labels are `drawn`, `mask` only names the file that they came from. Its
    objects are numbered in the file `instances`, which may be the `mask` itself. Only what lies
    `within` any bounds is scored.
    """

    name: str
    image: Source
    mask: Source
    second_mask: Source | None = None
    scores: Source | None = None
    bands: BandChoice = EVERY_BAND
    preprocessing: Preprocessing | None = field(default=None, compare=False)
    painted: bool = False
    unpainted: tuple[int, ...] | None = None
    drawn: DrawnLabels | None = field(default=None, compare=False)
    empty_slices: str | None = None
    instances: Source | None = None
    within: Source | None = None

    def __str__(self) -> str:
        return str(self.image)

    def packed(self) -> "Sample":
        scores = self.scores and self.scores.packed()
        sample = replace(
            self,
            image=self.image.packed(),
            scores=scores,
            within=self.within and self.within.packed(),
        )
        if self.drawn:
            return replace(sample, drawn=self.drawn.packed())
        instances = self.instances and self.instances.packed()
        return replace(sample, mask=self.mask.packed(), instances=instances)

    @property
    def key(self) -> Path:
        """The file by which `Findings.masks` knows it. Many images' shapes may share one file."""
        return self.image.path if self.drawn else self.mask.path

    @property
    def has_points(self) -> bool:
        """Whether its labels are reference points, which are a sample of its area."""
        return bool(getattr(self.drawn, "are_points", False))

    def stored(self) -> StoredBands:
        if self.drawn and not self.drawn.slices:
            return read_bands(self.image, first_page(self.bands), self.preprocessing)
        return read_bands(
            self.image, self.bands, self.preprocessing, None if self.drawn else self.mask
        )

    def decoded(self) -> Image:
        return preprocess(self.stored(), self.preprocessing)

    def read_rgb(self) -> np.ndarray:
        return self.decoded().guide

    def load(self, classes: ClassTable) -> tuple[np.ndarray, np.ndarray]:
        """Read the image and its class numbers, which are VOID where pixels are ignored."""
        image = self.decoded()
        return image.guide, self.truth(image, classes)

    def load_all(self, classes: ClassTable) -> tuple[np.ndarray, list[np.ndarray]]:
        image = self.decoded()
        return image.guide, self.truths(image, classes)

    def truth(self, image: Image, classes: ClassTable) -> np.ndarray:
        return self._read(self.mask, image, classes)

    def truths(self, image: Image, classes: ClassTable) -> list[np.ndarray]:
        return [self._read(file, image, classes) for file in (self.mask, self.second_mask) if file]

    def objects(self, image: Image, truth: np.ndarray | None = None) -> np.ndarray | None:
        """Read its instance map, if it has one. That is UNKNOWN where any `truth` is VOID."""
        if not self.instances:
            return None
        with error_context(self.instances):
            if isinstance(self.drawn, DrawnObjects):
                objects = self.drawn.draw_objects(image.grid)
            else:
                objects = read_instances(self.instances, image.grid, self.bands.read_options.series)
        return objects if truth is None else mark_unknown(objects, truth)

    def drawing(self, image: Image) -> Drawing:
        with error_context(self.mask):
            raster = raster_of_labels(self.mask, image.grid, False, self.bands.read_options.series)
            require_same_size(image.shape, raster.values.shape[:-1], self.image)
            if raster.is_stack:
                return drawing_in_stack(raster, image.grid, self.unpainted)
            seen = as_seen(self.stored(), image) if image.rendering else image.guide
            return read_drawing(raster, seen, self.unpainted)

    def read_mask(self, file: Source, grid: Grid | None) -> Mask:
        mask = read_mask(file, grid, self.empty_slices, self.bands.read_options.series)
        if grid and grid.times > 1 and prod(mask.shape) * grid.times == prod(grid.shape):
            axes = grid.layout.axes.replace("T", "C")
            raise AhnsegError(
                f"{file}: has one time point, but {self.image.path.name} has {grid.times}; label "
                f"them all, or if they are bands, pass {param('axes', axes)}"
            )
        return mask

    def drawn_mask(self, image: Image) -> Mask:
        assert self.drawn
        with error_context(self.mask):
            if image.grid.is_stack and not self.drawn.slices:
                raise AhnsegError(SHAPES_ON_A_STACK)
            return mask_of_numbers(self.drawn.draw(image.grid))

    def _read(self, file: Source, image: Image, classes: ClassTable) -> np.ndarray:
        with error_context(file):
            if self.drawn and file == self.mask:
                truth = decode_mask(self.drawn_mask(image), classes)
            elif self.painted:
                truth = stroke_numbers(self.drawing(image), classes)
            else:
                mask = self.read_mask(file, image.grid)
                require_same_size(image.shape, mask.shape, self.image)
                truth = decode_mask(mask, classes)
        mark_void(truth, image.valid)
        return truth


@dataclass(frozen=True)
class DatasetOptions:
    """How the user wants a data set read. Masks with no class table take the `known` classes.

    With `instances`, its labels must tell objects apart, and with False, they are not read so. If
    that is left open, shapes count as objects only for a model that `finds_objects`.
    """

    ignore: Ignore = None
    known: ClassTable | None = None
    merge_objects: bool = False
    ignore_uncovered: bool = False
    bands: BandChoice = EVERY_BAND
    class_field: str | None = None
    layer: tuple[str, ...] = ()
    empty_slices: str | None = None
    instances: bool | None = None
    finds_objects: bool = False

    @property
    def shapes_are_objects(self) -> bool:
        return self.finds_objects if self.instances is None else self.instances

    def refuse_unused(self, *names: str) -> None:
        """Refuse these options, as they do not apply to the labels that were found."""
        advice = {
            "merge_objects": "is for masks that number their objects; leave it out",
            "ignore_uncovered": f"is for polygons; for masks, pass {param('ignore_index')}",
            "class_field": "is for GeoJSON, shapefiles and GeoPackages; leave it out",
            "instances": "is for masks that number their objects, or for shapes; leave it out",
            "layer": "is for GeoPackages; leave it out",
        }
        for name in names:
            if getattr(self, name):
                raise UsageError(f"{param(name)} {advice[name]}")


@dataclass
class Findings:
    """What opening a data set showed. `problems` forbid its use.

    `uncovered_class` names the class that was made up for pixels which no shape covers.
    `preprocessing` has the bands that a model would learn from. With `keeps_values`, it would label
    with the shapes' own codes. `files` were read beside the images, such as class tables and lists.
    The `boxed` ones have objects that count as background, as they have no outline.
    """

    layout: str
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    masks: dict[Path, MaskValues] = field(default_factory=dict)
    uncovered_class: str | None = None
    preprocessing: Preprocessing = ANY_PHOTO
    keeps_values: bool = False
    files: set[Path] = field(default_factory=set)
    boxed: set[Path] = field(default_factory=set)

    @property
    def choices(self) -> list[str]:
        """How it was read, for a report."""
        return list(dict.fromkeys([*self.warnings, *self.remarks]))


@dataclass(frozen=True)
class Dataset:
    """Labelled images. Get one from `open_dataset`; its attributes are internal.

    `splits` is empty if the data set does not say which images are for what. It is not `named`
    if its classes were inferred from the masks.
    """

    kind: str
    root: Path
    classes: ClassTable = field(repr=False)
    samples: tuple[Sample, ...] = field(repr=False)
    splits: dict[str, tuple[Sample, ...]] = field(repr=False)
    named: bool = field(default=True, repr=False)
    findings: Findings = field(default_factory=lambda: Findings("MSRC"), repr=False, compare=False)

    @property
    def held_out_split(self) -> str:
        """The one to score on. Where there are labels only for train and val, that is val."""
        return "val" if set(self.splits) == {"train", "val"} else "test"

    def inputs(self, *others: Source | Path | str | None) -> InputFiles:
        """Return the data set's files and the `others`, which no output may replace."""
        own = (file for s in self.samples for file in (s.image, s.mask, s.second_mask, s.instances))
        return InputFiles([*own, *self.findings.files, *others])

    def split(self, name: str, seed: int = 0) -> tuple[Sample, ...]:
        """Return a split's samples. With no given splits, a seeded 70 / 15 / 15 draw makes them."""
        if name == "all":
            return self.samples
        if self.splits:
            return self.splits.get(name, ())
        drawn = sorted(
            self.samples, key=lambda s: digest(f"{seed} {s.name}".encode(errors="replace"))
        )
        held = max(round(0.15 * len(drawn)), len(drawn) > 2)
        parts = {"test": drawn[:held], "val": drawn[held : 2 * held], "train": drawn[2 * held :]}
        return tuple(sorted(parts.get(name, ()), key=lambda sample: sample.name))

    def for_training(self, seed: int, hold_out: bool) -> tuple[Sample, ...]:
        """Return the samples to train on.

        A test split that the data set names is never among them.
        """
        if hold_out and self.held_out_split == "val":
            return self.split("train")
        samples = tuple(dict.fromkeys(self.split("train", seed) + self.split("val", seed)))
        is_enough = len(samples) >= min(LEAST_IMAGES, len(self.samples))
        return samples if self.splits or (hold_out and is_enough) else self.samples


def require_dataset(dataset: object) -> None:
    require(isinstance(dataset, Dataset), "dataset", dataset, "what `open_dataset` returns")


def require_same_size(shape: tuple[int, ...], mask: tuple[int, ...], image: Source) -> None:
    if 3 in (len(shape), len(mask)) and shape != mask:
        raise AhnsegError(
            f"the mask is {size_text(mask)} but {image.path.name} is {size_text(shape)}; give it "
            f"the image's size, with empty slices where it has no labels, or check {param('axes')}"
        )
    if shape != mask:
        raise AhnsegError(
            f"the mask is {mask[1]}×{mask[0]} but {image.path.name} is {shape[1]}×{shape[0]} when "
            "upright; export the mask at the image's size"
        )


def for_terminal(messages: list[str]) -> list[str]:
    return condense(messages, "; `ahnseg data check --json` names them all")


def refuse_if_any(problems: list[str], root: Path) -> None:
    """Name every problem at once, so that the user need not find them one run at a time."""
    if len(problems) == 1:
        raise AhnsegError(problems[0])
    if problems:
        raise AhnsegError(
            "\n  ".join([f"{root}: {len(problems)} problems to mend:", *for_terminal(problems)])
        )
