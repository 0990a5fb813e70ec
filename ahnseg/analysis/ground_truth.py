"""Match a data set's masks with a model's classes, or with another system's score files."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.datasets.open_dataset import require_outlines
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.image.classes import VOID, ClassTable
from ahnseg.image.image import Image
from ahnseg.image.label_maps import look_up, renumbering
from ahnseg.image.load import preprocess
from ahnseg.image.resample import resize_labels
from ahnseg.io.listing import file_tree
from ahnseg.io.pairing import SCORES, find_partners
from ahnseg.io.source import Source
from ahnseg.labels.annotations import is_background
from ahnseg.labels.class_table import Rows, channel_rows
from ahnseg.pipeline.model import Model
from ahnseg.runtime.messages import tell_choice
from ahnseg.unaries.imported import ScoreHints, score_grid, scores_for

_SAMPLES_TO_TRY, _SHAPE_TO_TRY, _CLEARLY_MORE = 8, (64, 64), 1.5


@dataclass(frozen=True)
class TruthReader:
    """Reads a data set's masks as the numbers of a system's classes, which have these `names`."""

    classes: ClassTable
    to_system: np.ndarray
    names: tuple[str, ...]

    def load(self, sample: Sample) -> tuple[Image, np.ndarray]:
        stored = sample.stored()
        image = preprocess(stored, sample.preprocessing)
        for note in image.notes[len(stored.notes) :]:  # opening the data set has told the others
            tell_choice(f"{image.name}: {note}")
        return image, self.truth(sample, image)

    def truth(self, sample: Sample, image: Image) -> np.ndarray:
        # A false find in an empty slice must count, unless the user says that nobody looked there.
        sample = replace(sample, empty_slices=sample.empty_slices or "background")
        return look_up(self.to_system, sample.truth(image, self.classes))


def make_truth_reader(dataset: Dataset, model: Model) -> TruthReader:
    """Match classes by name, so that their order in classes.csv does not matter."""
    problem = f"the model {model.name} does not know the class"
    fix = f"pass the {param('model')} that was trained on these classes"
    return _reader(dataset, _by_name(dataset, model.class_names), model.class_names, problem, fix)


def list_channel_readers(dataset: Dataset, rows: Rows | None, count: int) -> list[TruthReader]:
    """List each way in which `count` channels could stand for the data set's classes.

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
    """List the ways of numbering the classes that give each one a channel."""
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
    """Tell whether any mask has a pixel of this class."""
    number = dataset.classes.names.index(name)
    return any(number in sample.load(dataset.classes)[1] for sample in dataset.samples)


def _reader(
    dataset: Dataset, numbers: list[int | None], names: tuple[str, ...], problem: str, fix: str
) -> TruthReader:
    if None in numbers:
        name = dataset.classes.names[numbers.index(None)]
        raise AhnsegError(f"{dataset.root}: {problem} {name!r}; {fix}")
    return TruthReader(dataset.classes, renumbering(np.array(numbers)), names)


@dataclass(frozen=True)
class Paired:
    """The samples that have scores, and a message for each that has none."""

    samples: tuple[Sample, ...]
    missing: tuple[str, ...]
    reader: TruthReader


def pair_with_scores(
    dataset: Dataset, splits: tuple[str, ...], folder: Path, hints: ScoreHints, rows: Rows | None
) -> Paired:
    if not folder.is_dir():
        raise AhnsegError(
            f"{folder}: no such folder; give {param('unaries')} a folder of .npy files"
        )
    listed = [sample for split in splits for sample in dataset.split(split)]
    samples = list(dict.fromkeys(listed))
    if not samples:
        raise AhnsegError(
            f"{dataset.root}: no images in the {splits[0]} split; choose another {param('split')}"
        )
    found = find_partners([(s.image.path, Path(s.name).parent) for s in samples], folder, SCORES)
    pairs = zip(samples, found, strict=True)
    paired = tuple(replace(s, scores=Source(path)) for s, path in pairs if isinstance(path, Path))
    if not paired:
        other = f", or choose another {param('split')}" if dataset.splits else ""
        raise AhnsegError(f"{found[0]}, and the same for the other images{other}")
    require_outlines(dataset, paired)
    missing = tuple(message for message in found if isinstance(message, str))
    with error_context(paired[0].scores):
        channels = scores_for(paired[0].scores, paired[0].decoded().grid, hints).shape[-1]
        readers = list_channel_readers(dataset, rows, max(channels, 2))
    reader = readers[0] if len(readers) == 1 else _best_reader(readers, paired, hints, folder)
    matched = zip(reader.to_system.tolist(), dataset.classes.names, strict=False)
    said = ", ".join(f"{n} is {name}" for n, name in matched if n != VOID)
    tell_choice(f"Channels: {said}", logging.INFO)
    return Paired(paired, missing, reader)


def score_files(folder: Path | None) -> list[Path]:
    """List every file that could be some image's scores."""
    return file_tree(folder) if folder and folder.is_dir() else []


def _best_reader(
    readers: list[TruthReader], samples: tuple[Sample, ...], hints: ScoreHints, folder: Path
) -> TruthReader:
    """Choose the numbering of channels that agrees best with the masks.

    Under a wrong numbering, a net's scores disagree with the masks nearly everywhere.
    """
    right = np.zeros(len(readers))
    for sample in samples[:: max(len(samples) // _SAMPLES_TO_TRY, 1)]:
        with suppress(AhnsegError):  # which is reported when it is scored
            image = sample.decoded()
            scores = scores_for(sample.scores, image.grid, hints)
            grid = score_grid(scores, image.shape, hints, sample.scores)
            shape = (*image.shape[:-2], *_SHAPE_TO_TRY)
            labels = grid.log_probabilities(shape).argmax(axis=-1)
            truth = resize_labels(sample.truth(image, readers[0].classes), shape)
            right += [np.count_nonzero(reader.to_system[truth] == labels) for reader in readers]
    second, best = np.sort(right)[-2:]
    if best and best < _CLEARLY_MORE * second:
        raise AhnsegError(
            f"{folder}: the channels could count the masks' values from 0 or from 1; name the "
            f"values in a classes.csv, and the channels in {param('classes')}"
        )
    return readers[int(right.argmax())]


def require_channels(sample: Sample, channels: int, reader: TruthReader) -> None:
    if channels != len(reader.names):
        raise AhnsegError(
            f"{sample.scores}: has {channels} classes, where the first file has "
            f"{len(reader.names)}; give one system's scores, or pass {param('layout')}"
        )
