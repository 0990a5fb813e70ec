"""Train a model from a data set on disk."""

import logging
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ahnseg.backbones.weights import backbone_files
from ahnseg.datasets.dataset import Dataset, Sample, require_dataset
from ahnseg.errors import AhnsegError, param
from ahnseg.image.classes import ClassTable
from ahnseg.image.label_maps import LARGEST_VALUE
from ahnseg.image.load import preprocess
from ahnseg.image.stored import StoredBands
from ahnseg.io.write import require_safe
from ahnseg.pipeline.model import Model
from ahnseg.runtime.folders import cache_folder
from ahnseg.runtime.messages import tell_choice
from ahnseg.training.band_scaling import fit_preprocessing
from ahnseg.training.crops import LabelledImage
from ahnseg.training.fit import Origin, TrainingOptions, fit_model
from ahnseg.training.stages import Pieces


def train(
    dataset: Dataset,
    output: str | Path | None = None,
    *,
    features: str | None = None,
    backbone: str | Path | None = None,
    seed: int = 0,
    size: int | None = None,
    scale: str | float | None = None,
    quick: bool = False,
    hold_out: bool = True,
    jobs: int = 1,
    cache: str | Path | None = None,
    progress: bool = False,
    scaling: str | None = None,
    sam: bool = True,
    sam_folder: str | Path | None = None,
) -> Model:
    """Learn a model from the train and validation splits together, by cross-validation.

    An interrupted run resumes when it is called again with the same data and options.

    Args:
        dataset: What `open_dataset` returned.
        output: Where to save the model, if anywhere. The stages are kept until it is saved.
        features: "both", "textons" or "pretrained". By default pretrained, without DINOv2 if
            the filters alone do as well on held-out labels.
        backbone: A folder with a DINOv2 of any size. By default the small one is downloaded.
        seed: The same data and seed give the same model.
        size: The working scale, as a long side in pixels. By default the images' own, or a
            smaller one if their masks would lose almost nothing by it.
        scale: "fit" scales every image to `size`, as suits photos. With "native", or a factor, a
            pixel has a fixed size, large images are sampled in windows, and `size` is that of a
            window. By default it is "native" for maps, and for images that must stay large.
            Images that state a pixel size count as "native" too. With no `scale`, the model asks
            for one on an image of quite another size whose pixel size it cannot compare.
        quick: Spend much less time, for a first trial.
        hold_out: If there is no test split, keep images back for `evaluate`: the val split, or
            else a seeded 15%. A test split is never trained on.
        jobs: Worker processes. Above 1, a script needs an `if __name__ == "__main__"` guard.
        cache: A folder in which finished stages stay. By default they are removed at the end.
        progress: Show progress bars on standard error.
        scaling: For 16-bit or float images or many bands: "set" gives all the images one scale of
            values, and "image" gives each its own. By default held-out labels decide.
        sam: If the labels have objects, try whether SAM 2 helps to find them. A training that is
            `quick`, or of the textons alone, does so only if it is given a `sam_folder`.
        sam_folder: A folder with SAM 2's weights. By default they are downloaded.

    Returns:
        The Model.

    Example:
        >>> dataset = ahnseg.open_dataset("folder", "my-data")
        >>> ahnseg.train(dataset, "trial.npz", quick=True).class_names
        ('sky', 'road', 'house', 'pole')
    """
    require_dataset(dataset)
    folder, keeps_cache = Path(cache or cache_folder() / "training"), cache is not None
    options = TrainingOptions(
        features, backbone, seed, size, scale, quick, jobs, progress, folder, keeps_cache, scaling
    )
    options = replace(options, sam=sam, sam_folder=sam_folder)
    if output:
        weights = *backbone_files(backbone), *backbone_files(sam_folder)
        require_safe([Path(output)], dataset.inputs(*weights))
    examples, origin = labelled_images(dataset, seed, hold_out, scaling)
    return fit_model(examples, dataset.classes, origin, options, output)


def labelled_images(
    dataset: Dataset, seed: int, hold_out: bool, scaling: str | None = None
) -> tuple[Pieces[LabelledImage], Origin]:
    """List the images to train on. Each is read when it is needed."""
    found, classes = dataset.findings, dataset.classes
    samples = [
        replace(s, preprocessing=found.preprocessing)
        for s in _training_samples(dataset, seed, hold_out)
    ]
    preprocessing = fit_preprocessing(
        found.preprocessing, Pieces.of(samples).then(partial(_read_stored, classes)), scaling
    )
    examples = Pieces.of(replace(sample, preprocessing=preprocessing) for sample in samples)
    names, form = [sample.name for sample in samples], _mask_form(dataset)
    # Viewers show a stack's labels as numbers, so those should be the masks' own.
    indices = classes.indices
    can_keep = preprocessing.is_volume and 0 <= min(indices) <= max(indices) <= LARGEST_VALUE
    keeps_values = found.keeps_values or can_keep
    origin = Origin(
        str(dataset.root), dataset.kind, form, names, preprocessing, keeps_values, _folders(dataset)
    )
    return examples.then(partial(_read, classes)), origin


def _folders(dataset: Dataset) -> str:
    """Identify a data set by its folders, which stay the same when more images are labelled."""
    files = (file for sample in dataset.samples for file in (sample.image, sample.mask))
    return ascii(sorted({str(file.path.parent.resolve()) for file in files}))


def _read_stored(classes: ClassTable, sample: Sample) -> tuple[StoredBands, np.ndarray]:
    stored = sample.stored()
    return stored, sample.truth(preprocess(stored, keeps_depth=True), classes)


def _read(classes: ClassTable, sample: Sample) -> LabelledImage:
    image = sample.decoded()
    first, *others = sample.truths(image, classes)
    # A large stack's labels stay on disk, unless they are copied.
    masks = np.stack([first, *others]) if others else first[None]
    return LabelledImage(image, masks, sample.painted, sample.objects(image, first))


def _training_samples(dataset: Dataset, seed: int, hold_out: bool) -> tuple[Sample, ...]:
    samples = dataset.for_training(seed, hold_out)
    if hold_out and dataset.held_out_split == "val":
        advice = f"{param('hold_out', False)} trains on it too"
        tell_choice(f"With no test split, val is held out for scoring; {advice}", logging.INFO)
    if hold_out and dataset.split("test", seed) and samples == dataset.samples:
        tell_choice(
            f"{dataset.root}: has too few images to keep any back for testing, so all "
            f"{len(samples)} are trained on"
        )
    if not samples:
        raise AhnsegError(
            f"{dataset.root}: has no labelled images to train on; add some to its train split, or "
            f"pass their brush strokes as {param('scribbles')}"
        )
    if 0 < len(without := [sample for sample in samples if not sample.instances]) < len(samples):
        raise AhnsegError(
            f"{without[0].image}: has no instance map, as {len(samples) - len(without)} other "
            f"training image(s) have; add one of its name, or pass {param('instances', False)}"
        )
    return samples


def _mask_form(dataset: Dataset) -> str:
    """Find how most masks are stored, so that `segment --export mask` can store its own alike."""
    forms = Counter(values.form for values in dataset.findings.masks.values())
    if not forms:  # MSRC's masks, and shapes, are not read on opening
        return "rgb" if dataset.kind == "msrc" else "palette"
    return forms.most_common(1)[0][0]
