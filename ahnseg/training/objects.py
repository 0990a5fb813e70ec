"""Learn to tell objects apart: their size, their zones, and which candidates to choose.

The zones are learned as classes are, in the same folds. The chooser then learns from candidates
that were proposed out of fold, so it sees the errors that new images will bring.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_array

from ahnseg.analysis.counts import ObjectCounts, count_matches
from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.backbones.sam import Sam
from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID
from ahnseg.image.instances import UNKNOWN, classes_of_objects
from ahnseg.image.resample import resize_labels, resize_nearest
from ahnseg.objects.candidates import membership
from ahnseg.objects.chooser import Chooser, choose_objects, fit_chooser
from ahnseg.objects.features import describe_candidates
from ahnseg.objects.finder import ObjectFinder, ObjectSettings, propose, zone_probabilities
from ahnseg.objects.zones import MIDDLE, ZONES, compute_cues, draw_zones
from ahnseg.pipeline.objects import classify_objects, thick_patches
from ahnseg.runtime.messages import log, tell_choice
from ahnseg.training.auto_context import fit_pretrained
from ahnseg.training.crops import LabelledImage, trim
from ahnseg.training.final_check import Tuned, label_held_out
from ahnseg.training.out_of_fold import HeldOut
from ahnseg.training.plan import Plan
from ahnseg.training.stages import Pieces, Stages

# In pixels. Objects are zoomed to a diameter in this range, as DINOv2's patches are 14 wide.
_DIAMETERS, _MOST_ZOOM, _LEAST_SIDE, _RIM = (28, 56), 1.5, 256, 1.5
# One model finds objects of about one size.
_LEAST_OBJECTS, _UNLIKE_SIZE = 100, 3
# The chooser stays near its usual weights, unless the objects are clearly unlike the usual ones.
_PENALTIES = (1000.0, 30.0)
# Where several do equally well, the first is taken.
_THRESHOLDS, _COST_OF_BIAS = (0.22, 0.3, 0.16, 0.11), 0.25
# In the mean of F1 at IoU 0.5 and 0.75: what that must add, and SAM, which doubles the time.
_CLEAR_GAIN, _WORTH_SAM = 0.02, 0.03


@dataclass(frozen=True)
class _Census:
    """An image's objects, each with its diameter and class.

    `pixels` counts each class's pixels: in all, in objects, and just beside them.
    """

    diameters: np.ndarray
    classes: np.ndarray
    pixels: np.ndarray


@dataclass(frozen=True)
class _Trial:
    """A held-out image's candidates, as the `starts` of each among the `pixels`.

    `ious` are their best with a true object, or NaN where the labels do not tell. `labels` are
    those that the model gives out of fold.
    """

    starts: np.ndarray
    pixels: np.ndarray
    features: np.ndarray
    ious: np.ndarray
    labels: np.ndarray
    truth: np.ndarray
    true_labels: np.ndarray


def fit_objects(
    stages: Stages,
    plan: Plan,
    images: Pieces[LabelledImage],
    names: tuple[str, ...],
    held_out: HeldOut,
    weights: Tuned,
    dinov2: Dinov2 | None,
    load_sam: Callable[[], Sam] | None,
) -> tuple[ObjectFinder, ObjectCounts]:
    """Fit a finder of objects, and count what it finds in held-out images.

    `names` are the classes', and `weights` are those of the model's network. SAM is loaded only
    if it has room to help.
    """
    working = images.then(plan.at_working_scale)
    censuses = stages.run("counting objects", _take_census, _Census, plan.images, working)
    settings = _choose_settings(plan, list(censuses), names)
    split_up = working.then(partial(_objects_to_learn, settings))
    drawn = stages.run(
        "drawing zones", partial(_draw, plan, settings), np.ndarray, plan.images, split_up
    )
    zoned = Pieces({n: partial(_zoomed, working.loaders[n], drawn.loaders[n]) for n in plan.images})
    zones, scores = fit_pretrained(
        stages.within("zones"), _plan_zones(plan, settings), zoned, dinov2
    )

    numbers = _choose_images(plan, censuses)
    if plan.is_volume:
        images, split_up = images.then(trim), split_up.then(trim)
    label = partial(label_held_out, plan, held_out.stackers, weights)
    labels = stages.run("held-out labels", label, np.ndarray, numbers, images, *held_out.logits)

    def try_with(sam: Sam | None, chosen: list[int]) -> Pieces[_Trial]:
        stage, run = "SAM's candidates" if sam else "candidates", partial(_try, settings, sam)
        return stages.run(stage, run, _Trial, chosen, split_up, labels, scores)

    judge, trials = partial(_fit_chooser, plan, settings), try_with(None, numbers)
    chooser, counts = judge(trials)
    if load_sam and not plan.is_volume and _quality(counts) + _WORTH_SAM < 1:
        with_sam = Pieces[_Trial]({})
        for half in (numbers[::2], numbers[1::2]):  # the first half may settle it
            with_sam.loaders.update(try_with(load_sam(), half).loaders)
            its_chooser, its_counts = judge(with_sam)
            gain = _quality(its_counts) - _quality(judge(trials.only(with_sam.loaders))[1])
            log.debug("SAM adds %.3f to the held-out F1", gain)
            if gain < _WORTH_SAM:
                break
        else:
            chooser, counts, settings = its_chooser, its_counts, replace(settings, uses_sam=True)
    return ObjectFinder(settings, zones, chooser), counts


def _quality(counts: ObjectCounts) -> float:
    return (counts.f1("matched_50") + counts.f1("matched_75")) / 2


def _take_census(_: int, labelled: LabelledImage) -> _Census:
    objects, labels = _judged_objects(labelled), labelled.labels
    areas = np.zeros(max(objects.max(), 0) + 1)
    for own in np.maximum(objects, 0).reshape(-1, *objects.shape[-2:]):  # its widest slice counts
        areas = np.maximum(areas, np.bincount(own.ravel(), minlength=len(areas)))
    classes = classes_of_objects(objects, labels)
    is_beside = ndimage.maximum_filter(objects > 0, 3) & (objects == 0)
    parts = labels.ravel(), labels[objects > 0], labels[is_beside]
    pixels = np.array([np.bincount(each, minlength=VOID + 1)[:VOID] for each in parts])
    return _Census(2 * np.sqrt(areas[classes != VOID] / np.pi), classes[classes != VOID], pixels)


def _choose_settings(plan: Plan, censuses: list[_Census], names: tuple[str, ...]) -> ObjectSettings:
    diameters = np.concatenate([each.diameters for each in censuses])
    if not len(diameters):
        raise AhnsegError(
            "no training image has an object; number each object from 1, with 0 around them"
        )
    of_objects = np.concatenate([each.classes for each in censuses])
    in_all, in_objects, beside = np.sum([each.pixels for each in censuses], axis=0)
    commonest, *others = np.argsort(-np.bincount(of_objects), kind="stable").tolist()
    # An object that strays onto the background does not make that a class of objects.
    classes = [
        commonest,
        *(each for each in others if 2 * in_objects[each] > in_all[each] and each in of_objects),
    ]
    usual = np.median(diameters[of_objects == commonest])
    for label in classes[1:]:
        ratio = np.median(diameters[of_objects == label]) / usual
        if max(ratio, 1 / ratio) > _UNLIKE_SIZE:
            classes.remove(label)
            tell_choice(
                f"the objects of {names[label]!r} are {ratio:.2g} times as wide as those of "
                f"{names[commonest]!r}, so it is learned as a class alone; to tell them apart, "
                "train a model on that class"
            )
    beside[classes] = 0
    diameter = float(np.median(diameters[np.isin(of_objects, classes)]))
    zoom = min(float(np.clip(diameter, *_DIAMETERS)) / diameter, _MOST_ZOOM)
    zoom = 1.0 if plan.is_volume else max(zoom, min(_LEAST_SIDE / plan.long_side, 1))
    return ObjectSettings(
        classes=tuple(classes),
        gap_class=int(beside.argmax()) if beside.any() else None,
        diameter=round(diameter, 2),
        zoom=round(zoom, 3),
        long_side=round(zoom * plan.long_side),
    )


def _plan_zones(plan: Plan, settings: ObjectSettings) -> Plan:
    """Adapt the plan to learning zones in place of classes. Its folds stay as they are."""
    return replace(
        plan,
        classes=len(ZONES),
        long_side=settings.long_side,
        class_weights=np.ones(len(ZONES), np.float32),
        judged=np.full(len(ZONES), plan.judged[list(settings.classes)].any()),
        shown=np.ones(len(ZONES), np.bool_),
        may_drop_dinov2=False,
    )


def _objects_to_learn(settings: ObjectSettings, labelled: LabelledImage) -> LabelledImage:
    """Keep the objects of the chosen classes. Thick patches that are not split up are UNKNOWN."""
    objects, labels = labelled.objects, labelled.labels
    assert objects is not None
    is_other = ~np.isin(classes_of_objects(objects, labels), [*settings.classes, VOID])
    objects = np.where(is_other[np.maximum(objects, 0)], 0, objects)
    rest = np.isin(labels, settings.classes) & (objects == 0)
    is_clump = thick_patches(rest, labelled.image.grid.thickness, settings.diameter)
    return replace(labelled, objects=np.where(is_clump, UNKNOWN, objects))


def _draw(plan: Plan, settings: ObjectSettings, _: int, labelled: LabelledImage) -> np.ndarray:
    """Draw the zones of a zoomed image, wherever it has labels."""
    zoomed = labelled.scaled(settings.zoom, resize_nearest)
    assert zoomed.objects is not None
    rim, labels = _RIM * max(settings.zoom, 1), zoomed.labels
    zones = draw_zones(zoomed.objects, zoomed.image.grid.thickness, rim)
    if plan.is_volume:  # its scores must be for the same slices as the classes'
        zones[zones == VOID] = MIDDLE
    zones[labels == VOID] = VOID
    return zones


def _zoomed(
    load: Callable[[], LabelledImage], load_zones: Callable[[], np.ndarray]
) -> LabelledImage:
    image, zones = load().image, load_zones()
    valid = None if image.valid is None else resize_labels(image.valid, zones.shape)
    return LabelledImage(replace(image.resized(zones.shape), valid=valid), zones[None])


def _choose_images(plan: Plan, censuses: Pieces[_Census]) -> list[int]:
    """Choose the images that the chooser learns from: those that are checked, and enough others."""
    numbers, count = [], 0
    for number in dict.fromkeys([*plan.checked, *plan.held_out]):
        if number in plan.checked or count < _LEAST_OBJECTS:
            numbers.append(number)
            count += len(censuses[number].classes)
    return numbers


def _judged_objects(labelled: LabelledImage) -> np.ndarray:
    """Return the objects whose middle lies where this image's labels count. The rest is UNKNOWN.

    So if an image is cut into parts, each object is judged in one of them, however large it is.
    """
    objects, counts = labelled.objects, labelled.labels != VOID
    assert objects is not None
    pixels = np.flatnonzero(objects > 0)
    pixels = pixels[np.argsort(objects.flat[pixels], kind="stable")]
    numbers, firsts, sizes = np.unique(objects.flat[pixels], return_index=True, return_counts=True)
    judged = numbers[counts.flat[pixels[firsts + sizes // 2]]]
    is_kept = np.where(objects > 0, np.isin(objects, judged), counts)
    return np.where(is_kept, objects, UNKNOWN)


def _try(
    settings: ObjectSettings,
    sam: Sam | None,
    _: int,
    labelled: LabelledImage,
    labels: np.ndarray,
    scores: np.ndarray,
) -> _Trial:
    """Propose and describe a held-out image's candidates, and compare them with the truth."""
    image = labelled.image
    zones = zone_probabilities(scores.astype(np.float32), image.shape)
    cues = compute_cues(image, zones, labels, settings.classes, settings.gap_class)
    candidates = propose(image, cues, sam, settings.diameter)
    features, members = describe_candidates(candidates, cues), candidates.members
    ious = _best_ious(members, truth := _judged_objects(labelled))
    return _Trial(members.indptr, members.indices, features, ious, labels, truth, labelled.labels)


def _best_ious(members: csr_array, truth: np.ndarray) -> np.ndarray:
    """Find each candidate's best IoU with a true object, over the pixels that are known."""
    is_known = truth != UNKNOWN
    in_labelled_slice = np.broadcast_to(is_known.any(axis=(-2, -1), keepdims=True), truth.shape)
    known, near = (members @ each.ravel().astype(float) for each in (is_known, in_labelled_slice))
    pixels = np.flatnonzero(truth > 0)
    true = membership(truth.flat[pixels], pixels, (max(truth.max(), 0) + 1, truth.size))
    shared, ious = (members @ true.T).tocoo(), np.zeros(len(known))
    own, other = shared.coords
    np.maximum.at(ious, own, shared.data / (known[own] + np.diff(true.indptr)[other] - shared.data))
    return np.where(2 * known > near, ious, np.nan)


def _fit_chooser(
    plan: Plan, settings: ObjectSettings, trials: Pieces[_Trial]
) -> tuple[Chooser, ObjectCounts]:
    """Fit a chooser to all the trials, and count each image by one that has not seen its fold."""
    count = partial(_count, plan, settings, trials)
    usual, own = (_fit_folds(plan, trials, penalty) for penalty in _PENALTIES)
    choosers = own if _quality(count(own)) > _quality(count(usual)) + _CLEAR_GAIN else usual
    tried = [[replace(c, threshold=np.array(each)) for c in choosers] for each in _THRESHOLDS]
    # F1 alone would leave out the doubtful objects, and so count too few.
    return max(
        ((by_fold[-1], count(by_fold)) for by_fold in tried),
        key=lambda pair: pair[1].f1("matched_50") - _COST_OF_BIAS * abs(pair[1].bias()),
    )


def _fit_folds(plan: Plan, trials: Pieces[_Trial], penalty: float) -> list[Chooser]:
    """Fit a chooser without each fold, and last one on them all."""
    tables = [(each.features, each.ious) for each in trials]
    folds = plan.fold_of[list(trials.loaders)].repeat([len(ious) for _, ious in tables])
    features, ious = map(np.concatenate, zip(*tables, strict=True))
    by_fold = [~np.isnan(ious) & (folds != fold) for fold in range(plan.folds + 1)]
    return [fit_chooser(features[rows], ious[rows], penalty) for rows in by_fold]


def _count(
    plan: Plan,
    settings: ObjectSettings,
    trials: Pieces[_Trial],
    by_fold: list[Chooser],
) -> ObjectCounts:
    counts = []
    for number, trial in zip(trials.loaders, trials, strict=True):
        chooser, candidates = (
            by_fold[plan.fold_of[number]],
            np.split(trial.pixels, trial.starts[1:-1]),
        )
        worth, threshold = chooser.rate(trial.features), float(chooser.threshold)
        found = choose_objects(candidates, worth, threshold, trial.labels.shape)
        labels = classify_objects(found, trial.labels, settings)[found]
        counts.append(count_matches(trial.truth, trial.true_labels, found, labels, plan.classes))
    return ObjectCounts(np.array(counts))
