"""Fit the auto-context stages of a model of volumes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ahnseg.image.label_maps import label_counts
from ahnseg.training.crops import LabelledImage, choose_windows, near_labels
from ahnseg.training.plan import Plan
from ahnseg.training.pretrained import MOST_CLASSES_IN_CONTEXT, fit_first_stage, fit_later_stage
from ahnseg.training.sampling import WHOLE, DrawnPixels, pool_samples
from ahnseg.training.stages import Pieces, Stages
from ahnseg.unaries.auto_context import VolumeScores, VolumeSource, cell_for, slice_of
from ahnseg.unaries.classifiers import MLP
from ahnseg.unaries.dinov2 import Dinov2
from ahnseg.unaries.mlp_training import Examples, draw_by_class

_LATER_STAGES = ("second stage", "third stage")


def fit_volumetric(
    stages: Stages, plan: Plan, subvolumes: Pieces[LabelledImage], dinov2: Dinov2 | None
) -> tuple[VolumeSource, Pieces[np.ndarray]]:
    """Fit a volume's classifier. Also return out-of-fold scores for the slices `near_labels`."""
    assert plan.reaches is not None
    firsts = fit_first_stage(stages, *_labelled_slices(plan, subvolumes), dinov2)[0]
    sources = [VolumeSource(each, (), plan.reaches, cell_for(plan.long_side)) for each in firsts]
    first = partial(_first_scores, plan, sources, dinov2)
    scores = stages.run("out-of-fold scores", first, np.ndarray, plan.held_out, subvolumes)
    for name in _LATER_STAGES if _may_use_context(plan) else ():
        if not (nets := _later_stage(stages, name, plan, sources[0], subvolumes, scores)):
            break
        sources = [replace(s, later=(*s.later, net)) for s, net in zip(sources, nets, strict=True)]
        improve = partial(_improve, plan, sources)
        scores = stages.run(
            f"scores of the {name}", improve, np.ndarray, plan.held_out, subvolumes, scores
        )
    return sources[-1], stages.run("trimming", _trim, np.ndarray, plan.held_out, subvolumes, scores)


def _may_use_context(plan: Plan) -> bool:
    """Tell whether auto-context is safe. It would unlearn a class that is never held out."""
    are_all_judged = plan.judged[plan.shown].all()
    is_affordable = plan.classes <= MOST_CLASSES_IN_CONTEXT
    return bool(are_all_judged and is_affordable and not plan.from_strokes)


def _labelled_slices(
    plan: Plan, subvolumes: Pieces[LabelledImage]
) -> tuple[Plan, Pieces[LabelledImage]]:
    """Take some labelled slices of each sub-volume as flat images, which stay in its fold."""
    most = min(plan.recipe.slices, plan.recipe.pixels_in_slices // plan.usual_pixels)
    places = []
    for subvolume, labelled in zip(plan.images, subvolumes, strict=True):
        counts = [label_counts(each)[: plan.classes] for each in labelled.labels]
        places += [
            (subvolume, n) for n in sorted(choose_windows(counts, max(most // len(plan.images), 1)))
        ]
    fold_of = plan.fold_of[[subvolume for subvolume, _ in places]]
    loaders = [
        partial(_slice, subvolumes.loaders[subvolume], number, plan) for subvolume, number in places
    ]
    own = replace(plan, fold_of=fold_of, held_out=list(range(len(places))))
    return own, Pieces(dict(enumerate(loaders)))


def _slice(load: Callable[[], LabelledImage], number: int, plan: Plan) -> LabelledImage:
    assert plan.reaches is not None
    subvolume = load()
    return LabelledImage(
        slice_of(subvolume.image, number, plan.reaches), subvolume.masks[:, number]
    )


def _first_scores(
    plan: Plan,
    sources: list[VolumeSource],
    dinov2: Dinov2 | None,
    number: int,
    subvolume: LabelledImage,
) -> np.ndarray:
    extent = max(subvolume.image.shape[1:]) / plan.long_side
    found = sources[plan.fold_of[number]].describe(subvolume.image, extent, False, dinov2)
    return found.scores.astype(np.float16)


def _later_stage(
    stages: Stages,
    name: str,
    plan: Plan,
    source: VolumeSource,
    subvolumes: Pieces[LabelledImage],
    scores: Pieces[np.ndarray],
) -> list[MLP]:
    sample = partial(_sample_context, plan, source)
    parts = list(
        stages.run(
            f"samples for the {name}", sample, DrawnPixels, plan.held_out, subvolumes, scores
        )
    )
    earlier = np.concatenate([each.examples.features[:, : plan.classes] for each in parts])
    return fit_later_stage(
        stages, name, plan, pool_samples(Pieces.of(parts), 0, np.ones(0)), earlier
    )


def _sample_context(
    plan: Plan, source: VolumeSource, number: int, subvolume: LabelledImage, scores: np.ndarray
) -> DrawnPixels:
    found, labels = VolumeScores(subvolume.image, scores.astype(np.float32)), subvolume.labels
    count = plan.recipe.stacking_samples // len(plan.held_out) + 1
    drawn, pixels = draw_by_class(labels.ravel(), count, plan.random("context", number))
    order = np.argsort(drawn)
    slices, within = np.divmod(drawn[order], labels[0].size)
    probabilities = source.probabilities(found)
    features = [
        source.with_context(found, probabilities, each).at(within[slices == each])
        for each in np.unique(slices)
    ]
    examples = Examples(np.concatenate(features, dtype=np.float16), labels.ravel()[drawn[order]])
    return DrawnPixels.of(number, WHOLE, examples, pixels[order])


def _improve(
    plan: Plan,
    sources: list[VolumeSource],
    number: int,
    subvolume: LabelledImage,
    scores: np.ndarray,
) -> np.ndarray:
    source, found = (
        sources[plan.fold_of[number]],
        VolumeScores(subvolume.image, scores.astype(np.float32)),
    )
    source.improve(found, source.later[-1])
    return found.scores.astype(np.float16)


def _trim(_: int, subvolume: LabelledImage, scores: np.ndarray) -> np.ndarray:
    return scores[near_labels(subvolume.masks)]
