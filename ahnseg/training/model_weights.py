"""Choosing each structure's weights by the accuracy that real solves reach on held-out images."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np

from ahnseg.config import MOST_EXPONENT, Config, Weights
from ahnseg.files.identity import digest
from ahnseg.hierarchy.evidence import Evidence
from ahnseg.hierarchy.layers import cluster_segments, find_segments
from ahnseg.runtime.progress import progress_bar
from ahnseg.training.evolution import Point, search
from ahnseg.training.excerpts import evenly
from ahnseg.training.held_out import OWN_MASKS_ONLY, HeldOut
from ahnseg.training.job import Job
from ahnseg.training.miniature import Miniature, miniature
from ahnseg.training.objectives import mean_iou, mean_of_figures
from ahnseg.training.stages import Stages
from ahnseg.workers.tasks import every_result

NO_SMOOTHING = Weights(segment_truncation=0.49, super_segment_truncation=0.49)
_PIXELS_A_MINIATURE, _LEAST_PIXELS_TO_THIN, _MOST_STRIDE = 80_000, 40_000, 4
_LEAST_IMAGES = 3
_CEILINGS = {"region_evidence": 1.0, "emphasis": MOST_EXPONENT, "class_balance": MOST_EXPONENT}


@dataclass(frozen=True)
class _Step:
    """A structure starts from the one before it, with each of `starts` put in.

    It gets the recipe's rounds of search, less `fewer_rounds`.
    """

    starts: list[Point]
    spreads: dict[str, float]
    fewer_rounds: int = 1


def _regions(segment: float, colour_cell: float, contrast: float) -> Point:
    return {
        "segment": segment,
        "colour_cell": colour_cell,
        "contrast": contrast,
        "pairwise": contrast / 25,
    }


# The starts run from almost no smoothing, which suits cracks, to the heavy kind that scenes need.
_PLAN = {
    "pixel-crf": _Step(
        [{"pairwise": contrast / 10, "contrast": contrast} for contrast in (0.03, 0.2, 0.8, 3)],
        {"contrast": 2, "pairwise": 4, "class_balance": 1.3},
    ),
    "robust-pn": _Step(
        [_regions(0.002, 0.02, 0.03), _regions(0.01, 0.08, 0.15), _regions(0.03, 0.25, 0.6),
         _regions(0.15, 0.5, 0.6), _regions(0.1, 0.01, 0.3),
         {"segment": 0.003, "colour_cell": 0.003}],
        {"segment": 2, "colour_cell": 2, "contrast": 2.5, "class_balance": 1.3},
    ),
    "two-layer": _Step(
        [{"region_evidence": trust, "emphasis": emphasis, "segment_edge": 0.02}
         for trust, emphasis in ((0.3, 0.6), (0.3, 0.05), (0.8, 0.6))],
        {"segment": 1.8, "colour_cell": 1.8, "segment_edge": 4, "emphasis": 2, "contrast": 2},
    ),
    "full": _Step(
        [{"super_segment": mass, "super_segment_edge": mass} for mass in (0.03, 0.002)],
        {"super_segment": 3, "segment": 2, "colour_cell": 1.8, "contrast": 2, "pairwise": 3,
         "emphasis": 1.5, "class_balance": 1.3},
        fewer_rounds=0,
    ),
}  # fmt: skip


@dataclass(frozen=True)
class Trials:
    """Tries weights on the miniatures in one stage, for the `position`-th choice of features."""

    stages: Stages
    stage: str
    position: int
    images: list[int]

    def confusions(
        self, structure: str, points: list[Point], advance: Callable[[int], object] = int
    ) -> list[np.ndarray]:
        """(masks, classes, classes) counts for each point."""
        job = self.stages.job
        keys = [digest(repr((self.stage, self.position, structure, p)).encode()) for p in points]
        pairs = zip(keys, points, strict=True)
        new = {key: Weights(**point) for key, point in pairs if not job.cache.has("tuning", key)}
        if new:
            shared = job, self.stage, self.position, structure, list(new.values())
            totals = np.int64(0)
            for _, counts in every_result(self.stages.workers, None, _try, shared, self.images):
                totals = totals + counts
                advance(len(new))
            for key, total in zip(new, np.asarray(totals), strict=True):
                job.cache.save("tuning", key, total)
        return [job.cache.load("tuning", key, np.ndarray) for key in keys]


def prepare_trials(stages: Stages, held_out: HeldOut) -> dict[str, Trials]:
    stage = f"{next(iter(held_out.blends))} miniatures"
    job = stages.job
    images = _tuning_images(job, job.held_out, job.recipe.tuning_pixels)
    guided = _tuning_images(job, images, job.recipe.guided_pixels)
    stages.run(stage, _miniatures, (held_out, guided), images)
    return {
        features: Trials(stages, stage, position, guided if position else images)
        for position, features in enumerate(held_out.blends)
    }


def tune_weights(trials: dict[str, Trials]) -> dict[str, dict[str, Weights]]:
    """By choice of features and structure. The first choice's weights guide the others'."""
    tuned: dict[str, dict[str, Weights]] = {}
    for features, each in trials.items():
        with progress_bar(f"tuning {features}", None, each.stages.progress, unit=" solves") as bar:
            guide = next(iter(tuned.values()), {})
            tuned[features] = _tune_structures(features, each, guide, bar.update)
    return tuned


def _tune_structures(
    features: str, trials: Trials, guide: dict[str, Weights], advance: Callable[[int], object]
) -> dict[str, Weights]:
    job, best, tuned = trials.stages.job, asdict(NO_SMOOTHING), {"unaries": NO_SMOOTHING}
    # The paper's setting is judged as the paper does, by accuracy too, and on its own masks.
    as_in_paper = features == OWN_MASKS_ONLY
    objective, masks = (mean_of_figures, slice(1)) if as_in_paper else (mean_iou, slice(None))

    def counts(structure: str, points: list[Point]) -> list[np.ndarray]:
        return [each[masks] for each in trials.confusions(structure, points, advance)]

    def scores(structure: str, points: list[Point]) -> list[float]:
        return [objective(each) for each in counts(structure, points)]

    floor = mean_iou(counts("unaries", [best])[0])
    for structure, step in _PLAN.items():
        starts = [best | start for start in step.starts]
        rounds = max(job.recipe.tuning_rounds - step.fewer_rounds, 0)
        if guide:
            # The textons are unlike the guide's unaries, so a thorough recipe searches for them.
            searches = as_in_paper and job.recipe.tuning_rounds > 1
            factors = (1, 2) if as_in_paper else (1, 0.4)
            guided = [asdict(guide[structure].times(factor)) for factor in factors]
            if searches:
                starts = guided + starts[:2]
            else:
                starts, rounds = guided, 0
        random = job.random(structure)
        best = search(starts, step.spreads, partial(scores, structure), rounds, _CEILINGS, random)
        helps = mean_iou(counts(structure, [best])[0]) > floor
        tuned[structure] = Weights(**best) if helps else NO_SMOOTHING
    return tuned


def _tuning_images(job: Job, among: list[int], pixels: int) -> list[int]:
    most = pixels * _stride(job.usual_pixels) ** 2 // job.usual_pixels
    return evenly(among, max(job.cut_for_classes(most), _LEAST_IMAGES))


def _stride(pixels: int) -> int:
    if pixels < _LEAST_PIXELS_TO_THIN:
        return 1
    return int(np.clip(round((pixels / _PIXELS_A_MINIATURE) ** 0.5), 2, _MOST_STRIDE))


def _miniatures(job: Job, given: tuple[HeldOut, list[int]], image: int) -> tuple[Miniature, ...]:
    """For the first choice of features; and if the image is among those given, for the others."""
    (held_out, guided), (photo, truths) = given, job.load_all(image)
    picture, config, stride = job.picture(photo), Config(), _stride(truths[0].size)
    choices = list(held_out.pixel_scores(job, image, picture).values())
    segments, made = find_segments(picture, config), []
    for scores in choices if image in guided else choices[:1]:
        layers = segments, cluster_segments(segments, picture, np.exp(scores), config)
        made.append(miniature(Evidence(picture, scores, layers, (), job.emphasis), truths, stride))
    return tuple(made)


def _try(shared: tuple[Job, str, int, str, list[Weights]], image: int) -> np.ndarray:
    job, stage, position, structure, trials = shared
    return job.cache.load(stage, image, Miniature, f".{position}").confusions(structure, trials)
