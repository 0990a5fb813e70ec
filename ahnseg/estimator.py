"""Segmenter, the scikit-learn estimator that trains on arrays and labels them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from ahnseg.analysis.metrics import Accuracy, confusion_matrix
from ahnseg.api import segment
from ahnseg.config import Config, as_config
from ahnseg.errors import AhnsegError, UsageError, error_context, param
from ahnseg.image.bands import BandChoice, Bands, Spacing, pack_band_choice
from ahnseg.image.classes import VOID, ClassTable, complete_colours
from ahnseg.image.label_maps import LARGEST_VALUE, look_up, mark_void, renumbering
from ahnseg.image.load import preprocess
from ahnseg.image.preprocessing import Preprocessing
from ahnseg.image.shared_bands import layout_of, shared_last_band, shared_preprocessing
from ahnseg.image.stored import StoredBands, name_of, read_bands, read_options_for
from ahnseg.io.axes import name_axes
from ahnseg.io.formats.npy import bare_array
from ahnseg.io.read import ImageLike
from ahnseg.labels.class_mapping import ignored_values
from ahnseg.labels.instances import UNNUMBERED, looks_unnumbered, mark_unknown, read_instances
from ahnseg.labels.masks import raster_of_labels, unmask
from ahnseg.labels.unlabelled import NO_VALUE, check_empty_slices, labelled_part, unlabelled_values
from ahnseg.pipeline.inputs import open_inputs
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.model_file import load_model, save_model
from ahnseg.pipeline.options import Inputs, RegionSources, SegmentOptions, list_regions
from ahnseg.pipeline.probabilities import class_probabilities
from ahnseg.pipeline.result import Segmentation
from ahnseg.runtime.limits import MOST_CLASSES
from ahnseg.runtime.messages import log
from ahnseg.training.band_scaling import fit_preprocessing
from ahnseg.training.crops import LabelledImage
from ahnseg.training.fit import Origin, TrainingOptions, fit_model
from ahnseg.training.stages import Pieces

Images = ImageLike | Sequence[ImageLike]
Labels = ArrayLike | Sequence[ArrayLike]


class Segmenter(BaseEstimator):
    """Learns from labelled images, and labels others.

    A list is a batch of images, and so is an array with one more axis than an image has. To give
    one array as a volume, pass its `axes`.

    Args:
        features: See `train`, as for the next five.
        backbone: A folder with a DINOv2 of any size.
        quick: Spend much less time, for a first trial.
        size: The working scale, as a long side in pixels.
        scale: "fit", "native" or a factor.
        seed: The same data and seed give the same model.
        unlabelled: The value of pixels that have no label, or None if all have one. By default
            `train`'s rule holds: negative values, and 255 beside small class numbers. What a masked
            array hides is always unlabelled.
        config: A Config, a preset's name or the path of a config file, for `predict`.
        jobs: Worker processes. Above 1, a script needs an `if __name__ == "__main__"` guard.
        cache: A folder for the stages of training, which then resumes, and needs less memory.
            Without one, `fit` writes no file.
        progress: Show progress bars on standard error.
        bands: The bands to read, by their numbers from 1, or by name in a file. By default all.
        last_band: "alpha" if the last band is transparency, or "data" if it is not.
        scaling: "set" or "image"; see `train`.
        axes: For stacks; see `segment`, as for the next. They are those of one image.
        spacing: The step along each axis in space.
        series: Which image to read of a file that holds several.
        empty_slices: "unlabelled" or "background"; see `open_dataset`.
        sam: See `train`, as for the next.
        sam_folder: A folder with SAM 2's weights.

    Attributes:
        classes_: The label of each class, in the order of `predict_proba`'s last axis.
        model_: The Model, for `segment` and `evaluate`.

    Example:
        >>> image = np.random.default_rng(0).integers(60, size=(40, 60), dtype=np.uint8)
        >>> image[:, 30:] += 150
        >>> labels = np.full((40, 60), 255)
        >>> labels[5:35, 8], labels[5:35, 50] = 1, 2
        >>> segmenter = ahnseg.Segmenter(quick=True).fit(image, labels)
        >>> segmenter.predict(image)[0, [15, 45]].tolist()
        [1, 2]
    """

    def __init__(
        self,
        *,
        features: str | None = None,
        backbone: str | Path | None = None,
        quick: bool = False,
        size: int | None = None,
        scale: str | float | None = None,
        seed: int = 0,
        unlabelled: int | Literal["auto"] | None = "auto",
        config: Config | str | Path | None = None,
        jobs: int = 1,
        cache: str | Path | None = None,
        progress: bool = False,
        bands: Bands | None = None,
        last_band: str | None = None,
        scaling: str | None = None,
        axes: str | None = None,
        spacing: Spacing | None = None,
        empty_slices: str | None = None,
        series: int | str | None = None,
        sam: bool = True,
        sam_folder: str | Path | None = None,
    ) -> None:
        self.features, self.backbone, self.quick = features, backbone, quick
        self.size, self.scale, self.seed = size, scale, seed
        self.unlabelled, self.config = unlabelled, config
        self.jobs, self.cache, self.progress = jobs, cache, progress
        self.bands, self.last_band, self.scaling = bands, last_band, scaling
        self.axes, self.spacing, self.empty_slices = axes, spacing, empty_slices
        self.series, self.sam, self.sam_folder = series, sam, sam_folder

    def fit(
        self, images: Images, labels: Labels | None = None, *, instances: Labels | None = None
    ) -> Self:
        """Learn from a list of images, or from one.

        Args:
            images: Arrays of shape (height, width) or (height, width, bands), stacks, or paths.
            labels: For each, whole numbers from 0 to 65535, of its shape without its bands: a whole
                mask, or a few strokes or slices among `unlabelled` pixels.
            instances: For each, an array of that shape which numbers its objects from 1. It is 0
                elsewhere, and negative where unlabelled. With no `labels`, the objects are class 1.

        Returns:
            The Segmenter itself.
        """
        as_config(self.config)  # a mistake in it should not wait until training is over
        cache = None if self.cache is None else Path(self.cache)
        options = TrainingOptions(
            self.features,
            self.backbone,
            self.seed,
            self.size,
            self.scale,
            self.quick,
            self.jobs,
            self.progress,
            cache,
            scaling=self.scaling,
            sam=self.sam,
            sam_folder=self.sam_folder,
        )
        choice = self._choice()
        batch, masks = _pair_up(images, instances if labels is None else labels, choice)
        objects = [] if instances is None else _pair_up(images, instances, choice)[1]
        if labels is None:
            masks = [np.where(each < 0, NO_VALUE, each > 0) for each in objects]
        values = _class_values(masks, "auto" if labels is None else self.unlabelled)
        names = [f"image {number}" for number in range(len(batch))]
        stored, preprocessing = _read_images(batch, masks, choice)
        read = partial(_numbers, values, check_empty_slices(self.empty_slices))
        pairs = list(zip(stored, map(read, stored, masks, names), strict=True))
        preprocessing = fit_preprocessing(preprocessing, Pieces.of(pairs), self.scaling)
        examples = [
            LabelledImage(preprocess(each, preprocessing), numbers[None]) for each, numbers in pairs
        ]
        if objects:
            examples = _with_objects(examples, objects)
        classes = ClassTable(
            tuple(f"class {value}" for value in values),
            complete_colours([None] * len(values)),
            values,
        )
        origin = Origin("labels", "arrays", "grey", names, preprocessing, keeps_values=True)
        return self._with(fit_model(Pieces.of(examples), classes, origin, options))

    def predict(
        self, image: Images, *, regions: RegionSources = None, strict_regions: bool | None = None
    ) -> np.ndarray | list[np.ndarray]:
        """Label an image as `segment` does, or each of a batch. See `segment` for regions."""
        if list_regions(regions) and self._is_batch(image):
            raise UsageError(f"{param('regions')} belong to one image; predict each on its own")

        def label(one: ImageLike) -> np.ndarray:
            return self._segment(one, regions, strict_regions).labels

        return self._for_each(label, image)

    def predict_objects(self, image: Images) -> np.ndarray | list[np.ndarray]:
        """Number an image's objects from 1, with 0 around them, or those of each of a batch."""
        if not self._model().finder:
            raise UsageError(f"this model has no objects; fit one with {param('instances')}")
        return self._for_each(lambda one: np.asarray(self._segment(one).objects), image)

    def predict_proba(self, image: Images) -> np.ndarray | list[np.ndarray]:
        """Find the classifier's probabilities, before any smoothing, with the classes last."""
        options = SegmentOptions(as_config(self.config), self._model(), self._choice())

        def classify(one: ImageLike) -> np.ndarray:
            opened = open_inputs(Inputs(one), options)
            return opened.image.grid.as_stored(class_probabilities(opened.image, opened.scorer))

        return self._for_each(classify, image)

    def score(self, images: Images, labels: Labels) -> float:
        """Measure the mean IoU over all the labelled pixels, as `evaluate` does.

        Args:
            images: As for `fit`.
            labels: As for `fit`. A class that the model has not learned counts as missed.

        Returns:
            A fraction, from 0 to 1.
        """
        batch, masks = _pair_up(images, labels, choice := self._choice())
        model = self._model()
        known = model.encoding.values
        values = _class_values([*masks, known], self.unlabelled, known.tolist())
        empty_slices = check_empty_slices(self.empty_slices) or "background"
        confusion = np.zeros((len(values), len(values)), np.int64)
        for number, (image, mask) in enumerate(zip(batch, masks, strict=True)):
            stored = read_bands(image, choice, model.preprocessing, mask)
            truth = _numbers(values, empty_slices, stored, mask, f"image {number}")
            result = self._segment(preprocess(stored, model.preprocessing))
            found = look_up(renumbering(np.searchsorted(values, known)), result.numbers)
            confusion += confusion_matrix(truth, found, len(values))
        if not confusion.any():
            raise AhnsegError("labels: no pixel is labelled; give some to score")
        return Accuracy(confusion).mean_iou

    def save(self, path: str | Path) -> None:
        """Write the model atomically, as a file that `ahnseg segment --model` reads too."""
        save_model(self._model(), path)

    @classmethod
    def load(cls, path: str | Path, *, backbone: str | Path | None = None) -> Self:
        """Make a fitted Segmenter from any model file. `backbone` is as for `load_model`."""
        model = load_model(path, backbone=backbone)
        features, seed = next(iter(model.weights)), model.training.get("seed", 0)
        return cls(features=features, backbone=backbone, seed=seed)._with(model)

    def _segment(
        self, image: Any, regions: RegionSources = None, strict_regions: bool | None = None
    ) -> Segmentation:
        names = "jobs", "progress", "bands", "last_band", "axes", "spacing", "series"
        keywords = {name: getattr(self, name) for name in names}
        keywords |= {"stack": True, "regions": regions, "strict_regions": strict_regions}
        return segment(image, self._model(), self.config, **keywords)

    def _choice(self) -> BandChoice:
        return pack_band_choice(
            self.bands, self.last_band, self.axes, self.spacing, True, self.series
        )

    def _is_batch(self, images: Any) -> bool:
        """Tell whether the argument is several images.

        An array is one if it has an axis too many. A model of volumes takes those for time.
        """
        if not isinstance(images, np.ndarray):
            return isinstance(images, list | tuple)
        how = read_options_for(self._choice(), self._model().preprocessing)
        if how.axes:
            return len(how.axes) < images.ndim
        if how.wants_volume or how.spacing[2:] or images.ndim not in (3, 4):
            return False
        return name_axes(bare_array(images), how)[0].startswith("ZYX")

    def _for_each(
        self, work: Callable[[ImageLike], np.ndarray], images: Any
    ) -> np.ndarray | list[np.ndarray]:
        if not self._is_batch(images):
            return work(images)
        results = [work(image) for image in images]
        return np.stack(results) if isinstance(images, np.ndarray) else results

    def _with(self, model: Model) -> Self:
        self.model_, self.classes_ = model, model.encoding.values
        return self

    def _model(self) -> Model:
        if not hasattr(self, "model_"):
            raise NotFittedError(
                "this Segmenter has no model yet; call `fit`, or use `Segmenter.load`"
            )
        return self.model_


def _pair_up(
    images: Any, labels: Any, choice: BandChoice
) -> tuple[list[ImageLike], list[np.ndarray]]:
    if not isinstance(images, list | tuple) and not _are_many(images, labels, choice):
        images, labels = [images], [labels]
    if not hasattr(labels, "__len__") or len(images) != len(labels) or not len(images):
        raise UsageError(
            "images and labels do not pair up; give one image and its labels, or "
            "two lists of the same length"
        )
    return list(images), [unmask(each) for each in labels]


def _with_objects(examples: list[LabelledImage], given: list[np.ndarray]) -> list[LabelledImage]:
    found = []
    for number, (example, own) in enumerate(zip(examples, given, strict=True)):
        with error_context(f"the instances of image {number}"):
            found.append(mark_unknown(read_instances(own, example.image.grid), example.labels))
    if 2 * sum(map(looks_unnumbered, found)) > len(found):
        raise AhnsegError(f"instances: {UNNUMBERED}")
    return [replace(each, objects=own) for each, own in zip(examples, found, strict=True)]


def _are_many(images: Any, labels: Any, choice: BandChoice) -> bool:
    """Tell whether one array holds separate images, and not the slices of a volume."""
    how = choice.read_options
    if not isinstance(images, np.ndarray) or np.ndim(labels) < 3:
        return False
    if how.axes:
        return len(how.axes) < images.ndim
    return not how.spacing[2:] and np.shape(labels) == images.shape[:3]


def _class_values(
    masks: list[np.ndarray], unlabelled: int | str | None, known: Collection[int] = ()
) -> tuple[int, ...]:
    """List the values that are not unlabelled. The `known` ones are classes in any case."""
    if any(mask.dtype.kind not in "biuf" for mask in masks):
        raise AhnsegError("labels: are not numbers; number the classes, from 0 or from 1")
    found = np.unique(np.concatenate([np.unique(mask) for mask in masks])).astype(float)
    ignore = None if unlabelled == "auto" else ignored_values(unlabelled) or ()
    left_out = unlabelled_values(found.tolist(), [NO_VALUE], ignore)
    values = found[~np.isin(found, left_out) | np.isin(found, list(known))]
    is_usable = (values == np.rint(values)) & (values >= 0) & (values <= LARGEST_VALUE)
    if not is_usable.all():
        raise AhnsegError(
            f"labels: hold {values[~is_usable][0]:g}; use whole numbers from 0 to {LARGEST_VALUE}, "
            f"and {param('unlabelled')} for pixels that have no class"
        )
    if not 2 <= len(values) <= MOST_CLASSES:
        raise AhnsegError(
            f"labels: have {len(values)} value(s) beside the unlabelled; give 2 to {MOST_CLASSES} "
            f"classes, or say what is unlabelled with {param('unlabelled')}"
        )
    return tuple(int(value) for value in values)


def _read_images(
    batch: list[ImageLike], masks: list[np.ndarray], choice: BandChoice
) -> tuple[list[StoredBands], Preprocessing]:
    """Read the images with one shared choice of bands, as in a data set."""

    def read(choice: BandChoice, preprocessing: Preprocessing | None = None) -> list[StoredBands]:
        images = []
        for number, one in enumerate(batch):
            with error_context(name := name_of(one, f"image {number}")):
                images.append(
                    replace(read_bands(one, choice, preprocessing, masks[number]), name=name)
                )
        return images

    images = read(choice)
    if last_band := shared_last_band(list(map(layout_of, images))):
        images = read(choice := replace(choice, last_band=last_band))
    preprocessing, misfits = shared_preprocessing({each.name: layout_of(each) for each in images})
    if misfits:
        raise AhnsegError(misfits[0])
    for image in images:
        for note in image.notes:
            log.warning("%s: %s", image.name, note)
    return read(choice, preprocessing), preprocessing


def _numbers(
    values: tuple[int, ...],
    empty_slices: str | None,
    image: StoredBands,
    mask: np.ndarray,
    name: str,
) -> np.ndarray:
    grid = image.grid
    if mask.shape != (shape := grid.axis_layout.shape if grid.axis_layout else grid.shape):
        raise AhnsegError(
            f"{name}: has shape {shape}, but its labels have {mask.shape}; give one "
            "class number for each pixel"
        )
    numbers = np.where(np.isin(mask, values), np.searchsorted(values, mask), VOID).astype(np.uint8)
    if grid.axis_layout:
        numbers = raster_of_labels(numbers, grid).values[..., 0]
    # Whoever marks some voxels as unlabelled means the others' zeros.
    if grid.is_stack and values[0] == 0 and (empty_slices or numbers.max() != VOID):
        labelled, empty = labelled_part(numbers, 0, grid.thickness, empty_slices)
        mark_void(numbers, labelled)
        if empty:
            taken = "background" if labelled is None else "unlabelled"
            advice = f"to choose, pass {param('empty_slices')}"
            log.info("%s: its %d empty slices are taken as %s; %s", name, empty, taken, advice)
    mark_void(numbers, image.valid)
    return numbers
