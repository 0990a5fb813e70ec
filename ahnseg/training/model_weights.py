"""Choosing each structure's weights by the accuracy that real solves reach on held-out images."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from math import ceil

import numpy as np

from ahnseg.config import MOST_EXPONENT, STRUCTURES, Config, Weights
from ahnseg.evaluation.accuracy import Accuracy
from ahnseg.files.identity import digest
from ahnseg.hierarchy.evidence import Evidence
from ahnseg.hierarchy.layers import cluster_segments, find_segments
from ahnseg.imaging.picture import Picture
from ahnseg.runtime.progress import progress_bar
from ahnseg.training.evolution import Point, search
from ahnseg.training.held_out import OWN_MASKS_ONLY, HeldOut
from ahnseg.training.job import Job, affordable
from ahnseg.training.miniature import Miniature, miniature
from ahnseg.training.planning import evenly
from ahnseg.training.stages import Stages
from ahnseg.workers.tasks import every_result

FIGURES = ("global_accuracy", "class_average", "mean_iou")


@dataclass(frozen=True)
class _Step:
    """A structure starts from the one before it, with each of `starts` put in."""

    starts: list[Point]
    spreads: dict[str, float]
    rounds: int


def _regions(segment: float, colour_cell: float, contrast: float) -> Point:
    return {"segment": segment, "colour_cell": colour_cell, "contrast": contrast, "pairwise": 0.02}


_PLAN = {
    "unaries": _Step([{}], {}, 0),
    "pixel-crf": _Step(
        [{"pairwise": 0.05, "contrast": contrast, "class_balance": balance}
         for contrast in (0.1, 1, 3, 9) for balance in (1, 1.6)],
        {"contrast": 2, "pairwise": 6, "class_balance": 1.5},
        3,
    ),
    # The starts include each kind of region nearly alone, and nearly none: not all data suits them.
    "robust-pn": _Step(
        [_regions(0.02, 0.2, 0.7), _regions(0.1, 0.2, 1), _regions(0.15, 0.01, 1),
         _regions(0.03, 0.06, 0.5), {"segment": 0.003, "colour_cell": 0.003}],
        {"segment": 2, "colour_cell": 2, "contrast": 2.5, "class_balance": 1.3},
        1,
    ),
    "two-layer": _Step(
        [{"region_evidence": trust, "emphasis": emphasis, "segment_edge": 0.1}
         for trust, emphasis in ((0.3, 0.6), (0.3, 0.05), (0.8, 0.6))],
        {"segment": 1.8, "colour_cell": 1.8, "segment_edge": 4, "emphasis": 2, "contrast": 2},
        1,
    ),
    "full": _Step(
        [{"super_segment": mass, "super_segment_edge": mass} for mass in (0.04, 0.012, 0.002)],
        {"super_segment": 3, "super_segment_edge": 4, "segment": 1.6, "colour_cell": 1.4,
         "region_evidence": 1.6, "emphasis": 1.5, "class_balance": 1.4},
        2,
    ),
}  # fmt: skip
_FIRST = Weights(segment_truncation=0.49, super_segment_truncation=0.49)
_CEILINGS = {"region_evidence": 1.0, "emphasis": MOST_EXPONENT, "class_balance": MOST_EXPONENT}


@dataclass(frozen=True)
class Trials:
    """Tries weights on the miniatures in one stage, for the `position`-th choice of features."""

    stages: Stages
    stage: str
    position: int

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
            for _, counts in every_result(
                self.stages.workers, None, _try, shared, tuning_images(job)
            ):
                totals = totals + counts
                advance(len(new))
            for key, total in zip(new, np.asarray(totals), strict=True):
                job.cache.save("tuning", key, total)
        return [job.cache.load("tuning", key, np.ndarray) for key in keys]


def prepare_trials(stages: Stages, held_out: HeldOut) -> dict[str, Trials]:
    stage = f"{next(iter(held_out.blends))} miniatures"
    stages.run(stage, _miniatures, held_out, tuning_images(stages.job))
    return {features: Trials(stages, stage, n) for n, features in enumerate(held_out.blends)}


def tune_weights(trials: dict[str, Trials]) -> dict[str, dict[str, Weights]]:
    """By choice of features and structure. The first choice's weights guide the others'."""
    tuned: dict[str, dict[str, Weights]] = {}
    for features, each in trials.items():
        tuned[features] = _tune_structures(features, each, next(iter(tuned.values()), {}))
    return tuned


def _tune_structures(
    features: str, trials: Trials, guide: dict[str, Weights]
) -> dict[str, Weights]:
    job, best, tuned = trials.stages.job, asdict(_FIRST), {}
    masks = slice(1 if features == OWN_MASKS_ONLY else None)
    with progress_bar(f"tuning {features}", None, trials.stages.progress, unit=" solves") as bar:
        for structure in STRUCTURES:
            step = _PLAN[structure]

            def score(points: list[Point], structure: str = structure) -> list[float]:
                counts = trials.confusions(structure, points, bar.update)
                return [objective(each[masks]) for each in counts]

            starts = [best | start for start in step.starts]
            rounds = ceil(job.recipe.tuning_effort * step.rounds)
            if guide:
                starts = [asdict(guide[structure]), *starts[: None if step.rounds > 1 else 1]]
                rounds = int(structure == "full")
            best = search(starts, step.spreads, score, rounds, _CEILINGS, job.random(structure))
            tuned[structure] = Weights(**best)
    return tuned


def tuning_images(job: Job) -> list[int]:
    most = job.recipe.tuning_images * 32 // max(len(job.classes), 32)
    return evenly(job.held_out, affordable(most, job.long_side))


def figures(confusions: np.ndarray) -> dict[str, float]:
    """Means over the sets of masks."""
    return {key: float(np.mean([getattr(Accuracy(c), key) for c in confusions])) for key in FIGURES}


def objective(confusions: np.ndarray) -> float:
    return float(np.mean(list(figures(confusions).values())))


def _miniatures(job: Job, held_out: HeldOut, image: int) -> tuple[Miniature, ...]:
    photo, truths = job.load_all(image)
    picture, config, made = Picture(photo), Config(), []
    segments = find_segments(picture, config)
    for scores in held_out.pixel_scores(job, image, picture).values():
        layers = segments, cluster_segments(segments, picture, np.exp(scores), config)
        made.append(miniature(Evidence(picture, scores, layers, (), job.emphasis), truths))
    return tuple(made)


def _try(shared: tuple[Job, str, int, str, list[Weights]], image: int) -> np.ndarray:
    job, stage, position, structure, trials = shared
    return job.cache.load(stage, image, Miniature, f".{position}").confusions(structure, trials)
