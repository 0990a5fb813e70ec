"""The plan of a training run: its folds, its class weights and its budgets."""

from dataclasses import dataclass

import numpy as np

from ahnseg.config import Weights
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import look_up, renumbering
from ahnseg.image.resample import (
    resize_nearest,
    resize_strokes,
)
from ahnseg.pipeline.model import TrainingScale
from ahnseg.runtime.limits import LEAST_IMAGES
from ahnseg.training.crops import (
    FOLDS,
    Crop,
    LabelledImage,
    choose_windows,
    cut_into_parts,
    pick_evenly,
)
from ahnseg.training.recipe import Recipe, limit_budget
from ahnseg.training.stages import Pieces

# Between 0, which favours global accuracy, and 1, which favours the class average.
_BALANCE = 0.4
_USUAL_CLASSES = 32
_HARMLESS_LOSS_ON_STROKES, _CHANCE_OF_ONE_SHAPE = 0.06, 0.35
_THINNED_PIXELS, _LEAST_PIXELS_TO_THIN, _MOST_STRIDE = 80_000, 40_000, 4


@dataclass(frozen=True)
class Plan:
    """What is decided before anything is learned. Images are known by their numbers.

    Attributes:
        in_parts: With too few images to hold any out, each is listed several times, and each time
            another part of its labels counts.
        from_strokes: Most images have only sparse labels.
        held_out: The images whose out-of-fold predictions the later stages learn from.
        judged: By class, whether one fold can show how well the others have learned it.
        shown: By class, whether any label shows it.
        examples_of_classes: The images in which one class or another has its largest share.
        shapes: How many separate polygons, lines, points or areas are labelled.
        tile: The side of the tiles around a large scene's sparse labels, if those are its images.
        filled_with: If the masks were filled in from strokes, the weights that smoothed them.
        may_drop_dinov2: The user has not asked for it by name.
        reaches: If the images are sub-volumes of volumes, how far the filters reach across slices.
    """

    in_parts: bool
    from_strokes: bool
    classes: int
    long_side: int
    scale: TrainingScale
    class_weights: np.ndarray
    fold_of: np.ndarray
    held_out: list[int]
    judged: np.ndarray
    shown: np.ndarray
    examples_of_classes: list[int]
    recipe: Recipe
    seed: int
    shapes: int = 0
    tile: int = 0
    filled_with: Weights | None = None
    may_drop_dinov2: bool = False
    reaches: np.ndarray | None = None

    @property
    def folds(self) -> int:
        """The number of folds. The learner with this number sees every image."""
        return int(self.fold_of.max()) + 1

    @property
    def judges_every_class(self) -> bool:
        return bool(self.judged[self.shown].all())

    @property
    def classifiers(self) -> int:
        """The first stages to fit: one for each fold, and one on all if the folds lack a class."""
        return self.folds + (not self.judges_every_class)

    @property
    def is_volume(self) -> bool:
        return self.reaches is not None

    @property
    def usual_pixels(self) -> int:
        """Of an image in the usual proportions, for planning."""
        return self.tile**2 or self.long_side**2 * 3 // 4

    @property
    def images(self) -> list[int]:
        return list(range(len(self.fold_of)))

    @property
    def emphasis(self) -> np.ndarray:
        """Rare classes' regions pull harder, or the background would wear small objects away."""
        roots = np.sqrt(self.class_weights)
        return roots / roots.mean()

    @property
    def has_points(self) -> bool:
        """Whether the labels may be single pixels, which thinning or shrinking would lose."""
        return self.from_strokes and self.recipe.is_spectral

    @property
    def stride(self) -> int:
        """Blending and tuning look at every so many rows and columns."""
        if self.usual_pixels < _LEAST_PIXELS_TO_THIN or self.has_points or self.is_volume:
            return 1
        return int(np.clip(round((self.usual_pixels / _THINNED_PIXELS) ** 0.5), 2, _MOST_STRIDE))

    def stride_for(self, image: int) -> int:
        """Return the stride of a held-out image's scores."""
        return 1 if image in self.checked else self.stride

    @property
    def checked(self) -> list[int]:
        """The held-out images that are also scored at full size."""
        if self.is_volume:  # few are held out, and tuning has seen them at full size
            return self.held_out
        most = self.cut_for_classes(self.recipe.checked_pixels // self.usual_pixels)
        return pick_evenly(self.held_out, max(most, 2))

    @property
    def compares_features(self) -> bool:
        """Whether held-out labels can show which features another image needs.

        Parts of one image are too alike, and strokes avoid the outlines. With bands, the rest of
        the same scene is usually what is wanted.
        """
        is_fair = self.recipe.is_spectral or not (self.in_parts or self.from_strokes)
        return is_fair and self.can_be_scored

    @property
    def fits_trees(self) -> bool:
        """Whether trees are tried. They would unlearn a class that is never held out."""
        is_safe = self.can_be_scored and self.judges_every_class
        return is_safe and self.recipe.sparseness < 1 and self.classes <= _USUAL_CLASSES

    @property
    def can_be_scored(self) -> bool:
        """Whether any true labels are held out, to tune the weights on and to give a figure."""
        return not self.filled_with and bool(self.judged.any())

    @property
    def harmless_loss(self) -> float:
        """In mean IoU. Strokes show what smoothing costs thin things, and not what it mends."""
        return _HARMLESS_LOSS_ON_STROKES * self.recipe.sparseness + self.chance

    @property
    def chance(self) -> float:
        """In held-out mean IoU: how much one choice may beat another by the luck of the labels."""
        scored = self.shapes * len(self.checked) / len(self.images)
        return (
            self.recipe.sparseness * _CHANCE_OF_ONE_SHAPE / scored**0.5
            if self.has_points and scored
            else 0.0
        )

    def cut_for_classes(self, budget: int) -> int:
        """Cut a budget of images or samples where many classes make each one dearer."""
        return budget * _USUAL_CLASSES // max(self.classes, _USUAL_CLASSES)

    def random(self, *purpose: int | str) -> np.random.Generator:
        """Make a random stream that depends on the seed and the purpose, not on timing."""
        return np.random.default_rng([self.seed, *repr(purpose).encode()])

    def training_rows(self, image_of_row: np.ndarray, fold: int) -> np.ndarray:
        """List the rows that a fold's learner may see."""
        return np.flatnonzero(self.fold_of[image_of_row] != fold)

    def at_working_scale(self, labelled: LabelledImage) -> LabelledImage:
        if self.scale.default == "fit":
            factor = self.long_side / max(labelled.image.shape[-2:])
        else:  # the textons' plan has a shorter long side than the window's
            factor = self.scale.factor * self.long_side / max(self.scale.window)
        return labelled.scaled(factor, resize_strokes if self.has_points else resize_nearest)

    def to_judge(self, labels: np.ndarray) -> np.ndarray:
        """Make VOID those classes of a held-out image that its learners have never seen."""
        return look_up(renumbering(np.where(self.judged, range(self.classes), VOID)), labels)


def make_plan(
    crops: list[Crop],
    from_strokes: bool,
    long_side: int,
    scale: TrainingScale,
    recipe: Recipe,
    seed: int,
    reaches: np.ndarray | None = None,
) -> tuple[Plan, Pieces[LabelledImage]]:
    """Make the plan, and return it with its images at their full size."""
    if in_parts := len({each.group for each in crops}) < LEAST_IMAGES:
        parts = max(FOLDS // len(crops), 2)
        whole_shapes = from_strokes and (recipe.is_spectral or reaches is not None)
        crops = [part for each in crops for part in cut_into_parts(each, parts, whole_shapes)]
    shares = np.array([each.class_shares for each in crops])
    if reaches is None:
        fold_of, held_out = deal_folds(
            shares, limit_budget(recipe.held_out_images, long_side), seed
        )
    else:
        fold_of, held_out = _deal_subvolumes(crops, recipe.held_out_voxels, seed)
    judged = _in_two_folds(shares > 0, fold_of)
    if np.count_nonzero(judged & shares[held_out].any(axis=0)) < 2:  # one alone is always found
        judged[:] = False
    plan = Plan(
        in_parts=in_parts,
        from_strokes=from_strokes,
        classes=shares.shape[1],
        long_side=long_side,
        scale=scale,
        class_weights=_class_weights(shares.mean(axis=0)),
        fold_of=fold_of,
        held_out=held_out,
        judged=judged,
        shown=np.asarray(shares.any(axis=0)),
        reaches=reaches,
        examples_of_classes=np.unique(shares.argmax(axis=0)[shares.any(axis=0)]).tolist(),
        recipe=recipe,
        seed=seed,
    )
    return plan, Pieces({number: each.load for number, each in enumerate(crops)})


def deal_folds(shares: np.ndarray, most_held_out: int, seed: int) -> tuple[np.ndarray, list[int]]:
    """Choose each image's fold, and the images whose out-of-fold predictions are wanted."""
    # Dealing images out by their rarest class puts every class in as many folds as it can be.
    frequency = np.count_nonzero(shares, axis=0)
    rarest = np.where(shares > 0, frequency, len(shares) + 1).argmin(axis=1)
    order = np.lexsort((np.random.default_rng(seed).random(len(shares)), rarest)).tolist()
    held_out = pick_evenly(order, most_held_out)
    # Those are dealt first, or every fourth image might be chosen, and all fall in one fold.
    chosen = set(held_out)
    dealt = held_out + [image for image in order if image not in chosen]
    return _with_classes_spread(np.argsort(dealt) % FOLDS, shares > 0), held_out


def _deal_subvolumes(
    subvolumes: list[Crop], voxels: int, seed: int
) -> tuple[np.ndarray, list[int]]:
    """Deal groups into folds. Each fold holds out the sub-volumes that show its classes best."""
    groups = list(dict.fromkeys(each.group for each in subvolumes))
    group_of = np.array([groups.index(each.group) for each in subvolumes])
    shares = np.array([each.class_shares for each in subvolumes])
    by_group = np.array([shares[group_of == group].sum(axis=0) for group in range(len(groups))])
    fold_of = deal_folds(by_group, len(groups), seed)[0][group_of]
    quota, held_out = max(voxels // FOLDS // subvolumes[0].load().labels.size, 1), []
    for fold in np.unique(fold_of):
        own = np.flatnonzero(fold_of == fold)
        held_out += own[choose_windows(list(shares[own]), quota)].tolist()
    return fold_of, sorted(held_out)


def _with_classes_spread(fold_of: np.ndarray, shows: np.ndarray) -> np.ndarray:
    """Swap images between folds, where all of a class's images fell in one."""
    for label in np.flatnonzero(shows.sum(axis=0) > 1):
        judged, image = _in_two_folds(shows, fold_of), np.flatnonzero(shows[:, label])[-1]
        if judged[label]:
            continue
        for other in np.flatnonzero(fold_of != fold_of[image]):
            trial = fold_of.copy()
            trial[image], trial[other] = fold_of[other], fold_of[image]
            if _in_two_folds(shows, trial).sum() > judged.sum():
                fold_of = trial
                break
    return fold_of


def _in_two_folds(shows: np.ndarray, fold_of: np.ndarray) -> np.ndarray:
    """Tell for each class whether two folds have it, from (images, classes) booleans."""
    return np.asarray(sum(shows[fold_of == fold].any(axis=0) for fold in range(FOLDS)) > 1)


def _class_weights(shares: np.ndarray) -> np.ndarray:
    """Weigh rare classes more, but not absent ones, which would win wherever others are unsure."""
    weights = (np.where(shares > 0, shares, shares.max()) + 1e-4) ** -_BALANCE
    return (weights / weights.mean()).astype(np.float32)
