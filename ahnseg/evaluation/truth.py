"""Matching a data set's classes with a model's, or with the channels of imported scores."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.annotations.shapes import is_background
from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.errors import AhnsegError, param
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.imaging.image import Image
from ahnseg.imaging.label_images import looked_up, renumbering
from ahnseg.imaging.photos import image_from
from ahnseg.masks.channels import Rows, channel_rows
from ahnseg.pipeline.model import Model
from ahnseg.runtime.messages import tell_choice


@dataclass(frozen=True)
class TruthReader:
    """Reads a data set's masks as the numbers of a system's classes, which have these `names`."""

    classes: ClassTable
    to_system: np.ndarray
    names: tuple[str, ...]

    def load(self, sample: Sample) -> tuple[Image, np.ndarray]:
        stored = sample.stored()
        photo = image_from(stored, sample.intake)
        for note in photo.notes[len(stored.notes) :]:  # opening the data set has told the others
            tell_choice(f"{photo.name}: {note}")
        return photo, self.truth(sample, photo)

    def truth(self, sample: Sample, photo: Image) -> np.ndarray:
        # A false find in an empty slice must count, unless the user says that nobody looked there.
        sample = replace(sample, empty_slices=sample.empty_slices or "background")
        return looked_up(self.to_system, sample.truth(photo, self.classes))


def truth_reader(dataset: Dataset, model: Model) -> TruthReader:
    """Match classes by name, so that their order in classes.csv does not matter."""
    problem = f"the model {model.name} does not know the class"
    fix = f"pass the {param('model')} that was trained on these classes"
    return _reader(dataset, _by_name(dataset, model.class_names), model.class_names, problem, fix)


def channel_readers(dataset: Dataset, rows: Rows | None, count: int) -> list[TruthReader]:
    """Each way in which `count` channels could stand for the data set's classes.

    Classes with names match `rows` by name, or else the channels in order. Mask values that have
    no names may count the channels from 0 or from 1, or in their order.
    """
    own, problem = dataset.classes, f"the scores' {count} channels have none for the class"
    channels = channel_rows(rows, count) if rows else None
    names = tuple(row.name for row in channels) if channels else None
    if names and dataset.named:
        return [
            _reader(
                dataset, _by_name(dataset, names), names, problem, f"name it in {param('classes')}"
            )
        ]
    if (
        rows
        and channels
        and (own.colours_identify or [r.index for r in channels] != [*range(count)])
    ):
        key, values = ("colour", own.colours) if own.colours_identify else ("index", own.indices)
        by_value = {getattr(row, key): n for n, row in enumerate(channels)}
        by_value |= {getattr(row, key): VOID for row in rows if row.ignore}
        found = [by_value.get(value) for value in values]
        return [
            _reader(dataset, found, names or (), problem, f"give its {key} in {param('classes')}")
        ]
    if own.colours_identify and not dataset.named:
        raise AhnsegError(
            f"{dataset.root}: the masks are colours, which do not say what the channels are; "
            f"pass {param('classes')}, with a name and a color for each channel"
        )
    ignored = {row.index for row in rows or () if row.ignore}
    readers = []
    for numbers in _numberings(dataset, count, in_order=not rows):
        known = dict(zip(numbers, own.names, strict=True))
        titles = names or tuple(
            known.get(number, f"class {number}" if numbers == own.indices else f"channel {number}")
            for number in range(count)
        )
        found = [
            VOID if index in ignored else number if 0 <= number < count else None
            for number, index in zip(numbers, own.indices, strict=True)
        ]
        readers.append((found, titles))
    usable = [each for each in readers if None not in each[0]] or readers[:1]
    fix = f"pass {param('classes')}, with a row for each"
    return [_reader(dataset, found, titles, problem, fix) for found, titles in usable]


def _numberings(dataset: Dataset, count: int, in_order: bool) -> list[tuple[int, ...]]:
    """Each gives a channel for every class."""
    indices = dataset.classes.indices
    by_order = [tuple(range(count))] if in_order and count == len(indices) else []
    if dataset.named:
        return by_order or [indices]
    return list(dict.fromkeys([indices, tuple(index - 1 for index in indices), *by_order]))


def _by_name(dataset: Dataset, names: tuple[str, ...]) -> list[int | None]:
    numbers = {name.casefold(): number for number, name in enumerate(names)}
    numbers |= {name: number for number, name in enumerate(names)}
    uncovered = dataset.findings.uncovered_class
    if uncovered and uncovered in dataset.classes.names and uncovered not in numbers:
        numbers[uncovered] = next((n for n, name in enumerate(names) if is_background(name)), VOID)
        if numbers[uncovered] == VOID and _shows(dataset, uncovered):
            raise AhnsegError(
                f"{dataset.root}: the pixels that no shape covers are background, but no class has "
                f"that name; name one so, or leave them out with {param('ignore_uncovered')}"
            )
    return [numbers.get(name, numbers.get(name.casefold())) for name in dataset.classes.names]


def _shows(dataset: Dataset, name: str) -> bool:
    """Whether any mask has a pixel of this class."""
    number = dataset.classes.names.index(name)
    return any(number in sample.load(dataset.classes)[1] for sample in dataset.samples)


def _reader(
    dataset: Dataset, numbers: list[int | None], names: tuple[str, ...], problem: str, fix: str
) -> TruthReader:
    if None in numbers:
        name = dataset.classes.names[numbers.index(None)]
        raise AhnsegError(f"{dataset.root}: {problem} {name!r}; {fix}")
    return TruthReader(dataset.classes, renumbering(np.array(numbers)), names)
