"""Fit a model to labelled images: its unaries, then its weights, then a check of both."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from pathlib import Path

import numpy as np

from ahnseg import __version__
from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.backbones.sam import Sam
from ahnseg.backbones.weights import load_sam
from ahnseg.config import FEATURES, SCALE_KEYS, check_scale
from ahnseg.errors import (
    AhnsegError,
    BackboneUnavailable,
    UsageError,
    check_name,
    count_of,
    error_context,
    param,
    require,
)
from ahnseg.image.classes import ClassTable, describe_classes
from ahnseg.image.preprocessing import SCALINGS, BandPreprocessing, Preprocessing
from ahnseg.io.digests import digest
from ahnseg.io.write import require_writable, sharing
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import new_model, preprocessing_records, save_model
from ahnseg.pipeline.settings import require_backbone
from ahnseg.runtime.messages import tell_choice
from ahnseg.runtime.threads import one_thread
from ahnseg.training.crops import LabelledImage, most_windows, trim
from ahnseg.training.fill_scribbles import can_be_filled, fill_in
from ahnseg.training.final_check import check_weights, require_learned
from ahnseg.training.objects import fit_objects
from ahnseg.training.out_of_fold import fit_unaries
from ahnseg.training.plan import Plan, make_plan
from ahnseg.training.recipe import adapt_to_volumes, make_recipe
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.survey import (
    SIDES,
    Survey,
    are_spectral,
    are_strokes,
    at_pixel_size,
    choose_crops,
    choose_subvolumes,
    survey,
    tile_side,
    usual_pixel_size,
    usual_sparseness,
    working_scale,
)
from ahnseg.training.weights import tune_weights
from ahnseg.unaries.filters import reaches_for
from ahnseg.workers.pool import choose_workers


@dataclass(frozen=True)
class TrainingOptions:
    """The options of one training, which `train` describes. With no `cache`, no file is written.

    A `dinov2` that is loaded already takes the place of a `backbone`. A model that `is_passing`
    only labels the image that it learns from, so it is not checked, and nothing is said of it.
    """

    features: str | None = None
    backbone: str | Path | None = None
    seed: int = 0
    size: int | None = None
    scale: str | float | None = None
    quick: bool = False
    jobs: int = 1
    progress: bool = False
    cache: Path | None = None
    keeps_cache: bool = True
    scaling: str | None = None
    dinov2: Dinov2 | None = None
    is_passing: bool = False
    sam: bool = True
    sam_folder: str | Path | None = None

    def __post_init__(self) -> None:
        check_name("features", self.features or "both", FEATURES)
        wanted = f"{SIDES[0]} to {SIDES[-1]} pixels"
        require(self.size is None or self.size in SIDES, "size", self.size, wanted)
        require(isinstance(self.seed, Integral) and self.seed >= 0, "seed", self.seed, "0 or more")
        check_scale(self.scale)
        check_name("scaling", self.scaling or "set", SCALINGS)
        if self.sam_folder and not self.sam:
            raise UsageError(f"{param('sam', False)} uses no SAM; leave {param('sam_folder')} out")


@dataclass(frozen=True)
class Origin:
    """Where the images came from, for messages and for the model's record.

    They were read as the `preprocessing` says. If it `keeps_values`, the model labels with the
    values that it was taught, and not from 0 up. The `folders` tell one data set from another.
    """

    name: str
    kind: str
    mask_form: str
    image_names: list[str]
    preprocessing: Preprocessing
    keeps_values: bool = False
    folders: str = ""


def fit_model(
    examples: Pieces[LabelledImage],
    classes: ClassTable,
    origin: Origin,
    options: TrainingOptions,
    output: str | Path | None = None,
) -> Model:
    """Fit a model, and save it to any `output`.

    A cache that is not to be kept stays until the model is saved to any `output`.
    """
    features, dinov2 = _features_and_dinov2(options)
    if isinstance(preprocessing := origin.preprocessing, BandPreprocessing):
        # Textons see only the guide, so they never stand alone, and suit no volume.
        features = "both" if features == "both" and not preprocessing.is_volume else "pretrained"
    with plan_training(examples, classes, origin, options, features, dinov2) as run:
        stages, plan, images, surveys = run
        held_out = fit_unaries(stages, plan, images, features, dinov2)
        untrimmed, images = images, images.then(trim) if plan.is_volume else images
        weights = tune_weights(stages, plan, images, held_out)
        accuracy: dict[str, dict[str, float]] = {}
        is_learned = options.is_passing
        if not options.is_passing:
            weights[features], accuracy, is_learned = check_weights(
                stages, plan, images, held_out, weights[features]
            )
        if not any(source.reads_dinov2 for source in held_out.sources.values()):
            dinov2 = None
        finder, counted = None, {}
        if surveys[0].objects_digest:
            load = _sam_loader(options)
            with error_context(origin.name):
                finder, counts = fit_objects(
                    stages,
                    plan,
                    untrimmed,
                    classes.names,
                    held_out,
                    weights[features],
                    dinov2,
                    load,
                )
            counted = counts.by_class(classes.names) if plan.can_be_scored else {}
        of_preprocessing, learned = preprocessing_records(origin.preprocessing)
        named = zip(origin.image_names, surveys, strict=True)
        description = {
            "long_side": plan.long_side,
            "scale": plan.scale,
            "classes": classes,
            "backbone": dinov2.backbone if dinov2 else None,
            "partitions": {key: plan.recipe.partitions.scales(key) for key in SCALE_KEYS},
            "weights": weights,
            **of_preprocessing,
            "objects": finder and finder.settings,
            "solved_whole": False,
            "keeps_values": origin.keeps_values,
            "training": {
                "ahnseg_version": __version__,
                "dataset": origin.kind,
                "seed": int(options.seed),
                "features": features,
                "scribbles": are_strokes(surveys),
                "bands": _bands_record(origin.preprocessing, dinov2),
                "mask_form": origin.mask_form,
                "images": [{"name": name, "digest": each.image_digest} for name, each in named],
                "held_out_accuracy": accuracy,
                "held_out_objects": counted,
            },
        }
        learned["learned.emphasis"] = plan.emphasis
        learned |= {f"learned.{name}": source for name, source in held_out.sources.items()}
        learned |= {f"blends.{choice}": stacker for choice, stacker in held_out.stackers.items()}
        if finder:
            learned |= {"learned.zones": finder.zones, "learned.chooser": finder.chooser}
        name = Path(output).name if output else "unsaved"
        model = replace(
            new_model(name, description, learned), dinov2=dinov2, learned_from=origin.folders
        )
        if not is_learned:
            with error_context(origin.name):
                require_learned(stages, plan, images, model)
        if output:
            save_model(model, output)
    return model


def _sam_loader(options: TrainingOptions) -> Callable[[], Sam] | None:
    """Return the function that loads SAM, unless the training is to go without it."""
    is_light = options.quick or options.features == "textons"
    if not options.sam or (is_light and not options.sam_folder):
        return None
    return partial(_require_sam, options.sam_folder)


def _require_sam(folder: str | Path | None) -> Sam:
    try:
        return load_sam(str(folder) if folder else None)
    except BackboneUnavailable as error:
        raise BackboneUnavailable(f"{error}; or train with {param('sam', False)}") from None


def _bands_record(preprocessing: Preprocessing, dinov2: Dinov2 | None) -> dict[str, object] | None:
    if not isinstance(preprocessing, BandPreprocessing):
        return None
    return {
        "names": preprocessing.names,
        "scaling": preprocessing.scaling,
        "uses_dinov2": dinov2 is not None,
        "is_volume": preprocessing.is_volume,
    }


@contextmanager
def plan_training(
    examples: Pieces[LabelledImage],
    classes: ClassTable,
    origin: Origin,
    options: TrainingOptions,
    features: str,
    dinov2: Dinov2 | None,
) -> Iterator[tuple[Stages, Plan, Pieces[LabelledImage], list[Survey]]]:
    """Survey the images and plan the training.

    The stages have a cache folder while this is open.
    """
    if options.cache:
        require_writable(options.cache)
    stages, numbers = Stages(choose_workers(options.jobs), options.progress), examples.loaders
    surveys = list(stages.run("reading", partial(survey, len(classes)), Survey, numbers, examples))
    shown = np.any([each.class_shares for each in surveys], axis=0)
    if shown.sum() < 2:
        fix = "add more"
        if are_strokes(surveys):
            fix = "paint the background too, or accept an image in `ahnseg paint`"
        raise AhnsegError(f"{origin.name}: the training masks show under two classes; {fix}")
    is_spectral = are_spectral(origin.preprocessing, surveys)
    asked = check_scale(options.scale)
    if pixel_size := None if asked == "fit" else usual_pixel_size(surveys):
        examples, surveys = at_pixel_size(pixel_size, examples, surveys, origin.image_names)
    long_side, scale = working_scale(surveys, options.size, asked, origin.preprocessing, pixel_size)
    from_strokes, seed, resumes = are_strokes(surveys), int(options.seed), False
    may_drop = options.features is None and not options.backbone
    with ExitStack() as stack:
        if options.cache:
            inputs = [(s.image_digest, s.mask_digest, s.objects_digest, s.grid) for s in surveys]
            choices = features, may_drop, options.quick, seed, scale, len(classes)
            reading = dinov2 and dinov2.backbone, origin.preprocessing
            decisive = __version__, reading, inputs, from_strokes, choices
            folder = options.cache / digest(repr(decisive).encode())
            stages, resumes = replace(stages, cache=folder), folder.exists()
            stack.enter_context(sharing(folder, remove_after=not options.keeps_cache))
        smoothing, taught = None, surveys
        if can_be_filled(surveys) and not is_spectral and not surveys[0].objects_digest:
            pairs = [fill_in(each, classes, dinov2) for each in examples]
            whole, weights = zip(*pairs, strict=True)
            examples, from_strokes = Pieces.of(whole), False
            smoothing = min(weights, key=lambda each: each.segment)
            taught = [survey(len(classes), 0, each) for each in whole]
        tile, reaches = 0, None
        if is_volume := origin.preprocessing.is_volume:
            thickness = np.median([each.grid.thickness for each in surveys]) * scale.factor
            reaches = reaches_for(thickness)
            crops = choose_subvolumes(stages, examples, surveys, scale, reaches)
        else:
            has_tiles = from_strokes and (is_spectral or all(each.on_map for each in surveys))
            tile = tile_side(surveys, scale) if has_tiles else 0
            crops = choose_crops(stages, examples, taught, scale, tile)
        # A volume's slices count for more than one image, and for less than so many.
        count = round((len(crops) * sum(len(each.slices) for each in surveys)) ** 0.5) or len(crops)
        count = min(count, most_windows(0)) if tile else count  # tiles hold few labels
        sparseness = usual_sparseness(taught)
        recipe = make_recipe(count, long_side, sparseness, is_spectral, features, options.quick)
        if is_volume:
            recipe = adapt_to_volumes(recipe, long_side, surveys[0].grid.is_near_cubic)
        plan, images = make_plan(crops, from_strokes, long_side, scale, recipe, seed, reaches)
        shapes = sum(each.shapes for each in surveys)
        plan = replace(
            plan, filled_with=smoothing, shapes=shapes, tile=tile, may_drop_dinov2=may_drop
        )
        start = "Resuming training on" if resumes else "Training on"
        size = _size(plan, len(crops))
        if not options.is_passing:
            said = f"{start} {count_of(len(surveys), 'image')}, {len(classes)} classes, {size}"
            tell_choice(said, logging.INFO)
            _warn(plan, classes, shown)
        with one_thread():
            yield stages, plan, images, surveys


def _features_and_dinov2(options: TrainingOptions) -> tuple[str, Dinov2 | None]:
    asked, folder = options.features, options.backbone
    features = asked or "pretrained"
    if features == "textons":
        if folder is not None:
            raise UsageError(
                f"{param('features', 'textons')} uses no backbone; leave {param('backbone')} out"
            )
        return features, None
    return features, options.dinov2 or require_backbone(folder)


def _size(plan: Plan, windows: int) -> str:
    if plan.scale.default == "fit":
        return f"at {plan.long_side} pixels on the long side"
    height, width = (plan.tile, plan.tile) if plan.tile else plan.scale.window
    times = "" if plan.scale.factor == 1 else f"{plan.scale.factor:.3g} times "
    kind = "slab" if plan.is_volume else "window"
    return f"at {times}their own size, in {count_of(windows, kind)} of up to {width}×{height}"


def _warn(plan: Plan, classes: ClassTable, shown: np.ndarray) -> None:
    if plan.filled_with:
        tell_choice(
            "With so few images, their strokes are first filled in as `segment --scribbles` would. "
            "That leaves nothing to hold out; for a figure, run `ahnseg evaluate` on whole masks",
            logging.INFO,
        )
    elif plan.in_parts:
        said = "With so few images, parts of them are held out, which flatters the figures below"
        tell_choice(said, logging.INFO)
    if plan.from_strokes:
        tell_choice(
            "Accuracy on strokes overstates accuracy on whole images, as strokes avoid the hard "
            "pixels near outlines. For a fair figure, run `ahnseg evaluate` on a few whole masks"
        )
    for number in np.flatnonzero(~shown):
        name = classes.names[number]
        tell_choice(f"no training mask shows the class {name!r}, so it cannot be learned")
    if unjudged := describe_classes(classes, shown & ~plan.judged):
        tell_choice(
            f"training cannot judge how well it learns {unjudged}, so no figure covers that; label "
            "each class in at least two images"
        )
