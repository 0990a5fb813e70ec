"""Fitting the classifier on DINOv2's features and the filters. DINOv2 itself stays as it is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ahnseg.imaging.classes import VOID
from ahnseg.training.excerpts import Labelled
from ahnseg.training.planning import Plan
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.views import View, pretrained_view
from ahnseg.unaries.classifiers import Perceptron
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.filter_bank import FILTERS
from ahnseg.unaries.fitting import Examples, Schedule, Standardiser, draw_by_class, fit_classifier
from ahnseg.unaries.pretrained import Overview, PretrainedSource, description_from
from ahnseg.unaries.strokes.classifier import with_guessed_labels

_MOST_CROPS, _MOST_SAMPLES_A_VIEW, _MOST_UNLABELLED = 16, 1000, 12_000
_SHORTEST_OVERVIEW = 224
# Attention costs the square of the patches, so altered views are cropped to about 26×26 of them.
_CROP_IN_OVERVIEW = 364
# Two more inputs say whether a view lies on its side, or is upside down. They are 0 for real
# photos, so the classifier can learn from turned views and still tell directions apart.
_TURN_INPUTS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], np.float32)


@dataclass(frozen=True)
class _Seen:
    """One image's samples. `patches` are of the whole image, and empty unless it is held out."""

    examples: Examples
    patches: np.ndarray


@dataclass(frozen=True)
class _Pooled:
    standardiser: Standardiser
    examples: Examples
    image_of_row: np.ndarray


def fit_pretrained(
    stages: Stages, plan: Plan, images: Pieces[Labelled], network: Dinov2
) -> tuple[PretrainedSource, Pieces[np.ndarray]]:
    """The source, and held-out images' out-of-fold scores. `images` are at the working scale."""
    seen = stages.run(
        "pretrained samples", partial(_sample, plan, network), _Seen, plan.images, images
    )
    pooled = stages.once("pooled samples", 0, partial(_pool, seen), _Pooled)
    fit, folds = partial(_fit, plan, pooled), range(plan.folds + 1)
    classifiers = stages.run("pretrained classifiers", fit, Perceptron, folds)
    sources = [PretrainedSource(_overview(plan), each) for each in classifiers]
    predict = partial(_predict, plan, sources)
    scores = stages.run("out-of-fold scores", predict, np.ndarray, plan.held_out, images, seen)
    return sources[-1], scores


def _overview(plan: Plan) -> Overview:
    recipe = plan.recipe.pretrained
    enlarged = recipe.magnification * plan.long_side
    side = np.clip(enlarged, _SHORTEST_OVERVIEW, recipe.longest_overview)
    return Overview(np.array(side, float), np.array(recipe.depths))


def _sample(plan: Plan, network: Dinov2, number: int, labelled: Labelled) -> _Seen:
    image, labels, random = labelled.image, labelled.labels, plan.random("pretrained", number)
    recipe, overview, images = plan.recipe.pretrained, _overview(plan), len(plan.images)
    crops = min(int(recipe.crops / images**0.5), _MOST_CROPS)
    count = int(np.clip(recipe.samples // (images * (crops + 2)), 1, _MOST_SAMPLES_A_VIEW))
    # The image as it is counts double. Its features serve again when it is held out.
    is_held_out, extent = number in plan.held_out, max(image.shape) / plan.long_side
    whole = overview.patches(image, extent, recipe.mirror and is_held_out, network)
    parts = [_examples(View(image, labels), whole, 2 * count, random)]
    zoom = float(overview.side) / plan.long_side
    for crop in range(crops):
        view = pretrained_view(image.guide, labels, crop, round(_CROP_IN_OVERVIEW / zoom), random)
        patches = network.features(view.image.guide, zoom * max(view.image.shape), recipe.depths)
        parts.append(_examples(view, patches, count, random))
    if plan.from_strokes:
        count = min(recipe.samples // (2 * images) + 1, _MOST_UNLABELLED)
        anywhere = random.integers(labels.size, size=count)
        parts.append(_at(anywhere, View(image, np.full_like(labels, VOID)), whole))
    kept = whole if is_held_out else whole[:0]
    return _Seen(Examples.joined(parts), kept.astype(np.float16))


def _examples(view: View, patches: np.ndarray, count: int, random: np.random.Generator) -> Examples:
    return _at(draw_by_class(view.labels.ravel(), count, random)[0], view, patches)


def _at(pixels: np.ndarray, view: View, patches: np.ndarray) -> Examples:
    turn = np.tile(_TURN_INPUTS[view.quarter_turns], (len(pixels), 1))
    features = np.hstack([description_from(patches, view.image).at(pixels), turn])
    return Examples(features.astype(np.float16), view.labels.ravel()[pixels])


def _pool(seen: Pieces[_Seen]) -> _Pooled:
    """All the images' samples as bytes, without holding them all as floats."""
    glimpse = [each.examples.features[::9].copy() for each in seen]
    standardiser = Standardiser.of(np.concatenate(glimpse))
    parts = [
        Examples(standardiser.quantised(each.examples.features), each.examples.labels)
        for each in seen
    ]
    image_of_row = np.repeat(range(len(parts)), [len(part.labels) for part in parts])
    return _Pooled(standardiser, Examples.joined(parts), image_of_row)


def _fit(plan: Plan, load: Callable[[], _Pooled], fold: int) -> Perceptron:
    pooled, turn_inputs, schedule = load(), _TURN_INPUTS.shape[1], plan.recipe.pretrained.schedule
    if fold < plan.folds:
        schedule = replace(schedule, epochs=plan.recipe.pretrained.fold_epochs)

    def fit(examples: Examples, rows: np.ndarray, schedule: Schedule) -> Perceptron:
        wide, seed = examples.features.shape[1] - FILTERS - turn_inputs, plan.seed + fold
        return fit_classifier(
            examples, plan.classes, schedule, seed=seed, rows=rows, wide_inputs=wide
        )

    examples, rows = pooled.examples, plan.training_rows(pooled.image_of_row, fold)
    if plan.from_strokes:
        briefly = partial(fit, schedule=replace(schedule, epochs=0))
        examples, rows = with_guessed_labels(
            examples, rows, plan.classes, briefly, plan.random(fold)
        )
    classifier = pooled.standardiser.folded_into(fit(examples, rows, schedule))
    return replace(classifier, hidden_weights=classifier.hidden_weights[:-turn_inputs])


def _predict(
    plan: Plan, sources: list[PretrainedSource], number: int, labelled: Labelled, seen: _Seen
) -> np.ndarray:
    description = description_from(seen.patches, labelled.image)
    return sources[plan.fold_of[number]].pixel_scores(description).astype(np.float16)
