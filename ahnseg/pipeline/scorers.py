"""Score an image's pixels: by a model, by imported scores, by strokes or with corrections."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.backbones.sam import Sam
from ahnseg.config import FEATURES, Config, Weights
from ahnseg.errors import param
from ahnseg.geometry import Grid, Window
from ahnseg.image.classes import VOID, ClassTable
from ahnseg.image.image import Image
from ahnseg.image.label_maps import LabelEncoding
from ahnseg.image.preprocessing import BandPreprocessing
from ahnseg.image.resample import resize_labels, resize_strokes
from ahnseg.io.lazy import copy_window
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.scale import (
    Scaling,
    bytes_to_refine,
    bytes_to_segment,
    require_room,
    scaling_for_model,
    scaling_for_strokes,
    scaling_without_model,
)
from ahnseg.pipeline.settings import (
    load_backbone,
    resolve_settings,
    scale_to_scores,
    settings_for_refining,
    trust_in_outlines,
    weights_for_strokes,
)
from ahnseg.runtime.threads import map_in_threads
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.classifiers import Stacker, log_softmax
from ahnseg.unaries.imported import ScoreGrid
from ahnseg.unaries.rough_labels import RoughLabels
from ahnseg.unaries.scribble_classifier import describe
from ahnseg.unaries.scribbles import correct_scores, correct_slices, stroke_scores
from ahnseg.unaries.source import RegionScorer


@dataclass(frozen=True)
class Scores:
    """What a scorer hands on to the hierarchy.

    Attributes:
        values: Each pixel's log-probabilities, with the classes last.
        emphasis: By class, how hard a region pulls towards it.
        constraints: The class of each pixel that may take no other, and VOID elsewhere.
        of_regions: Scores the layers' regions, if they are not to take their pixels' mean.
        guarded: An input whose small things are kept, except where it is `overruled`.
    """

    values: np.ndarray
    weights: Weights
    emphasis: np.ndarray | float = 1.0
    constraints: np.ndarray | None = None
    of_regions: RegionScorer | None = None
    guarded: ScoreGrid | RoughLabels | None = None
    overruled: np.ndarray | None = None


@dataclass(frozen=True)
class Strokes:
    """An image's scribbles.

    `numbers` are VOID where nothing was painted, and `unpainted` says how that was told. With no
    `dinov2`, the filters alone describe the pixels.
    """

    numbers: np.ndarray
    unpainted: str
    dinov2: Dinov2 | None


class Scorer(ABC):
    """One image's scorer. Its `config` and `weights` are those in force."""

    config: Config
    weights: Weights
    classes: ClassTable
    encoding: LabelEncoding
    model: Model | None = None
    strokes: Strokes | None = None
    sam: Sam | None = None
    # What SAM's masks are multiplied by.
    trust_in_outlines: float = 1.0
    # The parts of a model that give the scores.
    features_run: Sequence[str] = ()

    @abstractmethod
    def scaling(self, grid: Grid) -> Scaling:
        """Choose the scale and the windows for an image on this grid."""

    @abstractmethod
    def require_room(self, pixels: int) -> None:
        """Refuse to work so many pixels at once, if they would not fit in memory."""

    @abstractmethod
    def scores(self, image: Image, watch: Stopwatch) -> Scores:
        """Score each pixel of the image, or of one window of it, at the working scale."""

    def inputs_in(self, window: Window) -> Any:
        """Crop the scorer's per-pixel inputs to a window. Only these travel with a window."""
        return None

    def with_inputs(self, inputs: Any) -> "Scorer":
        """Return the scorer for a window. With None, it is the part that all windows share."""
        return self

    def for_one_network(self) -> "Scorer":
        """Return the scorer for a whole image that would otherwise be cut into windows."""
        return self

    def input_labels(self, unary_labels: Callable[[], np.ndarray]) -> tuple[np.ndarray, str] | None:
        """Return labels of which no class should vanish, and the advice to give if one does."""
        return None


class ModelScorer(Scorer):
    """Scores pixels with a trained model."""

    model: Model

    def __init__(self, model: Model, config: Config) -> None:
        self.model = load_backbone(model, config, may_fall_back=True)
        self.config, self.weights = resolve_settings(config, self.model)
        self.classes, self.encoding = model.classes, model.encoding
        self.trust_in_outlines = trust_in_outlines(model.weights[self.config.features]["full"])
        self._blends_windows = False
        names, self._stacker = (
            FEATURES[self.config.features],
            model.stackers.get(self.config.features),
        )
        if self._stacker:  # a source that it gives no weight need not run
            names, self._stacker = self._stacker.in_use(names)
        # A second look is worth its time only for the strongest source.
        self._sources = [(model.sources[n], self.config.mirror and n == names[0]) for n in names]
        parts = [part for source, mirror in self._sources for part in source.parts(mirror)]
        self.features_run = (
            ["bands", *parts] if isinstance(model.preprocessing, BandPreprocessing) else parts
        )

    def scaling(self, grid: Grid) -> Scaling:
        return scaling_for_model(grid, self.model, self.config)

    def require_room(self, pixels: int) -> None:
        remedy = (
            f"pass a smaller {param('scale')}, or train the model with a smaller {param('size')}"
        )
        require_room(bytes_to_segment(pixels, len(self.classes)), pixels, len(self.classes), remedy)

    def for_one_network(self) -> Scorer:
        """Return a scorer that blends its windows' scores.

        The model then still sees only windows, as it did in training.
        """
        blending = copy(self)
        blending._blends_windows = True
        return blending

    def scores(self, image: Image, watch: Stopwatch) -> Scores:
        if not self._blends_windows:
            return self._scores(image, watch)
        total = np.zeros((*image.shape, len(self.classes)), np.float32)
        windows = image.grid.flat.windows(self.model.scale.window)
        if image.grid.is_stack:
            windows = image.grid.blocks(windows, image.grid.depth, 0)
        for window in windows:
            own = self._scores(image.crop(window), watch).values
            total[window.slices] += window.feather()[..., None] * own
        return Scores(log_softmax(total), self.weights, self.model.emphasis)

    def _scores(self, image: Image, watch: Stopwatch) -> Scores:
        model, stacker, sources = self.model, self._stacker, [source for source, _ in self._sources]
        extent = max(image.shape[-2:]) / model.long_side
        with watch("features"):
            descriptions = map_in_threads(
                lambda pair: pair[0].describe(image, extent, pair[1], model.dinov2), self._sources
            )
        with watch("unaries"):
            logits = [s.pixel_scores(d) for s, d in zip(sources, descriptions, strict=True)]
            values = _combine_logits(stacker, logits).reshape(*image.shape, -1)
        of_regions = sources[0].region_scorer(descriptions[0], values)
        return Scores(values, self.weights, model.emphasis, of_regions=of_regions)


def _combine_logits(stacker: Stacker | None, logits: list[np.ndarray]) -> np.ndarray:
    if not stacker:
        return logits[0]
    if logits[0].ndim == 4:  # in place, as a volume's fill the memory
        for number, own in enumerate(logits[0]):
            own[:] = _combine_logits(stacker, [each[number] for each in logits])
        return logits[0]
    stacked = np.stack(logits) if len(logits) > 1 else logits[0][None]  # saves a copy
    return stacker.log_probabilities(stacked)


class KnownScorer(Scorer):
    """The scores that another has given a block, for the smaller blocks that it is solved in."""

    def __init__(self, inner: Scorer, known: Scores) -> None:
        self._inner, self._known = inner, known
        self.config, self.weights, self.model = inner.config, inner.weights, inner.model

    def scaling(self, grid: Grid) -> Scaling:
        return self._inner.scaling(grid)

    def require_room(self, pixels: int) -> None:
        self._inner.require_room(pixels)

    def scores(self, image: Image, watch: Stopwatch) -> Scores:
        return self._known

    def inputs_in(self, window: Window) -> Any:
        values, constraints = self._known.values[window.slices].copy(), self._known.constraints
        constraints = None if constraints is None else constraints[window.slices]
        return replace(self._known, values=values, constraints=constraints, overruled=None)

    def with_inputs(self, inputs: Any) -> Scorer:
        return KnownScorer(self._inner, inputs)


class ImportedScorer(Scorer):
    """Another system's class scores, or a rough label map."""

    def __init__(
        self,
        imported: ScoreGrid | RoughLabels,
        classes: ClassTable,
        encoding: LabelEncoding,
        config: Config,
    ) -> None:
        self._imported, self.classes, self.encoding = imported, classes, encoding
        self.config, self.weights = settings_for_refining(config)
        if isinstance(imported, ScoreGrid):  # a net is surer of its outlines than it should be
            self.trust_in_outlines = 2.0
        if isinstance(imported, ScoreGrid) and not config.weights:
            self.weights = scale_to_scores(self.weights, imported.sample())

    def scaling(self, grid: Grid) -> Scaling:
        return scaling_without_model(grid, self.config, len(self.classes))

    def require_room(self, pixels: int) -> None:
        remedy = f"scale the image down, or use {param('scale', 'native')} or " + param(
            "config", "pixel-crf"
        )
        classes = len(self.classes)
        require_room(bytes_to_refine(pixels, classes, self.config), pixels, classes, remedy)

    def scores(self, image: Image, watch: Stopwatch) -> Scores:
        with watch("unaries"):
            values = self._imported.log_probabilities(image.shape)
        keeps_small = self.config.keep_small and self.config.structure != "unaries"
        return Scores(values, self.weights, guarded=self._imported if keeps_small else None)

    def inputs_in(self, window: Window) -> Any:
        return self._imported.crop(window)

    def with_inputs(self, inputs: Any) -> Scorer:
        other = copy(self)
        other._imported = inputs
        return other

    def input_labels(self, unary_labels: Callable[[], np.ndarray]) -> tuple[np.ndarray, str]:
        if isinstance(self._imported, RoughLabels):
            labels = self._imported.numbers
            advice = f"raise {param('confidence')} from {self._imported.confidence:g}"
        else:
            labels, advice = unary_labels(), "fit lighter weights with `ahnseg tune`"
        return labels, advice if self.config.keep_small else "set keep_small = true in the config"


class StrokeScorer(Scorer):
    """Score pixels from brush strokes alone.

    On a map, many bands or a stack, the strokes should train a model instead, which reads the
    image with the preprocessing `for_training`. See `training/from_strokes.py`.
    """

    strokes: Strokes
    for_training: BandPreprocessing | None = None

    def __init__(
        self, strokes: Strokes, classes: ClassTable, encoding: LabelEncoding, config: Config
    ) -> None:
        self.strokes, self.classes, self.encoding = strokes, classes, encoding
        self.config, self.weights = resolve_settings(config, None)

    def scaling(self, grid: Grid) -> Scaling:
        return scaling_for_strokes(grid.shape, self.config)

    def require_room(self, pixels: int) -> None:
        remedy = (
            f"pass a smaller {param('scale')}, or train a model with `ahnseg train --scribbles`"
        )
        classes = len(self.classes)
        needed = max(
            bytes_to_refine(pixels, classes, self.config), bytes_to_segment(pixels, classes)
        )
        require_room(needed, pixels, classes, remedy)

    def scores(self, image: Image, watch: Stopwatch) -> Scores:
        with watch("features"):
            appearance = describe(image, self.strokes.dinov2)
        with watch("unaries"):
            painted = resize_labels(self.strokes.numbers, image.shape, resize_strokes)
            values, compactness = stroke_scores(appearance, painted, len(self.classes))
        weights = weights_for_strokes(self.config, compactness, painted.size)
        return Scores(values, weights, constraints=painted)


class CorrectedScorer(Scorer):
    """Strokes that correct what any other scorer says."""

    strokes: Strokes

    def __init__(self, inner: Scorer, strokes: Strokes) -> None:
        self._inner, self.strokes = inner, strokes
        self.config, self.weights, self.model = inner.config, inner.weights, inner.model
        self.classes, self.encoding = inner.classes, inner.encoding
        self.features_run, self.trust_in_outlines = inner.features_run, inner.trust_in_outlines

    def scaling(self, grid: Grid) -> Scaling:
        return self._inner.scaling(grid)

    def require_room(self, pixels: int) -> None:
        self._inner.require_room(pixels)

    def scores(self, image: Image, watch: Stopwatch) -> Scores:
        before = self._inner.scores(image, watch)
        values, painted = (
            before.values,
            resize_labels(self.strokes.numbers, image.shape, resize_strokes),
        )
        if image.grid.is_stack:
            with watch("unaries"):
                overruled = correct_slices(values, image, painted, self.strokes.dinov2)
            return replace(before, constraints=painted, overruled=overruled)
        if painted.min() != VOID:  # a window may have none
            with watch("features"):
                appearance = describe(image, self.strokes.dinov2)
            with watch("unaries"):
                values, _ = correct_scores(values, appearance, painted)
        overruled = (painted != VOID) | (values.argmax(axis=-1) != before.values.argmax(axis=-1))
        return replace(
            before, values=values, constraints=painted, overruled=overruled, of_regions=None
        )

    def inputs_in(self, window: Window) -> Any:
        return self._inner.inputs_in(window), copy_window(self.strokes.numbers, window.slices)

    def with_inputs(self, inputs: Any) -> Scorer:
        inner, numbers = inputs or (None, np.zeros(0, np.uint8))
        strokes = replace(self.strokes, numbers=numbers)
        return self._around(self._inner.with_inputs(inner), strokes)

    def for_one_network(self) -> Scorer:
        return self._around(self._inner.for_one_network(), self.strokes)

    def _around(self, inner: Scorer, strokes: Strokes) -> Scorer:
        other = copy(self)
        other._inner, other.strokes = inner, strokes
        return other


class TrainedOnStrokesScorer(CorrectedScorer):
    """A model that has just learned from these strokes. They need only keep their own classes."""

    def __init__(self, inner: ModelScorer, strokes: Strokes, encoding: LabelEncoding) -> None:
        super().__init__(inner, replace(strokes, dinov2=inner.model.dinov2))
        self.model, self.encoding = None, encoding

    def scores(self, image: Image, watch: Stopwatch) -> Scores:
        painted = resize_labels(self.strokes.numbers, image.shape, resize_strokes)
        return replace(self._inner.scores(image, watch), constraints=painted)
