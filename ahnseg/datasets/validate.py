"""Read every image and mask of a data set once, to learn what they hold and what is wrong."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ahnseg.datasets.dataset import DatasetOptions, Findings, Sample, require_same_size
from ahnseg.errors import AhnsegError, error_context, param, spelling_as_here
from ahnseg.geometry import Grid, size_text
from ahnseg.image.bands import BandChoice, describe_bands
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import LARGEST_VALUE
from ahnseg.image.load import preprocess
from ahnseg.image.preprocessing import BandPreprocessing
from ahnseg.image.shared_bands import BandLayout, layout_of, shared_last_band, shared_preprocessing
from ahnseg.io.source import Source
from ahnseg.labels.instances import UNNUMBERED, looks_unnumbered
from ahnseg.labels.mask_values import MaskValues
from ahnseg.labels.masks import are_shapes
from ahnseg.labels.scribbles import Drawing
from ahnseg.runtime.limits import usable_cores
from ahnseg.runtime.messages import progress_bar

_UNLABELLED_SHARE = 0.9


def describe_stacks(grids: Sequence[Grid]) -> list[str]:
    if not (stacks := [grid for grid in grids if grid.is_stack]):
        return []
    first = stacks[0]
    said = f"The images are stacks, such as one of {size_text((first.depth, *first.shape[1:]))}"
    if first.spacing:
        steps = "×".join(f"{step:.4g}" for step in reversed(first.spacing))
        said += f" voxels of {steps} {first.unit or ''}".rstrip()
    return [said + (f", at {first.times} time points" if first.times > 1 else "")]


def describe_empty_slices(masks: Mapping[Path, MaskValues], choice: str | None) -> list[str]:
    remarks = []
    for taken, other in (("unlabelled", "background"), ("background", "unlabelled")):
        own = [
            (path, values.empty_slices)
            for path, values in masks.items()
            if values.empty_slices and bool(values.uncovered) == (taken == "unlabelled")
        ]
        if own:
            (path, count), more = own[0], f", as in {len(own) - 1} more masks" * (len(own) > 1)
            said = f"The {count} empty slices of {path} are taken as {taken}{more}"
            advice = f"if they are {other}, pass {param('empty_slices', other)}"
            if taken == "unlabelled" and not choice:
                said += ", but only in training, and are scored as background"
                advice = f"to choose for both, pass {param('empty_slices')}"
            remarks.append(f"{said}; {advice}")
    return remarks


@dataclass
class Inspection:
    """What reading a data set's files showed.

    `layouts` are those of the readable images. The `drawings` keep none of their pixels. The
    `faulty` samples are those that have `problems`. The `unnumbered` files should number
    objects, but seem to hold classes.
    """

    masks: dict[Path, MaskValues] = field(default_factory=dict)
    drawings: dict[Path, Drawing] = field(default_factory=dict)
    layouts: dict[Source, BandLayout] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    faulty: set[Sample] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    unnumbered: list[Source] = field(default_factory=list)


def inspect(samples: Sequence[Sample], progress: bool, draw: bool = False) -> Inspection:
    """Read every sample, and note its bands, its mask's values and its problems.

    Labels that are stored as shapes are left undrawn, unless told to `draw`.
    """
    whole, noted = Inspection(), defaultdict(list)
    # Decoders release the interpreter's lock, so threads are enough.
    threads = ThreadPoolExecutor(min(usable_cores(), 8))
    work = spelling_as_here(partial(_inspect, draw=draw))
    try:
        with progress_bar("checking", len(samples), progress) as bar:
            for sample, own in zip(samples, threads.map(work, samples), strict=True):
                whole.masks |= own.masks
                whole.drawings |= own.drawings
                whole.layouts |= own.layouts
                whole.problems += own.problems
                whole.unnumbered += own.unnumbered
                if own.problems:
                    whole.faulty.add(sample)
                for note in own.notes:
                    noted[note].append(sample.image)
                bar.update()
    finally:
        threads.shutdown(cancel_futures=True)
    for note, (first, *others) in noted.items():
        whole.notes.append(f"{first}: {note}" + (f" (and {len(others)} more)" if others else ""))
    return whole


def check_samples(
    samples: tuple[Sample, ...],
    how: DatasetOptions,
    found: Findings,
    progress: bool,
    draw: bool = False,
) -> tuple[tuple[Sample, ...], Inspection]:
    """Inspect the samples, and add what is wrong to `found`. All get one reading of their bands."""
    samples = tuple(
        replace(sample, bands=_read_as(sample, how.bands), empty_slices=how.empty_slices)
        for sample in samples
    )
    seen = inspect(samples, progress, draw)
    if last_band := shared_last_band(list(seen.layouts.values())):
        other = "alpha" if last_band == "data" else "data"
        found.remarks.append(
            f"The last band is {last_band} in every image; if not, pass {param('last_band', other)}"
        )
        bands = replace(how.bands, last_band=last_band)
        samples = tuple(replace(sample, bands=_read_as(sample, bands)) for sample in samples)
        seen = inspect(samples, progress, draw)
    found.problems += seen.problems
    found.warnings += seen.notes
    if 2 * len(seen.unnumbered) > sum(bool(sample.instances) for sample in samples):
        found.problems.append(f"{seen.unnumbered[0]}: {UNNUMBERED}")
    else:  # a few objects may truly lie in many pieces
        found.warnings += [f"{file}: {UNNUMBERED}" for file in seen.unnumbered]
    from_shapes = all(are_shapes(each.mask) for each in samples) and _are_sparse(samples, seen)
    found.preprocessing, misfits = shared_preprocessing(seen.layouts, from_shapes)
    found.problems += [] if how.known else misfits  # a model has its own bands
    if isinstance(found.preprocessing, BandPreprocessing):
        found.remarks.append(f"The images have {describe_bands(found.preprocessing.names)}")
    found.remarks += describe_stacks([layout.grid for layout in seen.layouts.values()])
    found.remarks += describe_empty_slices(seen.masks, how.empty_slices)
    return samples, seen


def _read_as(sample: Sample, choice: BandChoice) -> BandChoice:
    """Join the data set's choice with what the sample's labels know of its axes."""
    own = sample.bands.read_options
    how = replace(choice.read_options, partner=own.partner, wants_volume=own.wants_volume)
    return replace(choice, read_options=how)


def _are_sparse(samples: Sequence[Sample], seen: Inspection) -> bool:
    unlabelled = total = 0
    for mask in seen.masks.values():
        pairs = zip(mask.indices or (), mask.counts, strict=False)
        unlabelled += sum(
            count for value, count in pairs if value in (VOID, LARGEST_VALUE, mask.no_data)
        )
        total += sum(mask.counts)
    return all(sample.painted for sample in samples) or unlabelled > _UNLABELLED_SHARE * total


def _inspect(sample: Sample, draw: bool) -> Inspection:
    found, shapes, image = Inspection(), [], None
    try:
        stored = sample.stored()
        image = preprocess(stored, keeps_depth=True)
        found.layouts[sample.image], found.notes = layout_of(stored), list(image.notes)
    except AhnsegError as error:
        found.problems.append(str(error))
    try:
        if not sample.painted and not sample.drawn:
            mask = sample.read_mask(sample.mask, image.grid if image else None)
            found.masks[sample.mask.path] = mask.values
            shapes.append(mask.shape)
            if mask.values.is_moved:
                rest = "; what it does not cover is unlabelled" * (mask.covered is not None)
                if rest and len(mask.shape) == 3 and not sample.empty_slices:
                    rest += f" in training, unless you pass {param('empty_slices', 'background')}"
                found.notes.append(
                    f"its mask lies on another grid, and is moved to the image's{rest}"
                )
        if not image:
            return found
        if sample.drawn:
            shapes += filter(None, [sample.drawn.declared_shape])
        elif sample.painted:
            no_pixels = np.zeros((0, 0), np.uint8)
            found.drawings[sample.mask.path] = replace(sample.drawing(image), slots=no_pixels)
        with error_context(sample.mask):
            for shape in shapes:
                require_same_size(image.shape, shape, sample.image)
        objects = None if sample.drawn else sample.objects(image)
        if sample.instances and objects is not None and looks_unnumbered(objects):
            found.unnumbered.append(sample.instances)
        if sample.drawn and draw:
            found.masks[sample.key] = sample.drawn_mask(image).values
    except AhnsegError as error:
        found.problems.append(str(error))
    return found
