"""Segment one image, from opening its file to its Segmentation."""

from collections.abc import Callable
from pathlib import Path

from ahnseg.config import Config
from ahnseg.errors import error_context
from ahnseg.image.image import Image
from ahnseg.image.stored import Photo
from ahnseg.io.source import Source, as_source
from ahnseg.pipeline.inputs import ImageInputs, open_with
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.steps import label_image
from ahnseg.pipeline.windows import HERE, Executor
from ahnseg.runtime.messages import choices_recorded, log
from ahnseg.runtime.threads import using_cores
from ahnseg.runtime.timing import Stopwatch
from ahnseg.workers.pool import choose_workers


def segment_photo(
    photo: Photo | Image,
    given: ImageInputs,
    config: Config,
    executor: Executor = HERE,
    once_open: Callable[[Image, Scaling], None] = lambda *_: None,
) -> Segmentation:
    """Open an image and label it. `once_open` may refuse it, before the work starts."""
    watch = Stopwatch()
    with choices_recorded() as choices:
        image, scorer = open_with(photo, given, config, watch)
        with error_context(image.name):
            scaling = scorer.scaling(image.grid)
            once_open(image, scaling)
            solved = label_image(image, scorer, scaling, executor, watch)
    labels = image.grid.as_stored(scorer.encoding.encode(solved.numbers))
    read = photo, *(pair[0] for pair in (given.imported, given.strokes) if pair), *given.regions
    files = [as_source(each) for each in read if isinstance(each, str | Path | Source)]
    inputs = tuple(file.path.absolute() for file in files)
    return Segmentation(labels, watch.seconds, image, scorer, scaling, solved, inputs, (*choices,))


def segment_for_python(
    photo: Photo | Image,
    given: ImageInputs,
    config: Config,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Segmentation:
    """As `segment_photo`, with the options that Python callers have. Its notes are logged."""
    executor = Executor(choose_workers(jobs, scheduler), progress)
    with using_cores(jobs):
        result = segment_photo(photo, given, config, executor)
    for note in result.notes.values():
        log.warning("%s: %s", result.image.name, note)
    return result
