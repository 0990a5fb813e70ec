"""Segment one image in two steps: open it with its scorer, and then label it."""

from dataclasses import dataclass
from pathlib import Path

from ahnseg.config import Config
from ahnseg.errors import error_context
from ahnseg.image.image import Image
from ahnseg.image.stored import Photo
from ahnseg.io.source import Source, as_source
from ahnseg.pipeline.inputs import ImageInputs, open_with
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.scorers import Scorer
from ahnseg.pipeline.steps import label_image
from ahnseg.pipeline.windows import HERE, Executor
from ahnseg.runtime.lazy import cached_property
from ahnseg.runtime.messages import choices_recorded, log
from ahnseg.runtime.threads import using_cores
from ahnseg.runtime.timing import Stopwatch
from ahnseg.workers.pool import choose_workers


@dataclass(frozen=True)
class OpenedImage:
    """An image that is ready to be labelled.

    Attributes:
        watch: The seconds that each stage has taken so far.
        files: The files that were read, which no output may replace.
        choices: What ahnseg decided in reading them, for the report.
    """

    image: Image
    scorer: Scorer
    watch: Stopwatch
    files: tuple[Path, ...]
    choices: tuple[str, ...]

    @cached_property
    def scaling(self) -> Scaling:
        """The scale and the windows that the image will be labelled in."""
        with error_context(self.image.name):
            return self.scorer.scaling(self.image.grid)


def open_inputs(photo: Photo | Image, given: ImageInputs, config: Config) -> OpenedImage:
    """Read an image and all that comes with it, and choose its scorer."""
    watch = Stopwatch()
    with choices_recorded() as choices:
        image, scorer = open_with(photo, given, config, watch)
    read = photo, *(pair[0] for pair in (given.imported, given.strokes) if pair), *given.regions
    sources = [as_source(each) for each in read if isinstance(each, str | Path | Source)]
    files = tuple(source.path.absolute() for source in sources)
    return OpenedImage(image, scorer, watch, files, tuple(choices))


def label_opened(opened: OpenedImage, executor: Executor = HERE) -> Segmentation:
    """Label an opened image. The `executor` says where any windows are worked on."""
    image, scorer, scaling = opened.image, opened.scorer, opened.scaling
    with choices_recorded() as later, error_context(image.name):
        solved = label_image(image, scorer, scaling, executor, opened.watch)
    labels = image.grid.as_stored(scorer.encoding.encode(solved.numbers))
    choices = tuple(dict.fromkeys([*opened.choices, *later]))
    seconds = opened.watch.seconds
    return Segmentation(labels, seconds, image, scorer, scaling, solved, opened.files, choices)


def label_and_log(
    opened: OpenedImage, jobs: int = 1, scheduler: str | None = None, progress: bool = False
) -> Segmentation:
    """Label an opened image with a Python caller's options, and log the result's notes."""
    executor = Executor(choose_workers(jobs, scheduler), progress)
    with using_cores(jobs):
        result = label_opened(opened, executor)
    for note in result.notes.values():
        log.warning("%s: %s", result.image.name, note)
    return result
