"""Scoring a model on a labelled data set."""

import logging
import time
from contextlib import closing
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ahnseg.config import Config
from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.datasets.opening import has_seen, samples_to_score
from ahnseg.errors import AhnsegError
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.files.identity import digest
from ahnseg.imaging.classes import VOID, ClassTable
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import load_model
from ahnseg.pipeline.segmenting import segment
from ahnseg.pipeline.settings import settle
from ahnseg.runtime.progress import progress_bar
from ahnseg.workers.choosing import choose_workers
from ahnseg.workers.tasks import Failure

FORMAT_VERSION = 1
log = logging.getLogger("ahnseg")


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns.

    Attributes:
        confusion: Pixel counts after inference, with true classes as rows.
        unary_confusion: The same for the unaries alone.
        failures: A message for each image that could not be scored.
    """

    images: int
    confusion: np.ndarray = field(repr=False)
    unary_confusion: np.ndarray = field(repr=False)
    failures: tuple[str, ...]
    _names: tuple[str, ...] = field(repr=False)
    _context: dict[str, Any] = field(repr=False)

    def report(self) -> dict[str, Any]:
        """Every figure, as `ahnseg evaluate --json` prints it."""
        return {
            "format_version": FORMAT_VERSION,
            "images": self.images,
            **Accuracy(self.confusion).figures(self._names),
            "unaries": Accuracy(self.unary_confusion).figures(self._names),
            "failures": list(self.failures),
            **self._context,
        }


@dataclass(frozen=True)
class TruthReader:
    """Reads a data set's masks as a model's class numbers."""

    classes: ClassTable
    to_model: np.ndarray

    def load(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        photo, truth = sample.load(self.classes)
        return photo, self.to_model[truth]


@dataclass(frozen=True)
class _Scored:
    confusions: np.ndarray
    photo_digest: str
    cpu_seconds: float
    stage_seconds: dict[str, float]


def evaluate(
    dataset: Dataset,
    model: Model | None = None,
    config: Config | None = None,
    *,
    split: str = "test",
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Evaluation:
    """Score "train", "val", "test" or "all". Logs a warning if the model has seen any image."""
    model, config = model or load_model(), config or Config()
    config = settle(config, model)[0]
    shared = model, config, truth_reader(dataset, model)
    samples = samples_to_score(dataset, split, model)
    confusions = np.zeros((2, len(model.classes), len(model.classes)), np.int64)
    seen, failures, cpu_seconds, stages = [], [], [], []
    results = choose_workers(jobs, scheduler).map(_score, shared, samples)
    with progress_bar("evaluating", len(samples), progress) as bar, closing(results):
        for sample, result in results:
            bar.update()
            if isinstance(result, Failure):
                log.error("%s", result.message)
                failures.append(result.message)
                continue
            confusions += result.confusions
            cpu_seconds.append(result.cpu_seconds)
            stages.append(result.stage_seconds)
            if has_seen(model, dataset, sample, result.photo_digest):
                seen.append(sample.name)
    if not confusions.any():
        raise AhnsegError(f"{dataset.root}: no labelled pixel could be scored; check the masks")
    if seen:
        log.warning(
            "the model has seen %d of these %d images in training (such as %s), so the figures "
            "flatter it; score held-out images instead",
            len(seen),
            len(stages),
            min(seen),
        )
    context = {
        "dataset": dataset.kind,
        "split": split,
        "seen_in_training": sorted(seen),
        "cpu_seconds_per_image": float(np.mean(cpu_seconds)),
        "stage_seconds": {key: float(np.mean([s[key] for s in stages])) for key in stages[0]},
        "model": {"name": model.name, "fingerprint": model.fingerprint},
        "settings": asdict(config),
    }
    after, before = confusions
    return Evaluation(len(stages), after, before, tuple(failures), model.class_names, context)


def truth_reader(dataset: Dataset, model: Model) -> TruthReader:
    """Match classes by name, so that their order in classes.csv does not matter."""
    numbers = {name.casefold(): number for number, name in enumerate(model.class_names)}
    numbers |= {name: number for number, name in enumerate(model.class_names)}
    to_model = np.full(VOID + 1, VOID, np.uint8)
    for position, name in enumerate(dataset.classes.names):
        number = numbers.get(name, numbers.get(name.casefold()))
        if number is None:
            raise AhnsegError(
                f"{dataset.root}: the model {model.name} does not know the class {name!r}; "
                "pass the --model that was trained on these classes"
            )
        to_model[position] = number
    return TruthReader(dataset.classes, to_model)


def _score(shared: tuple[Model, Config, TruthReader], sample: Sample) -> _Scored:
    model, config, reader = shared
    started = time.thread_time()
    photo, truth = reader.load(sample)
    result = segment(photo, model, config)
    unaries = result.trace.evidence.pixel_scores.argmax(axis=-1)
    both = result.labels, result.trace.label_map(unaries)
    confusions = np.stack([confusion_matrix(truth, labels, len(model.classes)) for labels in both])
    return _Scored(
        confusions, digest(photo.tobytes()), time.thread_time() - started, result.seconds
    )
