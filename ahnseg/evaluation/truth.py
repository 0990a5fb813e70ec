"""Matching a data set's classes with a model's, or with the channels of imported scores."""

from dataclasses import dataclass

import numpy as np

from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.errors import AhnsegError
from ahnseg.files.photos import Decoded
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.imaging.label_images import looked_up
from ahnseg.masks.channels import Rows, channel_rows
from ahnseg.pipeline.model import Model


@dataclass(frozen=True)
class TruthReader:
    """Reads a data set's masks as the numbers of a system's classes, which have these `names`."""

    classes: ClassTable
    to_system: np.ndarray
    names: tuple[str, ...]

    def load(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        photo = sample.decoded()
        return photo.rgb, self.truth(sample, photo)

    def truth(self, sample: Sample, photo: Decoded) -> np.ndarray:
        return looked_up(self.to_system, sample.truth(photo, self.classes))


def truth_reader(dataset: Dataset, model: Model) -> TruthReader:
    """Match classes by name, so that their order in classes.csv does not matter."""
    problem = f"the model {model.name} does not know the class"
    fix = "pass the --model that was trained on these classes"
    return _reader(dataset, _by_name(dataset, model.class_names), model.class_names, problem, fix)


def channel_reader(dataset: Dataset, rows: Rows | None, count: int) -> TruthReader:
    """With `rows`, match by name or else by mask value. Without, by order or else by mask value."""
    own, problem = dataset.classes, f"the scores' {count} channels have none for the class"
    if rows is None:
        if own.colours_identify and not dataset.named:
            raise AhnsegError(
                f"{dataset.root}: the masks are colours, which do not say what the channels are; "
                "pass --classes, with a name and a color for each channel"
            )
        numbers = range(count) if count == len(own) else own.indices
        known = dict(zip(numbers, own.names, strict=True))
        names = tuple(known.get(number, f"class {number}") for number in range(count))
        found = [number if 0 <= number < count else None for number in numbers]
        return _reader(dataset, found, names, problem, "pass --classes, with a row for each")
    channels = channel_rows(rows, count)
    names = tuple(row.name for row in channels)
    if dataset.named:
        return _reader(dataset, _by_name(dataset, names), names, problem, "name it in --classes")
    key, values = ("colour", own.colours) if own.colours_identify else ("index", own.indices)
    by_value = {getattr(row, key): n for n, row in enumerate(channels)}
    by_value |= {getattr(row, key): VOID for row in rows if row.ignore}
    found = [by_value.get(value) for value in values]
    return _reader(dataset, found, names, problem, f"give its {key} in --classes")


def _by_name(dataset: Dataset, names: tuple[str, ...]) -> list[int | None]:
    numbers = {name.casefold(): number for number, name in enumerate(names)}
    numbers |= {name: number for number, name in enumerate(names)}
    return [numbers.get(name, numbers.get(name.casefold())) for name in dataset.classes.names]


def _reader(
    dataset: Dataset, numbers: list[int | None], names: tuple[str, ...], problem: str, fix: str
) -> TruthReader:
    if None in numbers:
        name = dataset.classes.names[numbers.index(None)]
        raise AhnsegError(f"{dataset.root}: {problem} {name!r}; {fix}")
    to_system = np.full(VOID + 1, VOID, np.uint8)
    to_system[: len(numbers)] = np.array(numbers)
    return TruthReader(dataset.classes, to_system, names)
