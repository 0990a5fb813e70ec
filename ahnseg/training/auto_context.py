"""Fit the classifier on DINOv2 and the filters: a first stage, and trees that correct it.

Images and volumes take the same steps. Each fold has its own classifiers, and the model's are their
mean. So the model behaves as the held-out scores did, on which all else is tuned.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.image.label_maps import label_counts
from ahnseg.runtime.messages import log
from ahnseg.training.crops import LabelledImage, choose_windows, near_labels
from ahnseg.training.first_stage import fit_first_stage
from ahnseg.training.plan import Plan
from ahnseg.training.sampling import Samples
from ahnseg.training.stacking import best_balance
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.trees import fit_folds
from ahnseg.unaries.classifiers import MLP, log_softmax
from ahnseg.unaries.mlp_training import draw_by_class
from ahnseg.unaries.pretrained import PretrainedSource, are_unsure, description_from, on_one_grid
from ahnseg.unaries.trees import Trees
from ahnseg.unaries.volumes import VolumeScores, VolumeSource, cell_for, slice_of

Source = PretrainedSource | VolumeSource
_WEIGHTS = (0.2, 0.4, 0.7, 1.0)
# In held-out mean IoU: what the trees must add. Parts of one image flatter them.
_WORTHWHILE, _WORTHWHILE_IN_PARTS = 0.005, 0.02


@dataclass(frozen=True)
class _Scored:
    """A held-out image's scores from the first stage, and its samples for the trees."""

    scores: np.ndarray
    samples: Samples


def fit_pretrained(
    stages: Stages, plan: Plan, images: Pieces[LabelledImage], dinov2: Dinov2 | None
) -> tuple[Source, Pieces[np.ndarray]]:
    """Fit the classifier, and score the held-out images out of fold.

    `images` are at the working scale. A sub-volume's scores are for its slices `near_labels`.
    """
    numbers = plan.held_out
    source: Source
    if plan.reaches is None:
        firsts, patches = fit_first_stage(stages, plan, images, dinov2)
        source, score = _mean(plan, firsts), partial(_score_image, plan, firsts)
        scored = stages.run("out-of-fold scores", score, _Scored, numbers, images, patches)
    else:
        firsts = fit_first_stage(stages, *_labelled_slices(plan, images), dinov2)[0]
        source = VolumeSource(_mean(plan, firsts), (), plan.reaches, cell_for(plan.long_side))
        score = partial(_score_volume, plan, [replace(source, first=f) for f in firsts], dinov2)
        scored = stages.run("out-of-fold scores", score, _Scored, numbers, images)
    by_fold = stages.once("trees", 0, partial(_fit_trees, plan, scored), tuple[Trees, ...])()
    finish, scores = partial(_finish, plan, source, by_fold), scored.then(attrgetter("scores"))
    if by_fold:
        source = replace(source, trees=(Trees.joined(by_fold, 1 / len(by_fold)),))
    if by_fold or plan.is_volume:
        scores = stages.run("corrected scores", finish, np.ndarray, numbers, images, scores)
    return source, scores


def _mean(plan: Plan, sources: list[PretrainedSource]) -> PretrainedSource:
    """Join the folds' first stages into a larger one, whose scores are the mean of theirs.

    A fold that has never seen a class would vote it down, so then one that has seen all is taken.
    """
    sources = sources[plan.folds :] or sources
    if by_fold := [trees for each in sources for trees in each.first_trees]:
        return replace(sources[0], first_trees=(Trees.joined(by_fold, 1 / len(by_fold)),))
    nets = [each.classifiers[0] for each in sources]
    joined = MLP(
        np.hstack([net.hidden_weights for net in nets]),
        np.hstack([net.hidden_bias for net in nets]),
        np.vstack([net.output_weights for net in nets]) / len(nets),
        np.mean([net.output_bias for net in nets], axis=0),
    )
    return replace(sources[0], classifiers=(joined,))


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


def _score_image(
    plan: Plan,
    sources: list[PretrainedSource],
    number: int,
    labelled: LabelledImage,
    patches: np.ndarray,
) -> _Scored:
    source, stride = sources[plan.fold_of[number]], plan.stride_for(number)
    description = description_from(patches, labelled.image)
    scores = source.pixel_scores(description, stride)
    labels = labelled.labels
    pixels = np.arange(labels.size).reshape(labels.shape)[::stride, ::stride]

    def features_at(drawn: np.ndarray) -> np.ndarray:
        return source.tree_features(description, scores, stride).at(pixels.ravel()[drawn])

    return _scored(plan, number, scores, labels[::stride, ::stride], features_at, stride)


def _score_volume(
    plan: Plan,
    sources: list[VolumeSource],
    dinov2: Dinov2 | None,
    number: int,
    subvolume: LabelledImage,
) -> _Scored:
    source, labels = sources[plan.fold_of[number]], subvolume.labels
    found = source.describe(subvolume.image, max(labels.shape[1:]) / plan.long_side, False, dinov2)

    def features_at(drawn: np.ndarray) -> np.ndarray:
        slices, within = np.divmod(drawn, labels[0].size)
        of_slice = partial(source.tree_features, found, source.probabilities(found))
        return np.concatenate([of_slice(n).at(within[slices == n]) for n in np.unique(slices)])

    return _scored(plan, number, found.scores, labels, features_at)


def _scored(
    plan: Plan,
    number: int,
    scores: np.ndarray,
    labels: np.ndarray,
    features_at: Callable[[np.ndarray], np.ndarray],
    stride: int = 1,
) -> _Scored:
    """Draw the trees' samples. `features_at` takes positions in the `labels`, in rising order."""
    count = plan.cut_for_classes(plan.recipe.stacking_samples) // len(plan.held_out) + 1
    random, labels = plan.random("trees", number), labels.ravel()
    drawn, pixels = draw_by_class(labels, count * plan.fits_trees, random)
    order = np.argsort(drawn)
    drawn, pixels = drawn[order], pixels[order] * stride**2
    features = log_softmax(scores.reshape(len(labels), -1)[drawn])
    if len(drawn):
        features = np.hstack([features, features_at(drawn)])
    samples = Samples(features, labels[drawn], np.full(len(drawn), number), pixels)
    return _Scored(scores.astype(np.float16), samples)


def _fit_trees(plan: Plan, scored: Pieces[_Scored]) -> tuple[Trees, ...]:
    """Fit each fold's trees, and weigh them by held-out labels. Return none if they do not help."""
    if not (parts := [each.samples for each in scored if len(each.samples.labels)]):
        return ()
    samples = Samples.joined(parts)
    earlier = samples.features[:, : plan.classes]
    by_fold, added = fit_folds(plan, samples, earlier, are_unsure(earlier))
    weights = [0.0, *((1 - plan.recipe.sparseness) * each for each in _WEIGHTS)]
    ious = [
        best_balance(plan, earlier + w * added, samples.labels, samples.pixels)[0] for w in weights
    ]
    log.debug("held-out mean IoU by the trees' weight: %s", ious)
    if max(ious) < ious[0] + (_WORTHWHILE_IN_PARTS if plan.in_parts else _WORTHWHILE):
        return ()
    return tuple(Trees.joined([each], weights[int(np.argmax(ious))]) for each in by_fold)


def _finish(
    plan: Plan,
    source: Source,
    by_fold: tuple[Trees, ...],
    number: int,
    labelled: LabelledImage,
    first: np.ndarray,
) -> np.ndarray:
    """Correct a held-out image's scores by its own fold's trees, and trim a sub-volume's."""
    scores, trees = first.astype(np.float32), by_fold[plan.fold_of[number] :][:1]
    source = replace(source, trees=trees)
    if isinstance(source, VolumeSource):
        scores = source.pixel_scores(VolumeScores(labelled.image, scores))
        return scores[near_labels(labelled.masks)].astype(np.float16)
    description = description_from(on_one_grid([]), labelled.image)
    return source.correct(description, scores, plan.stride_for(number)).astype(np.float16)
