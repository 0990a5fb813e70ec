"""Label an opened image: with one network, or with one for each of its windows."""

from functools import partial
from math import prod

import numpy as np

from ahnseg.errors import error_context
from ahnseg.image.classes import VOID
from ahnseg.image.image import Image
from ahnseg.image.label_maps import mark_void
from ahnseg.image.regions import give_one_class
from ahnseg.image.resample import resize_bytes, resize_labels, restore_labels
from ahnseg.io.lazy import row_blocks
from ahnseg.pipeline.inputs import OpenedImage
from ahnseg.pipeline.objects import add_objects, clip_objects
from ahnseg.pipeline.result import Segmentation
from ahnseg.pipeline.scale import Scaling, network_blocks
from ahnseg.pipeline.scorers import KnownScorer, Scorer
from ahnseg.pipeline.steps import build_image_network, score_pixels, upsample_labels
from ahnseg.pipeline.windows import HERE, Executor, label_windows
from ahnseg.runtime.messages import record_choices
from ahnseg.runtime.timing import Stopwatch


def label_image(opened: OpenedImage, executor: Executor = HERE) -> Segmentation:
    """Label an image. The `executor` says where any windows are worked on."""
    image, scorer, scaling, watch = opened.image, opened.scorer, opened.scaling, opened.watch
    label_window = partial(_label_window, scaling)
    with record_choices() as choices, error_context(image.name):
        if [window.shape for window in scaling.windows] == [image.shape]:
            result = label_window(image, scorer, watch)
        else:
            result = label_windows(image, scorer, scaling, label_window, executor, watch)
        _apply_constraints(result.numbers, image, scorer)
        if scorer.model and scorer.model.finder:
            add_objects(result, executor, watch)
            _apply_constraints(result.numbers, image, scorer)
            clip_objects(result)
    result.seconds, result.inputs = watch.seconds, opened.files
    result.choices = tuple(dict.fromkeys([*opened.choices, *choices]))
    return result


def _label_window(scaling: Scaling, image: Image, scorer: Scorer, watch: Stopwatch) -> Segmentation:
    """Score one window, and solve its network.

    A volume's scores need far less memory than its network, so one block of them serves many.
    """
    working, scores = score_pixels(image, scorer, scaling.factor, watch)
    voxels = scaling.network_voxels
    if voxels and len(blocks := network_blocks(working.grid, voxels)) > 1:
        inner, known = Scaling("native", 1.0, blocks), KnownScorer(scorer, scores)
        label_block, executor = partial(_label_window, inner), Executor(keeps_confidence=True)
        result = label_windows(working, known, inner, label_block, executor, watch)
        result.scorer, result.scaling = scorer, scaling
        _restore_size(result, image)
        return result
    scorer.require_room(prod(working.shape))
    ahn = build_image_network(image, working, scores, scorer, watch)
    numbers = ahn.solve(watch, in_tiles=not (scorer.model and scorer.model.solved_whole))
    return Segmentation(image, scorer, scaling, numbers, ahn)


def _restore_size(result: Segmentation, image: Image) -> None:
    """Turn the stitched result for a resized copy of `image` into one for the image itself."""
    working, result.image = result.image, image
    if working.shape != image.shape:
        result.numbers = upsample_labels(result.numbers, working, image)
        result.unary_numbers = restore_labels(result.unary_numbers, working.guide, image.guide)
        result.confidence = resize_labels(result.confidence, image.shape, resize_bytes)


def _apply_constraints(numbers: np.ndarray, image: Image, scorer: Scorer) -> None:
    """Impose strict regions, strokes and no-data on the full-size labels, in place."""
    strokes = scorer.strokes.numbers if scorer.strokes else None
    if image.regions and scorer.config.strict_regions:  # a region may span windows
        give_one_class(numbers, image.regions, len(scorer.classes), strokes)
    if strokes is not None:  # scaling may have moved their edges
        for rows in row_blocks(numbers):
            painted = strokes[rows]
            np.copyto(numbers[rows], painted, where=painted != VOID)
    mark_void(numbers, image.valid)
