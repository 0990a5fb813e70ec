"""From an opened photo to its result: as one network, or window by window."""

import numpy as np

from ahnseg.config import Config
from ahnseg.errors import about
from ahnseg.files.photos import Photo
from ahnseg.imaging.classes import VOID
from ahnseg.masks.reading import Labels
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.opening import ImportOptions, open_imported, open_with_model
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.strokes import StrokeOptions, open_with_strokes, with_corrections
from ahnseg.pipeline.task import Task
from ahnseg.pipeline.whole import Whole, solve_whole
from ahnseg.pipeline.windowed import HERE, Spread, Windowed, solve_windows
from ahnseg.runtime.timing import Stopwatch


def segment_with_model(
    photo: Photo, model: Model, config: Config, spread: Spread = HERE
) -> Segmentation:
    watch = Stopwatch()
    return run(open_with_model(photo, model, config, watch), spread, watch)


def refine_imported(
    photo: Photo, given: Labels, how: ImportOptions, config: Config, spread: Spread = HERE
) -> Segmentation:
    watch = Stopwatch()
    return run(open_imported(photo, given, how, config, watch), spread, watch)


def segment_with_strokes(
    photo: Photo,
    strokes: Labels,
    how: StrokeOptions,
    config: Config,
    *,
    model: Model | None = None,
    imported: tuple[Labels, ImportOptions] | None = None,
    spread: Spread = HERE,
) -> Segmentation:
    """The strokes correct the `model` or what was `imported`. With neither, they stand alone."""
    watch = Stopwatch()
    if model:
        task = open_with_model(photo, model, config, watch)
    elif imported:
        task = open_imported(photo, *imported, config, watch)
    else:
        return run(open_with_strokes(photo, strokes, how, config, watch), spread, watch)
    return run(with_corrections(task, strokes, how, watch), spread, watch)


def run(task: Task, spread: Spread, watch: Stopwatch) -> Segmentation:
    solved: Whole | Windowed
    with about(task.name):
        if len(task.scaling.windows) == 1:
            solved = solve_whole(task.setup, task.subject, watch)
        else:
            solved = solve_windows(task, spread, watch)
    if (strokes := task.subject.strokes) is not None:  # scaling may have moved their edges
        np.copyto(solved.numbers, strokes, where=strokes != VOID)
    if task.no_data is not None:
        solved.numbers[task.no_data] = VOID
    return Segmentation(task.encoding.encode(solved.numbers), watch.seconds, task, solved)
