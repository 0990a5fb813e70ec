"""The whole way from an image to its labels. No step reads or writes a file."""

from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from ahnseg.config import Config
from ahnseg.errors import AhnsegError, error_context
from ahnseg.hierarchy.layers import find_layers, with_given_regions
from ahnseg.hierarchy.potentials import Evidence, mean_scores
from ahnseg.image.classes import VOID
from ahnseg.image.image import Image
from ahnseg.image.label_maps import mark_void
from ahnseg.image.partition import Layer
from ahnseg.image.regions import give_one_class
from ahnseg.image.resample import resize_labels
from ahnseg.inference.higher_order import with_best_auxiliary_labels
from ahnseg.inference.run import Step
from ahnseg.inference.solve import Solution
from ahnseg.network.energy import energy
from ahnseg.pipeline.scale import Scaling, network_blocks
from ahnseg.pipeline.scorers import KnownScorer, Scorer, Scores
from ahnseg.pipeline.solved import Prepared, Whole, Windowed
from ahnseg.pipeline.solving import is_tiled, solve_network
from ahnseg.pipeline.thin_structures import Guard
from ahnseg.pipeline.windows import Executor, label_windows
from ahnseg.runtime.blocks import copied, row_blocks
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch

# Far more than all of a pixel's edges and links can weigh.
_HELD = 2000


def label_image(
    image: Image, scorer: Scorer, scaling: Scaling, executor: Executor, watch: Stopwatch
) -> Whole | Windowed:
    """Label an image: with one network, or with one for each window."""
    solved: Whole | Windowed
    label_window = partial(_label_window, scaling.factor, scaling.network_voxels)
    if [window.shape for window in scaling.windows] == [image.shape]:
        solved = label_window(image, scorer, watch)
    else:
        solved = label_windows(image, scorer, scaling.windows, label_window, executor, watch)
    if image.regions and scorer.config.strict_regions:  # a region may span windows
        strokes = scorer.strokes.numbers if scorer.strokes else None
        give_one_class(solved.numbers, image.regions, len(scorer.classes), strokes)
    if scorer.strokes:  # scaling may have moved their edges
        for rows in row_blocks(solved.numbers):
            painted = copied(scorer.strokes.numbers, (rows,))
            np.copyto(solved.numbers[rows], painted, where=painted != VOID)
    mark_void(solved.numbers, image.valid)
    return solved


def _label_window(
    factor: float, network_voxels: int | None, image: Image, scorer: Scorer, watch: Stopwatch
) -> Whole | Windowed:
    """Score one window, and solve its network.

    A volume's scores need far less memory than its network, so one block of them serves many.
    """
    working, scores = score_pixels(image, scorer, factor, watch)
    if network_voxels and len(blocks := network_blocks(working.grid, network_voxels)) > 1:
        known, label_block = KnownScorer(scorer, scores), partial(_label_window, 1.0, None)
        solved = label_windows(
            working, known, blocks, label_block, Executor(keeps_confidence=True), watch
        )
        return solved.restored(working, image)
    scorer.require_room(prod(working.shape))
    prepared = add_regions(image, working, scores, scorer.config, watch)
    return solve_prepared(
        prepared, watch, in_tiles=not (scorer.model and scorer.model.solved_whole)
    )


def score_pixels(
    image: Image, scorer: Scorer, factor: float, watch: Stopwatch
) -> tuple[Image, Scores]:
    """Resize the image to the working scale and score its pixels. Return both."""
    shape = image.grid.scaled(factor)
    scorer.require_room(prod(shape[-2:]))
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
    """Find the layers of regions, and their scores.

    It changes the values of `scores`. Earlier `segments` are used if they are given.
    """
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
    evidence = Evidence(working, values, layers, layer_scores, scores.emphasis)
    evidence, guard = with_given_regions(evidence, config), None
    if scores.guarded:
        with watch("unaries"):
            guard = Guard(evidence, scores.guarded, scores.overruled)
            guard.hold_thin_parts()
    return Prepared(image, evidence, config, scores.weights, guard)


def solve_prepared(prepared: Prepared, watch: Stopwatch, in_tiles: bool = True) -> Whole:
    """Build the network, solve it, and upsample its labels to the image's own size."""
    with watch("network"):
        network = prepared.network()
    config, solution = prepared.config, None
    if prepared.guard:
        # The trial is the same for every method, so that they all get the same network.
        with watch("inference"):
            plain = replace(config, method="range-expansion", tiles=True, certify=False)
            trial = solve_network(network, plain)
            changed = prepared.guard.hold_lost_parts(prepared.pixel_labels(trial.labels))
        if changed:
            del network  # before the next is built
            with watch("network"):
                network = prepared.network()
        elif is_tiled(config) and not config.certify:
            solution = trial
    if solution is None:
        with watch("inference"):
            solution = solve_network(network, config if in_tiles else replace(config, tiles=False))
    with watch("upsampling"):
        return Whole(prepared, network, solution, prepared.label_map(solution.labels))


def prepare_one_network(image: Image, scorer: Scorer) -> Prepared:
    """Prepare the whole image's network, even if the image would otherwise have windows."""
    with error_context(image.name):
        scaling, watch = scorer.scaling(image.grid), Stopwatch()
    if image.grid.times > 1 or scaling.windows[0].in_slice is not None:
        raise AhnsegError(
            f"{image.name}: its {'time points' if image.grid.times > 1 else 'slices'} are labelled "
            "one by one, so it has no single network; save one as a file of its own"
        )
    scorer.require_room(prod(image.grid.scaled(scaling.factor)))
    if len(scaling.windows) > 1:
        scorer = scorer.for_one_network()
    working, scores = score_pixels(image, scorer, scaling.factor, watch)
    return add_regions(image, working, scores, scorer.config, watch)


def as_one_network(image: Image, scorer: Scorer, windowed: Windowed) -> Whole:
    """Restate the windows' labels as a labelling of the whole image's network."""
    prepared, report = prepare_one_network(image, scorer), windowed.energy_report()
    network = prepared.network()
    numbers = resize_labels(windowed.numbers, prepared.evidence.image.shape).ravel()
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
