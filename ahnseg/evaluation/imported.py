"""A data set's photos, paired with another system's scores."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.datasets.opening import require_outlines
from ahnseg.errors import AhnsegError, about, param
from ahnseg.evaluation.truth import TruthReader, channel_readers
from ahnseg.files.listing import SCORES, file_tree, find_partners
from ahnseg.files.reading import Source
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.scaling import resize_labels
from ahnseg.masks.channels import Rows
from ahnseg.runtime.messages import tell_choice
from ahnseg.unaries.imported.scores import ScoreHints, score_grid, scores_for

_SAMPLES_TO_TRY, _SHAPE_TO_TRY, _CLEARLY_MORE = 8, (64, 64), 1.5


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
        raise AhnsegError(f"{found[0]}, and the same for the other photos{other}")
    require_outlines(dataset, paired)
    missing = tuple(message for message in found if isinstance(message, str))
    with about(paired[0].scores):
        channels = scores_for(paired[0].scores, paired[0].decoded().grid, hints).shape[-1]
        readers = channel_readers(dataset, rows, max(channels, 2))
    reader = readers[0] if len(readers) == 1 else _best_reader(readers, paired, hints, folder)
    matched = zip(reader.to_system.tolist(), dataset.classes.names, strict=False)
    said = ", ".join(f"{n} is {name}" for n, name in matched if n != VOID)
    tell_choice(f"Channels: {said}", logging.INFO)
    return Paired(paired, missing, reader)


def score_files(folder: Path | None) -> list[Path]:
    """Every file that could be some photo's scores."""
    return file_tree(folder) if folder and folder.is_dir() else []


def _best_reader(
    readers: list[TruthReader], samples: tuple[Sample, ...], hints: ScoreHints, folder: Path
) -> TruthReader:
    """Under a wrong numbering, a net's scores disagree with the masks nearly everywhere."""
    right = np.zeros(len(readers))
    for sample in samples[:: max(len(samples) // _SAMPLES_TO_TRY, 1)]:
        with suppress(AhnsegError):  # which is reported when it is scored
            photo = sample.decoded()
            scores = scores_for(sample.scores, photo.grid, hints)
            grid = score_grid(scores, photo.shape, hints, sample.scores)
            shape = (*photo.shape[:-2], *_SHAPE_TO_TRY)
            labels = grid.log_probabilities(shape).argmax(axis=-1)
            truth = resize_labels(sample.truth(photo, readers[0].classes), shape)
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
