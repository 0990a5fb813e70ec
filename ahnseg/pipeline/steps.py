"""The whole way from an image to its labels. No step reads or writes a file."""

from functools import partial
from math import prod

import numpy as np

from ahnseg.config import Config
from ahnseg.hierarchy.layers import find_layers
from ahnseg.hierarchy.potentials import Evidence, mean_scores
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.feature_maps import enlarged
from ahnseg.imaging.image import Image
from ahnseg.imaging.partition import Layer
from ahnseg.imaging.scaling import resize_nearest, scaled_shape
from ahnseg.inference.higher_order import with_best_auxiliary_labels
from ahnseg.inference.run import Step
from ahnseg.inference.solve import Solution
from ahnseg.network.energy import energy
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.scorers import Scorer, Scores
from ahnseg.pipeline.small_things import Guard
from ahnseg.pipeline.solved import Prepared, Whole, Windowed
from ahnseg.pipeline.solving import solve_as_configured, solve_picture, solve_roughly
from ahnseg.pipeline.windowed import Spread, label_windows
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.classifiers import softmax

# Far more than all of a pixel's edges and links can weigh.
_HELD = 2000


def label_image(
    image: Image, scorer: Scorer, scaling: Scaling, spread: Spread, watch: Stopwatch
) -> Whole | Windowed:
    """As one network, or as one for each window."""
    solved: Whole | Windowed
    if len(scaling.windows) == 1:
        solved = label_whole(scaling.factor, image, scorer, watch)
    else:
        label_window = partial(label_whole, scaling.factor)
        solved = label_windows(image, scorer, scaling.windows, label_window, spread, watch)
    if scorer.strokes:  # scaling may have moved their edges
        np.copyto(solved.numbers, scorer.strokes.numbers, where=scorer.strokes.numbers != VOID)
    if image.valid is not None:
        solved.numbers[~image.valid] = VOID
    return solved


def label_whole(factor: float, image: Image, scorer: Scorer, watch: Stopwatch) -> Whole:
    working, scores = score_pixels(image, scorer, factor, watch)
    prepared = add_regions(image, working, scores, scorer.config, watch)
    return solve_prepared(
        prepared, watch, in_tiles=not (scorer.model and scorer.model.solved_whole)
    )


def score_pixels(
    image: Image, scorer: Scorer, factor: float, watch: Stopwatch
) -> tuple[Image, Scores]:
    """Image → features → scores. Also returns the image at the working scale."""
    shape = scaled_shape(image.shape, factor)
    scorer.require_room(prod(shape))
    with watch("reading"):
        working = image.resized(shape)
    with one_thread():
        return working, scorer.scores(working, watch)


def add_regions(
    image: Image,
    working: Image,
    scores: Scores,
    config: Config,
    watch: Stopwatch,
    segments: Layer | None = None,
) -> Prepared:
    """Scores → regions. It changes the scores' values. Earlier `segments` are used if given."""
    values = scores.values
    with one_thread():
        with watch("superpixels"):
            probabilities = np.exp(values)
            layers = find_layers(working, probabilities, config, segments)
        with watch("regions"):
            layer_scores = (scores.of_regions or partial(mean_scores, probabilities))(layers)
    del probabilities
    if scores.held is not None:
        painted = scores.held != VOID
        values[painted] = -_HELD * (np.arange(values.shape[-1]) != scores.held[painted][:, None])
    evidence, guard = Evidence(working, values, layers, layer_scores, scores.emphasis), None
    if scores.guarded:
        with watch("unaries"):
            guard = Guard(evidence, scores.guarded, scores.overruled)
            guard.hold_thin_parts()
    return Prepared(image, evidence, config, scores.weights, guard)


def solve_prepared(prepared: Prepared, watch: Stopwatch, in_tiles: bool = True) -> Whole:
    """Regions → network → labels, at the image's own size."""
    with watch("network"):
        network = prepared.network()
    config, solution = prepared.config, None
    if prepared.guard:
        # The trial is the same for every method, so that they all get the same network.
        with watch("inference"):
            trial, is_final = solve_roughly(network, config)
            changed = prepared.guard.hold_lost_parts(prepared.pixel_labels(trial.labels))
        if changed:
            del network  # before the next is built
            with watch("network"):
                network = prepared.network()
        elif is_final:
            solution = trial
    if solution is None:
        with watch("inference"):
            solution = (solve_picture if in_tiles else solve_as_configured)(network, config)
    with watch("upsampling"):
        return Whole(prepared, network, solution, prepared.label_map(solution.labels))


def prepare_one_network(image: Image, scorer: Scorer) -> Prepared:
    """For those who ask for the whole image's network, even if the image would have windows."""
    scaling, watch = scorer.scaling(image.shape), Stopwatch()
    if len(scaling.windows) > 1:
        scorer = scorer.for_one_network()
    working, scores = score_pixels(image, scorer, scaling.factor, watch)
    return add_regions(image, working, scores, scorer.config, watch)


def as_one_network(image: Image, scorer: Scorer, windowed: Windowed) -> Whole:
    """The windows' labels, as a labelling of the whole image's network."""
    prepared, report = prepare_one_network(image, scorer), windowed.energy_report()
    network = prepared.network()
    numbers = resize_nearest(windowed.numbers, prepared.evidence.image.shape).ravel()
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


def class_probabilities(image: Image, scorer: Scorer) -> np.ndarray:
    """The scorer's own, before any smoothing, at the image's size and with the classes last."""
    scaling = scorer.scaling(image.shape)
    total = np.zeros((*image.shape, len(scorer.classes)), np.float32)
    for window in scaling.windows:
        own = scorer.with_inputs(scorer.inputs_in(window))
        scores = score_pixels(image.crop(window), own, scaling.factor, Stopwatch())[1]
        probabilities = softmax(enlarged(scores.values, window.shape))
        total[window.slices] += window.feather()[..., None] * probabilities
    return total
