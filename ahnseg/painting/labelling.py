"""From a photo's strokes, and the other photos' lesson, to its preview and to its mask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.config import Config
from ahnseg.errors import param
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.feature_maps import enlarged
from ahnseg.imaging.image import Image
from ahnseg.imaging.label_images import label_counts, looked_up, positions_among
from ahnseg.imaging.partition import Layer
from ahnseg.imaging.scaling import resize_nearest, scaled_shape
from ahnseg.masks.brush import Stroke, draw_strokes
from ahnseg.painting.beliefs import Beliefs, after_lesson, after_strokes, from_strokes, small_copy
from ahnseg.painting.canvas import Canvas, Tools, prepare_canvas
from ahnseg.painting.lessons import Lesson
from ahnseg.pipeline.scale import bytes_to_segment, scaling_for_strokes
from ahnseg.pipeline.scorers import Scores
from ahnseg.pipeline.settings import suited_to_strokes
from ahnseg.pipeline.steps import add_regions, solve_prepared
from ahnseg.runtime.limits import require_memory
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.pretrained import description_from
from ahnseg.unaries.strokes.scores import with_second_look

# Strokes are typical examples, and not only corrections, once so many of their pixels confirm the
# first preview: in all, and of a second class.
_CONFIRMING, _CONFIRMING_SECOND_CLASS = 300, 40


@dataclass(frozen=True)
class Preview:
    """`labels` have the overlay's size. With no `beliefs`, they are the model's own."""

    labels: np.ndarray
    beliefs: Beliefs | None


def first_preview(canvas: Canvas, lesson: Lesson | None, config: Config) -> Preview | None:
    """What the model and the other photos' `lesson` say, if anything, before any stroke here."""
    blank = np.full(canvas.picture.shape, VOID, np.uint8)
    if canvas.answer is None:
        beliefs = from_strokes(canvas, blank, lesson)
        return Preview(_overlay(canvas, beliefs, blank, None, config), beliefs) if beliefs else None
    answer = resize_nearest(canvas.answer, canvas.overlay_photo.shape)
    beliefs = after_lesson(canvas, small_copy(answer, canvas), lesson) if lesson else None
    return Preview(_overlay(canvas, beliefs, blank, answer, config) if beliefs else answer, beliefs)


def preview(
    canvas: Canvas,
    strokes: Sequence[Stroke],
    lesson: Lesson | None,
    first: Preview | None,
    config: Config,
    checkpoint: Callable[[], None],
) -> Preview | None:
    """None while fewer than two classes are known.

    `checkpoint` is called between the stages, and raises if the result is no longer wanted.
    """
    painted = draw_strokes(strokes, canvas.picture.shape, canvas.shape)
    if first and (canvas.answer is not None or _only_correct(painted, first, canvas)):
        beliefs = after_strokes(canvas, small_copy(first.labels, canvas), painted)
    else:
        first, beliefs = None, from_strokes(canvas, painted, lesson)
    checkpoint()
    if beliefs:
        labels = _overlay(canvas, beliefs, painted, first.labels if first else None, config)
        beliefs = _with_earlier_changes(beliefs, first)
    elif first:
        labels, beliefs = first.labels.copy(), first.beliefs
    else:
        return None
    return Preview(_with_strokes(labels, strokes, canvas, canvas.valid), beliefs)


def full_mask(
    photo: Image, canvas: Canvas, strokes: Sequence[Stroke], shown: Preview, config: Config
) -> np.ndarray:
    """The preview at the photo's own size, with the detail that the small copy lacked."""
    if canvas.picture.shape == canvas.shape:
        return shown.labels
    if not (beliefs := shown.beliefs):
        assert canvas.answer is not None
        return _with_strokes(canvas.answer.copy(), strokes, canvas, photo.valid)
    shape = scaled_shape(canvas.shape, scaling_for_strokes(canvas.shape, config).factor)
    needed = bytes_to_segment(shape[0] * shape[1], len(beliefs.classes))
    require_memory(needed, f"a mask of {shape[1]}×{shape[0]}", f"pass a smaller {param('scale')}")
    picture = photo.resized(shape)
    description = description_from(canvas.appearance.pixels.meaning.values, picture)
    guessed = positions_among(beliefs.classes, resize_nearest(shown.labels, shape))
    rough = enlarged(beliefs.scores, shape)
    finer = replace(
        beliefs, scores=with_second_look(description, rough, guessed, beliefs.compactness)
    )
    painted = draw_strokes(strokes, shape, canvas.shape)
    labels = _merged(_solved(photo, picture, None, finer, painted, config), beliefs, canvas.answer)
    return _with_strokes(labels, strokes, canvas, photo.valid)


def rehearse(tools: Tools) -> None:
    """Preview a made-up photo, which loads every kernel that a real one needs."""
    photo = np.random.default_rng(0).integers(256, size=(48, 48, 3), dtype=np.uint8)
    canvas = prepare_canvas(photo, Tools(tools.config, network=None))
    canvas = replace(canvas, overlay_photo=canvas.picture.resized((96, 96)))
    strokes = [Stroke(label, size=4, points=((12 + 24 * label, 24),)) for label in (0, 1)]
    preview(canvas, strokes, None, None, tools.config, checkpoint=lambda: None)


def _only_correct(painted: np.ndarray, first: Preview, canvas: Canvas) -> bool:
    """Corrections lie on the hardest pixels. As a class's only examples, they would mislead."""
    confirming = np.where(painted == small_copy(first.labels, canvas), painted, np.uint8(VOID))
    counts = np.sort(label_counts(confirming)[:VOID])
    return bool(counts.sum() < _CONFIRMING or counts[-2] < _CONFIRMING_SECOND_CLASS)


def _with_earlier_changes(beliefs: Beliefs, first: Preview | None) -> Beliefs:
    """So that `changed` covers all that differs from the model's own answer."""
    earlier = first.beliefs.changed if first and first.beliefs else None
    if earlier is None or beliefs.changed is None:
        return beliefs
    return replace(beliefs, changed=beliefs.changed | earlier)


def _overlay(
    canvas: Canvas, beliefs: Beliefs, painted: np.ndarray, answer: np.ndarray | None, config: Config
) -> np.ndarray:
    labels = _solved(
        canvas.overlay_photo, canvas.picture, canvas.segments, beliefs, painted, config
    )
    return _merged(labels, beliefs, answer)


def _solved(
    image: Image,
    working: Image,
    segments: Layer | None,
    beliefs: Beliefs,
    painted: np.ndarray,
    config: Config,
) -> np.ndarray:
    """The project's class numbers at the size of `image`, by the steps that `segment` takes."""
    weights = suited_to_strokes(config, beliefs.compactness, painted.size)
    scores = Scores(beliefs.scores.copy(), weights, held=positions_among(beliefs.classes, painted))
    config, watch = replace(config, certify=False), Stopwatch()
    solved = solve_prepared(add_regions(image, working, scores, config, watch, segments), watch)
    return looked_up(beliefs.classes.astype(np.uint8), solved.numbers)


def _merged(labels: np.ndarray, beliefs: Beliefs, answer: np.ndarray | None) -> np.ndarray:
    """The earlier answer stands wherever nothing changed it."""
    if answer is None or beliefs.changed is None:
        return labels
    return np.where(resize_nearest(beliefs.changed, labels.shape), labels, answer)


def _with_strokes(
    labels: np.ndarray, strokes: Sequence[Stroke], canvas: Canvas, valid: np.ndarray | None
) -> np.ndarray:
    """Painted pixels take their class exactly as drawn, which scaling may have blurred."""
    painted = draw_strokes(strokes, labels.shape, canvas.shape)
    np.copyto(labels, painted, where=painted != VOID)
    if valid is not None:
        labels[~valid] = VOID
    return labels
