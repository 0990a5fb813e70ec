"""The one network of a whole photo, for those who ask for it although the photo has windows."""

import numpy as np

from ahnseg.config import Config
from ahnseg.files.photos import Photo
from ahnseg.imaging.picture import Picture
from ahnseg.imaging.scaling import resize_nearest
from ahnseg.imaging.windows import cut_windows
from ahnseg.inference.higher_order import with_best_auxiliary_labels
from ahnseg.inference.run import Step
from ahnseg.inference.solve import Solution
from ahnseg.network.energy import energy
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.opening import open_with_model
from ahnseg.pipeline.preparing import (
    PreparedPhoto,
    corrected_evidence,
    learned_scores,
    prepare,
    working_picture,
)
from ahnseg.pipeline.task import Task
from ahnseg.pipeline.whole import Whole
from ahnseg.pipeline.windowed import Windowed
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.softmax import log_softmax


def prepare_with_model(
    photo: Photo, model: Model, config: Config, watch: Stopwatch
) -> PreparedPhoto:
    return prepare_whole(open_with_model(photo, model, config, watch), watch)


def prepare_whole(task: Task, watch: Stopwatch) -> PreparedPhoto:
    """A model still sees only windows, as it did in training. Their scores are blended."""
    setup, model = task.setup, task.setup.model
    if model is None or len(task.scaling.windows) == 1:
        return prepare(setup, task.subject, watch)
    picture = working_picture(setup, task.subject)
    scores = np.zeros((*picture.shape, len(setup.classes)), np.float32)
    with one_thread():
        for window in cut_windows(picture.shape, model.scale.window):
            pixels = np.ascontiguousarray(picture.rgb[window.slices])
            part = Picture(pixels, max(window.shape) / model.long_side)
            own = learned_scores(part, model, setup.config, watch)[0]
            scores[window.slices] += window.feather()[..., None] * own
        evidence = corrected_evidence(picture, log_softmax(scores), setup, task.subject, watch)
    return PreparedPhoto(task.subject.photo, evidence, setup.config, setup.weights)


def joined(task: Task, windowed: Windowed) -> Whole:
    """The windows' labels, as a labelling of the whole photo's network."""
    prepared, report = prepare_whole(task, Stopwatch()), windowed.energy_report()
    network = prepared.network()
    numbers = resize_nearest(windowed.numbers, prepared.working_photo.shape).ravel()
    # Pixels with no data have no class, but their nodes need one.
    labels = with_best_auxiliary_labels(network, np.minimum(numbers, network.label_count - 1))
    total, seconds = energy(network, labels), report["seconds"]
    solution = Solution(
        labels=labels,
        energy=total,
        method=report["method"],
        stopped=report["stopped"],
        iterations=report["iterations"],
        seconds=seconds,
        lower_bound=None,
        history=(Step("windows", seconds, total),),
        tiles=report["tiles"],
    )
    return Whole(prepared, network, solution, windowed.numbers)
