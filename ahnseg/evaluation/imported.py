"""A data set's photos, paired with another system's scores."""

from dataclasses import dataclass, replace
from pathlib import Path

from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.errors import AhnsegError, about
from ahnseg.evaluation.truth import TruthReader, channel_reader
from ahnseg.files.pairing import SCORES, find_partners
from ahnseg.files.reading import Source
from ahnseg.masks.channels import Rows
from ahnseg.unaries.imported.scores import ScoreHints, read_scores


@dataclass(frozen=True)
class Paired:
    """The samples that have scores, and a message for each that has none."""

    samples: tuple[Sample, ...]
    missing: tuple[str, ...]
    reader: TruthReader


def pair_with_scores(
    dataset: Dataset, splits: tuple[str, ...], folder: Path, hints: ScoreHints, rows: Rows | None
) -> Paired:
    """A data set that names no splits is taken whole."""
    if not folder.is_dir():
        raise AhnsegError(f"{folder}: no such folder; give --unaries a folder of .npy files")
    listed = [sample for split in splits for sample in dataset.split(split)]
    samples = list(dict.fromkeys(listed if dataset.splits else dataset.samples))
    if not samples:
        raise AhnsegError(
            f"{dataset.root}: no images in the {splits[0]} split; choose another --split"
        )
    found = find_partners([(s.image.path, Path(s.name).parent) for s in samples], folder, SCORES)
    pairs = zip(samples, found, strict=True)
    paired = tuple(replace(s, scores=Source(path)) for s, path in pairs if isinstance(path, Path))
    if not paired:
        other = ", or choose another --split" if dataset.splits else ""
        raise AhnsegError(f"{found[0]}, and the same for the other photos{other}")
    missing = tuple(message for message in found if isinstance(message, str))
    with about(paired[0].scores):
        channels = read_scores(paired[0].scores, paired[0].photo().shape, hints).shape[2]
        return Paired(paired, missing, channel_reader(dataset, rows, max(channels, 2)))


def require_channels(sample: Sample, channels: int, reader: TruthReader) -> None:
    if channels != len(reader.names):
        raise AhnsegError(
            f"{sample.scores}: has {channels} classes, where the first file has "
            f"{len(reader.names)}; give one system's scores, or pass --unary-layout"
        )
