"""Label each image of a data set, and compare the result with its truth."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.analysis.areas import MappedAreas
from ahnseg.analysis.counts import count_matches
from ahnseg.analysis.error_pictures import errors_png
from ahnseg.analysis.ground_truth import (
    TruthReader,
    require_channels,
)
from ahnseg.analysis.metrics import confusion_matrix, count_by_region, near_outlines
from ahnseg.analysis.objects import KnownObjects, number_objects
from ahnseg.config import Config
from ahnseg.datasets.dataset import Sample
from ahnseg.image.regions import mark_outside
from ahnseg.io.lazy import copy_window, large_zeros
from ahnseg.pipeline.inputs import open_inputs
from ahnseg.pipeline.options import Inputs, SegmentOptions
from ahnseg.pipeline.parallel import find_large_images, map_images
from ahnseg.pipeline.region_files import read_within
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.segment import label_image
from ahnseg.pipeline.windows import HERE, Executor
from ahnseg.runtime.messages import progress_bar, record_choices
from ahnseg.runtime.timing import cpu_clock
from ahnseg.workers.tasks import Failure, Workers


@dataclass(frozen=True)
class System:
    """What is scored: a model, or else the refining of each sample's own scores.

    If it `draws_errors`, each image's score has a picture of them.
    """

    options: SegmentOptions
    reader: TruthReader
    draws_errors: bool = False
    layers: tuple[str, ...] = ()

    def with_config(self, config: Config) -> "System":
        return replace(self, options=replace(self.options, config=config))


@dataclass(frozen=True)
class ImageScore:
    """One image's result.

    `confusions` is indexed by after or before inference, and by everywhere or near outlines. It has
    `areas` if its labels are reference points, and `count_matches`' counts of `objects` if they
    have those. Each named part of its sample has `count_by_region`'s counts in `regions`.
    """

    confusions: np.ndarray
    image_digest: str
    cpu_seconds: float
    stage_seconds: dict[str, float]
    windows: int
    scale_note: str | None
    areas: MappedAreas | None
    choices: list[str]
    objects: np.ndarray | None
    regions: dict[str, np.ndarray]
    picture: bytes | None


def score_samples(
    system: System,
    samples: tuple[Sample, ...],
    workers: Workers,
    progress: bool,
    failures: list[Failure],
) -> dict[Sample, ImageScore]:
    """Segment and score each sample. One that fails is logged, and added to `failures`."""
    large = find_large_images(samples, system.options)
    scored = {}
    results = map_images(_score, system, samples, large, workers, Executor(workers, progress))
    with progress_bar("evaluating", len(samples), progress) as bar, closing(results):
        for sample, result in results:
            bar.update()
            if isinstance(result, Failure):
                result.log()
                failures.append(result)
            else:
                scored[sample] = result
    return scored


def _score(system: System, sample: Sample, executor: Executor = HERE) -> ImageScore:
    started = cpu_clock()
    with record_choices() as choices:
        image, truth = system.reader.load(sample)
    result = label_image(open_inputs(Inputs(image, sample.scores), system.options), executor)
    if sample.scores:
        require_channels(sample, len(result.classes), system.reader)
    within = read_within(sample.within, image.grid, system.layers) if sample.within else None
    if within:
        mark_outside(truth, within)
        mark_outside(result.numbers, within)
    picture = None
    if system.draws_errors:
        shown = replace(result.classes, names=system.reader.names)
        picture = errors_png(image, truth, result.numbers, shown)
    maps, classes = (truth, result.numbers, result.unary_numbers), len(system.reader.names)
    slices = [(number,) for number in range(len(truth))] if image.grid.is_stack else [()]
    confusions = sum(_confusions(classes, *(copy_window(m, each) for m in maps)) for each in slices)
    return ImageScore(
        confusions=np.asarray(confusions),
        image_digest=image.digest(),
        cpu_seconds=cpu_clock() - started + result.remote_cpu_seconds,
        stage_seconds=result.seconds,
        windows=len(result.scaling.windows),
        scale_note=result.scaling.note,
        areas=MappedAreas.of(result, truth) if sample.has_points else None,
        choices=[*choices, *result.choices],
        objects=_match_objects(sample.objects(image, truth), truth, result),
        regions=count_by_region(within, truth, result.numbers, classes) if within else {},
        picture=picture,
    )


def _match_objects(
    true_objects: np.ndarray | None, truth: np.ndarray, result: Segmentation
) -> np.ndarray | None:
    """Count the matches at each time point, of the objects that `measure` would find."""
    if true_objects is None:
        return None
    grid, counts = result.image.grid, []
    for part in grid.time_points():
        found, known = large_zeros(truth[part].shape, np.uint32), KnownObjects.of(result)
        number_objects(result.numbers[part], found, known and known.at(part))
        labels, classes = result.numbers[part], len(result.classes)
        counts.append(count_matches(true_objects[part], truth[part], found, labels, classes))
    return np.array(counts)


def _confusions(classes: int, truth: np.ndarray, *results: np.ndarray) -> np.ndarray:
    """Count the confusion matrices of a flat image or a slice, as in `ImageScore`."""
    truths = truth, near_outlines(truth)
    return np.array([[confusion_matrix(own, each, classes) for own in truths] for each in results])
