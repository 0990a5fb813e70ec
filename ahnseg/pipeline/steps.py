"""The steps from an image to its labels: score the pixels, add regions, solve and upsample.

No step reads or writes a file.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from scipy.special import expit

from ahnseg.backbones.sam import Sam
from ahnseg.config import Config, Weights
from ahnseg.errors import AhnsegError, error_context, param
from ahnseg.hierarchy.build import build_network
from ahnseg.hierarchy.layers import add_given_regions, find_layers
from ahnseg.hierarchy.potentials import Evidence, mean_scores
from ahnseg.hierarchy.sam_masks import Prompter, SamMask, mask_scores
from ahnseg.image.classes import VOID
from ahnseg.image.image import Image
from ahnseg.image.partition import Layer
from ahnseg.image.regions import follow_outlines
from ahnseg.image.resample import resize_labels, restore_labels
from ahnseg.inference.higher_order import with_best_auxiliary_labels
from ahnseg.inference.run import Step
from ahnseg.inference.solve import Solution
from ahnseg.io.lazy import row_blocks
from ahnseg.network.energy import energy
from ahnseg.network.network import Network
from ahnseg.pipeline.scorers import Scorer, Scores, StrokeScorer
from ahnseg.pipeline.solving import is_tiled, solve_network
from ahnseg.pipeline.thin_structures import Guard
from ahnseg.runtime.cached import cached_property
from ahnseg.runtime.threads import one_thread
from ahnseg.runtime.timing import Stopwatch

# Far more than all of a pixel's edges and links can weigh.
_HARD_CONSTRAINT = 2000
# Plain probabilities differ from class to class even where the answer is clear, and rank images
# badly. A steep function of the margin leaves only the close calls.
_STEEPNESS = 2
# SAM's masks outline a pixel fully if they add this. Where all are, smoothing loses this share.
_FULLY_MASKED, _MOST_LIGHTENED = 3.0, 0.7


@dataclass(eq=False)
class ImageNetwork:
    """The AHN of an image or a window, with all that is needed to turn its labels into a map.

    `image` has its own size, and `evidence` the working one. `solve` sets the `solution`.
    """

    image: Image
    evidence: Evidence
    config: Config
    weights: Weights
    guard: Guard | None = None
    masks: list[SamMask] = field(default_factory=list)
    solution: Solution = field(init=False, repr=False)

    @cached_property
    def network(self) -> Network:
        return build_network(self.evidence, self.config.structure, self.weights)

    def solve(self, watch: Stopwatch, in_tiles: bool = True) -> np.ndarray:
        """Minimise the energy, and return the labels at the image's own size."""
        solution = self._solve_with_guard(self.guard, watch) if self.guard else None
        if solution is None:
            config = self.config if in_tiles else replace(self.config, tiles=False)
            solution = self._minimise(config, watch)
        self.solution = solution
        with watch("upsampling"):
            return self.label_map(solution.labels)

    def add_masks(self, sam: Sam, trust: float, watch: Stopwatch, lightens: bool = True) -> None:
        """Solve, and add SAM's masks of the parts that this finds to the network.

        Better parts make better prompts, so the masks of a second round replace the first's.
        """
        prompter, own_weights = Prompter(sam, self.evidence), self.weights
        for is_second in (False, True):
            labels = self.pixel_labels(self._solve_trial(watch).labels)
            with watch("sam"), one_thread():
                if not (masks := prompter.find_masks(labels, with_points=is_second)):
                    return
                scores = trust * mask_scores(self.evidence, labels, masks)
            # Where SAM knows the outlines, the superpixels' guesses at them should count for less.
            known = np.minimum(scores.max(axis=-1) / _FULLY_MASKED, 1).mean()
            lighter = own_weights.times(1 - lightens * _MOST_LIGHTENED * float(known))
            self.masks, self.weights = masks, replace(lighter, **self.config.weights)
            self.evidence = replace(self.evidence, mask_scores=scores)
            del self.network

    def _solve_trial(self, watch: Stopwatch) -> Solution:
        """Solve in the same way for every method, so that they all get the same final network."""
        plain = replace(self.config, method="range-expansion", tiles=True, certify=False)
        return self._minimise(plain, watch)

    def _minimise(self, config: Config, watch: Stopwatch) -> Solution:
        with watch("network"):
            network = self.network
        with watch("inference"):
            return solve_network(network, config)

    def _solve_with_guard(self, guard: Guard, watch: Stopwatch) -> Solution | None:
        """Solve once, and strengthen the small things that this erases.

        Return that solution if it can serve as the final one.
        """
        trial = self._solve_trial(watch)
        with watch("inference"):
            changed = guard.hold_lost_parts(self.pixel_labels(trial.labels))
        if changed:
            del self.network  # it is built again, from the new scores
        return trial if not changed and is_tiled(self.config) and not self.config.certify else None

    def adopt(self, numbers: np.ndarray, report: dict[str, Any]) -> None:
        """Set the `solution` to labels that were solved in windows, which gave this `report`."""
        network, numbers = self.network, resize_labels(numbers, self.evidence.image.shape).ravel()
        # Pixels with no data have no class, but their nodes need one.
        labels = with_best_auxiliary_labels(network, np.minimum(numbers, network.label_count - 1))
        total = energy(network, labels)
        copied = {
            key: report[key] for key in ("method", "stopped", "iterations", "seconds", "tiles")
        }
        history = (Step("windows", report["seconds"], total),)
        self.solution = Solution(
            labels=labels, energy=total, lower_bound=None, history=history, **copied
        )

    def pixel_labels(self, labels: np.ndarray) -> np.ndarray:
        """Reshape the labels of the network's nodes into a map of the working size."""
        shape = self.evidence.image.shape
        return labels.ravel()[: prod(shape)].reshape(shape).astype(np.uint8)

    def label_map(self, labels: np.ndarray) -> np.ndarray:
        """Turn the labels of the network's nodes into a map of the image's own size."""
        return upsample_labels(self.pixel_labels(labels), self.evidence.image, self.image)

    def unary_map(self) -> np.ndarray:
        """Return the full-size map in which each pixel simply takes its best class."""
        labels = self.pixel_labels(self.evidence.pixel_scores.argmax(axis=-1))
        return restore_labels(labels, self.evidence.image.guide, self.image.guide)

    def confidence(self) -> np.ndarray:
        """Rate each working pixel from 0 to 1, by the margin of its label over the best other.

        Below a half, the unaries were overruled.
        """
        scores = self.evidence.pixel_scores
        chosen = self.pixel_labels(self.solution.labels)[..., None]
        margins = np.empty(scores.shape[:-1], np.float32)
        for rows in row_blocks(scores):
            others = scores[rows].copy()
            own = np.take_along_axis(others, chosen[rows], axis=-1)[..., 0]
            np.put_along_axis(others, chosen[rows], -np.inf, axis=-1)
            margins[rows] = own - others.max(axis=-1)
        return np.asarray(expit(_STEEPNESS * margins))


def score_pixels(
    image: Image, scorer: Scorer, factor: float, watch: Stopwatch
) -> tuple[Image, Scores]:
    """Resize the image to the working scale and score its pixels. Return both."""
    if scorer.config.sam and image.grid.is_stack:
        raise AhnsegError(
            f"is a volume, and SAM outlines flat images; leave {param('config', 'precise')} out"
        )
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
) -> ImageNetwork:
    """Find the layers of regions and their scores, which complete the image's network.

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
    if scores.constraints is not None:
        painted = scores.constraints != VOID
        values[painted] = -_HARD_CONSTRAINT * (
            np.arange(values.shape[-1]) != scores.constraints[painted][:, None]
        )
    evidence = Evidence(working, values, layers, layer_scores, scores.emphasis)
    evidence, guard = add_given_regions(evidence, config), None
    if scores.guarded:
        with watch("unaries"):
            guard = Guard(evidence, scores.guarded, scores.overruled)
            guard.hold_thin_parts()
    return ImageNetwork(image, evidence, config, scores.weights, guard)


def build_image_network(
    image: Image, working: Image, scores: Scores, scorer: Scorer, watch: Stopwatch
) -> ImageNetwork:
    """Add the regions to an image's scores, and SAM's masks if the config asks for them."""
    ahn = add_regions(image, working, scores, scorer.config, watch)
    if scorer.sam and scorer.config.sam:
        # Strokes give such weak unaries that they need all their smoothing.
        lightens = not isinstance(scorer, StrokeScorer)
        ahn.add_masks(scorer.sam, scorer.trust_in_outlines, watch, lightens)
    return ahn


def prepare_one_network(image: Image, scorer: Scorer) -> ImageNetwork:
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
    return build_image_network(image, working, scores, scorer, watch)


def upsample_labels(labels: np.ndarray, working: Image, image: Image) -> np.ndarray:
    """Upsample labels to the image's size, along its edges and the user's regions' outlines."""
    restored = restore_labels(labels, working.guide, image.guide)
    if working.shape != image.shape:
        for regions, small_regions in zip(image.regions, working.regions, strict=True):
            follow_outlines(restored, regions, labels, small_regions)
    return restored
