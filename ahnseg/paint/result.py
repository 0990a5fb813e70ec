"""Label one image for one state of its edits: a quick preview, and then tile by tile.

The tiles that the page shows and the mask that is stored are parts of one array.
"""

import secrets
from collections.abc import Sequence
from functools import partial

import numpy as np

from ahnseg.config import Config
from ahnseg.image.classes import VOID
from ahnseg.image.image import Image
from ahnseg.image.label_maps import label_counts, positions_among
from ahnseg.image.resample import resize_nearest
from ahnseg.io.lazy import Box, widen
from ahnseg.labels.brush import Stroke, draw_strokes
from ahnseg.labels.edited_objects import apply_edits
from ahnseg.labels.edits import Edit, spreading_strokes
from ahnseg.paint import propagation
from ahnseg.paint.canvas import Canvas, Tools, lattice
from ahnseg.paint.features import Pixels
from ahnseg.paint.marks import marks_of
from ahnseg.paint.objects import Fringes, background_for, without_guesses, without_lost_objects
from ahnseg.paint.priors import KEPT, ImageSamples, Prior, from_others
from ahnseg.paint.propagation import spread_marks
from ahnseg.paint.tiles import Tiled, box_of_tile, tiles_in
from ahnseg.pipeline.result import WHITE
from ahnseg.pipeline.scale import scaling_for_strokes
from ahnseg.pipeline.scorers import Scores
from ahnseg.pipeline.settings import settings_for_painting
from ahnseg.pipeline.steps import add_regions
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.classifiers import log_softmax
from ahnseg.unaries.scribble_classifier import examples_from
from ahnseg.unaries.scribbles import overruled_classes

# A tile is solved with so many more pixels on each side, so that its outlines meet its neighbours'.
_MARGIN = 8
# The mean margin of the best class, in log-probability; and the share of it that is in doubt.
_USUAL_MARGIN, _UNCERTAIN_MARGIN = 6.0, 0.35


class Result:
    """The labels and the objects for one state of the edits.

    Any thread may call any method. The page knows it by its `token`. Where objects are all that
    is known, the rest gets the first of the classes `in_use` that has none.
    """

    def __init__(
        self,
        canvas: Canvas,
        start: Prior,
        edits: Sequence[Edit],
        config: Config,
        in_use: Sequence[int] = (),
    ) -> None:
        self.token, self.canvas = secrets.token_hex(8), canvas
        self._config, self._shape = config, canvas.image.shape
        self._painted, self.objects = apply_edits(edits, self._shape, start.objects)
        spreading, self._brushed = spreading_strokes(edits), self._painted
        if self.objects or spreading != list(edits):
            self._brushed = _draw_uncovered(spreading, self._painted)
        marks = marks_of(spreading, self._brushed)
        self._background, self._fringes = VOID, None
        if self.objects:
            brushed = [mark.label for mark in marks]
            start = without_guesses(start, np.setdiff1d(self.objects.used_classes, brushed))
            guessed = start.classes.tolist() if start.labels is None else []
            self._background = background_for(self.objects, [*brushed, *guessed, *in_use])
            start = without_lost_objects(start, self.objects, self._background)
            self._fringes = Fringes(self.objects, start.objects, self._background)
        self._start = start
        self._classes = np.union1d(start.classes, [mark.label for mark in marks]).astype(np.uint8)
        can_spread = len(self._classes) >= 2
        self.is_empty = not (can_spread or len(start.classes)) and (
            np.array_equal(self._painted, self._brushed) and not self.object_count
        )
        self._spread = (
            spread_marks(marks, canvas.features, start, self._classes) if can_spread else None
        )
        self._has_scores = can_spread and bool(self._spread or start.taught)
        self._gains = np.zeros(len(self._classes), np.float32)
        self._solved, self._final = Tiled(self._shape), Tiled(self._shape)
        self.preview, self.doubt, self._mean_margin = self._first_look()

    @property
    def object_count(self) -> int:
        return int(np.count_nonzero(self.objects.classes != VOID)) if self.objects else 0

    @property
    def tiles(self) -> list[tuple[int, int]]:
        return tiles_in((slice(0, self._shape[0]), slice(0, self._shape[1])))

    def tile(self, row: int, column: int) -> np.ndarray:
        """Return one tile of the final labels."""
        return self._labels_in(box_of_tile(row, column, self._shape))

    def mask(self) -> np.ndarray:
        return self._labels_in((slice(0, self._shape[0]), slice(0, self._shape[1])))

    def may_show(self, classes: Sequence[int]) -> bool:
        """Tell whether any of these classes can occur, without computing the tiles."""
        is_given = np.isin([*self._classes, self._background], classes).any()
        return bool(is_given or label_counts(self._painted)[list(classes)].any())

    def _solve(self, box: Box) -> np.ndarray:
        labels = self._smoothed(box) if self._has_scores else self._unchanged(box)
        return self._with_strokes(labels, box)

    def _labels_in(self, box: Box) -> np.ndarray:
        solved = partial(self._solved.get, compute=self._solve)
        if not self._fringes:
            return solved(box)
        return self._final.get(box, partial(self._fringes.remove, solved, self._painted))

    def _scores(self, pixels: Pixels) -> np.ndarray:
        chances = self._start.chances(pixels, self._classes)
        scores = self._spread.scores(pixels.descriptors, chances) if self._spread else chances
        return self._with_contrast(scores, pixels)

    def _with_contrast(self, scores: np.ndarray, pixels: Pixels) -> np.ndarray:
        contrast = self.canvas.features.contrast
        if not (contrast and self._gains.any()):
            return scores
        return np.asarray(scores + contrast.at(pixels.rows, pixels.columns) * self._gains)

    def _first_look(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Compute the preview, its uncertainty in grey levels, and the best class's mean margin."""
        canvas, pixels = self.canvas, self.canvas.features.lattice
        places = pixels.rows, pixels.columns
        labels, doubt, mean_margin = self._unchanged(places), np.zeros(len(pixels.rows)), 1.0
        if self._has_scores:
            scores = self._scores(pixels)
            if canvas.features.contrast and not len(self._start.classes):
                margin = np.float32(propagation.margins(scores.T).mean() + 1e-6)
                self._gains = margin * canvas.features.contrast.fit_gains(scores / margin)
                scores = self._with_contrast(scores, pixels)
            labels, leads = self._classes[scores.argmax(axis=1)], propagation.margins(scores.T)
            mean_margin = max(float(leads.mean()), 1e-6)
            doubt = np.exp(-((leads / (_UNCERTAIN_MARGIN * mean_margin)) ** 2))
        if canvas.answer and not self._start.is_accepted:
            # A model's confidence is a half where two classes are level.
            own = np.minimum(2 - 2 * (canvas.answer.confidence[places] / WHITE), 1)
            doubt = np.maximum(doubt, own * (labels == self._unchanged(places)))
        levels = np.rint(WHITE * doubt * (self._painted[places] == VOID)).astype(np.uint8)
        shape = canvas.preview_shape
        return self._with_strokes(labels, places).reshape(shape), levels.reshape(shape), mean_margin

    def _unchanged(self, places: Box | tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        if self._start.labels is None:
            return np.full_like(
                self._painted[places], self._background if self.object_count else VOID
            )
        return np.asarray(self._start.labels[places])

    def _with_strokes(
        self, labels: np.ndarray, places: Box | tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        painted, valid = self._painted[places], self.canvas.image.valid
        labels = np.where(painted == VOID, labels, painted)
        return labels if valid is None else np.where(valid[places], labels, np.uint8(VOID))

    def _smoothed(self, box: Box) -> np.ndarray:
        """Label a box with the CRF.

        The start's own labels stand wherever the scores still agree with them.
        """
        step = self._solving_step()
        around = widen(box, _MARGIN * step, self._shape)
        rows, columns = lattice(around[0], around[1], step)
        scores = self._scores(self.canvas.features.of(rows.ravel(), columns.ravel()))
        scores = scores.reshape(*rows.shape, -1)
        best = scores.argmax(axis=2)
        labels = self._classes[best]
        is_changed = labels != self._unchanged((rows, columns))
        if is_changed.any() and np.ptp(best):
            labels = self._solved_labels(scores, np.unique(best), rows, columns)
        within = np.ix_(
            *(
                (np.arange(side.start, side.stop) - outer.start) // step
                for side, outer in zip(box, around, strict=True)
            )
        )
        return np.where(is_changed[within], labels[within], self._unchanged(box))

    def _solving_step(self) -> int:
        """Return how many of the image's pixels lie along one that is solved."""
        if not self._config.scale:
            return 1
        return max(round(1 / scaling_for_strokes(self._shape, self._config).factor), 1)

    def _solved_labels(
        self, scores: np.ndarray, present: np.ndarray, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Solve as `segment` does, among the classes that are best somewhere here."""
        classes, whole = self._classes[present], self.canvas.image
        image = Image.of(np.asarray(whole.values)[rows, columns], rendering=whole.rendering)
        constraints = self._brushed[rows, columns]
        constraints = np.where(
            constraints == VOID, constraints, positions_among(classes, constraints)
        )
        config, weights = settings_for_painting(self._config)
        values = log_softmax(scores[..., present] * np.float32(_USUAL_MARGIN / self._mean_margin))
        watch = Stopwatch()
        ahn = add_regions(
            image, image, Scores(values, weights, constraints=constraints), config, watch
        )
        return np.asarray(classes[ahn.solve(watch)])


def _draw_uncovered(spreading: Sequence[Stroke], painted: np.ndarray) -> np.ndarray:
    """Draw the spreading strokes. What another class covers in `painted` has no effect."""
    brushed = draw_strokes(spreading, painted.shape)
    brushed[brushed != painted] = VOID
    return brushed


def draw_samples(
    canvas: Canvas,
    mask: np.ndarray | None,
    strokes: Sequence[Edit],
    tools: Tools,
) -> ImageSamples:
    """Draw the samples by which an image's mask and its spreading strokes teach other images."""
    shape, overruled = canvas.image.shape, np.zeros(0, np.uint8)
    painted = _draw_uncovered(spreading_strokes(strokes), apply_edits(strokes, shape, None)[0])
    labels = painted if mask is None else np.where(painted == VOID, mask, painted)
    if canvas.answer and labels.min() != VOID:
        start = from_others(canvas, np.arange(VOID + 1, dtype=np.uint8), None)
        assert start.labels is not None
        overruled = overruled_classes(start.labels, labels)
        # Without examples of what the model had right, a correction would spread over everything.
        if mask is None:
            preview = Result(canvas, start, strokes, tools.config).preview
            is_kept = resize_nearest(preview == canvas.on_lattice(start.labels), shape)
            labels[is_kept & (painted == VOID)] = KEPT
        else:
            labels[labels == start.labels] = KEPT
    if canvas.image.valid is not None:
        labels[~canvas.image.valid] = VOID
    examples = examples_from(canvas.features, labels)
    return ImageSamples(examples.features, examples.labels, overruled)
