"""Reading every photo and mask once, to learn what they hold and what is wrong with them."""

from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ahnseg.datasets.dataset import Findings, Sample, require_same_size
from ahnseg.errors import AhnsegError, about
from ahnseg.imaging.image import Levels, levels_for
from ahnseg.imaging.photos import decode_photo
from ahnseg.masks.drawing import Drawing
from ahnseg.masks.reading import read_mask
from ahnseg.masks.values import MaskValues
from ahnseg.runtime.limits import usable_cores
from ahnseg.runtime.messages import progress_bar


@dataclass
class Inspection:
    """`spans` are the deep photos' ranges of values. The `drawings` keep none of their pixels."""

    masks: dict[Path, MaskValues] = field(default_factory=dict)
    drawings: dict[Path, Drawing] = field(default_factory=dict)
    spans: list[Levels] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def inspect(samples: Sequence[Sample], progress: bool, draw: bool = False) -> Inspection:
    """Labels that are stored as shapes are left undrawn, unless told to `draw`."""
    whole, noted = Inspection(), defaultdict(list)
    # Decoders release the interpreter's lock, so threads are enough.
    threads = ThreadPoolExecutor(min(usable_cores(), 8))
    try:
        with progress_bar("checking", len(samples), progress) as bar:
            for sample, own in zip(
                samples, threads.map(partial(_inspect, draw=draw), samples), strict=True
            ):
                whole.masks |= own.masks
                whole.drawings |= own.drawings
                whole.spans += own.spans
                whole.problems += own.problems
                for note in own.notes:
                    noted[note].append(sample.image)
                bar.update()
    finally:
        threads.shutdown(cancel_futures=True)
    for note, (first, *others) in noted.items():
        whole.notes.append(f"{first}: {note}" + (f" (and {len(others)} more)" if others else ""))
    return whole


def checked(
    samples: tuple[Sample, ...], found: Findings, progress: bool
) -> tuple[tuple[Sample, ...], Inspection]:
    """Inspect the samples, and add what is wrong to `found`. All deep photos get one scale."""
    seen = inspect(samples, progress)
    found.problems += seen.problems
    found.warnings += seen.notes
    if levels := levels_for(seen.spans):
        found.remarks.append(f"Deep photos are scaled from {levels.black:g} to {levels.white:g}")
        samples = tuple(replace(sample, levels=levels) for sample in samples)
    return samples, seen


def _inspect(sample: Sample, draw: bool) -> Inspection:
    found, shapes = Inspection(), []
    try:
        if not sample.painted and not sample.drawn:
            mask = read_mask(sample.mask)
            found.masks[sample.mask.path] = mask.values
            shapes.append(mask.shape)
    except AhnsegError as error:
        found.problems.append(str(error))
    try:
        photo = decode_photo(sample.image)
        found.spans, found.notes = list(filter(None, [photo.span])), list(photo.notes)
        if sample.drawn:
            shapes += filter(None, [sample.drawn.declared_shape])
        elif sample.painted:
            no_pixels = np.zeros((0, 0), np.uint8)
            found.drawings[sample.mask.path] = replace(sample.drawing(photo), slots=no_pixels)
        with about(sample.mask):
            for shape in shapes:
                require_same_size(photo.shape, shape, sample.image)
        if sample.drawn and draw:
            found.masks[sample.key] = sample.drawn_mask(photo).values
    except AhnsegError as error:
        found.problems.append(str(error))
    return found
