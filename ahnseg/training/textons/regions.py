"""Training and calibrating the classifiers of segments and super-segments."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from ahnseg.config import Config
from ahnseg.evaluation.accuracy import confusion_matrix
from ahnseg.hierarchy.evidence import Evidence
from ahnseg.hierarchy.layers import find_layers
from ahnseg.imaging.layer import Layer
from ahnseg.imaging.partition import Partition, partition_from
from ahnseg.imaging.picture import Picture
from ahnseg.training.blending import fit_blend
from ahnseg.training.descent import quantise
from ahnseg.training.job import EVERY_FOLD, FOLDS, Job
from ahnseg.training.sampling import Examples, fit_to_examples, joined, samples_per_view, views
from ahnseg.training.stages import Stages
from ahnseg.training.textons.first_learners import Dictionaries
from ahnseg.training.textons.stack import OPINIONS
from ahnseg.unaries.blend import Blend
from ahnseg.unaries.perceptron import Perceptron
from ahnseg.unaries.textons.classifier import Opinions, Stack
from ahnseg.unaries.textons.coding import Textons, encode, encode_both_ways
from ahnseg.unaries.textons.descriptors import filter_bank
from ahnseg.unaries.textons.regions import (
    RegionClassifier,
    region_features,
    region_opinions,
    region_scores,
    shape_features,
)

_LAYERS = 2
_MOST_VIEWS = 4
_HIERARCHIES, _SAMPLES, _JUDGED = "hierarchies", "region samples", "out-of-fold regions"


@dataclass(frozen=True)
class _Hierarchy:
    """Each layer's partitions as one (partitions, height, width) array."""

    ids: tuple[np.ndarray, ...]
    merged_from: np.ndarray

    def layers(self) -> tuple[Layer, ...]:
        segments, supers = (
            tuple(Partition(one.astype(np.int32)) for one in ids) for ids in self.ids
        )
        return Layer(segments), Layer(supers, tuple(self.merged_from.tolist()))


@dataclass(frozen=True)
class _Judged:
    """For each layer: its calibration's input, and each region's labelled pixels by class."""

    opinions: tuple[np.ndarray, ...]
    counts: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class HeldOut:
    """What it takes to rebuild an image's evidence as if no classifier had seen it."""

    stacks: tuple[Stack, ...]
    calibrations: tuple[Blend, ...]

    def evidence(self, job: Job, image: int) -> tuple[Evidence, np.ndarray]:
        """The evidence and the true labels of one of `job.held_out`."""
        photo, truth = job.load(image)
        picture, opinions = Picture(photo), job.cache.load(OPINIONS, image, Opinions)
        pixels = self.stacks[job.fold_of[image]].log_probabilities(opinions, filter_bank(picture))
        judged = zip(
            self.calibrations, job.cache.load(_JUDGED, image, _Judged).opinions, strict=True
        )
        scores = tuple(blend.log_probabilities(views) for blend, views in judged)
        layers = job.cache.load(_HIERARCHIES, image, _Hierarchy).layers()
        return Evidence(picture, pixels, layers, scores, job.emphasis), truth


def train_regions(
    stages: Stages,
    dictionaries: Dictionaries,
    stacks: tuple[Stack, ...],
) -> tuple[tuple[RegionClassifier, ...], HeldOut]:
    job, sets = stages.job, FOLDS + 1
    stages.run(_HIERARCHIES, _find_hierarchy, stacks, job.held_out)
    stages.run(_SAMPLES, _sample_regions, dictionaries, job.held_out)
    nets = stages.collect("region classifiers", _fit_regions, None, _LAYERS * sets, Perceptron)
    stages.run(_JUDGED, _judge, (dictionaries, stacks, nets), job.held_out)
    calibrations = stages.collect("calibration", _calibrate, None, _LAYERS, Blend)
    final = tuple(map(RegionClassifier, nets[EVERY_FOLD::sets], calibrations))
    return final, HeldOut(stacks, calibrations)


def _find_hierarchy(job: Job, stacks: tuple[Stack, ...], image: int) -> _Hierarchy:
    photo, fold = job.load(image)[0], job.fold_of[image]
    picture, opinions = Picture(photo), job.cache.load(OPINIONS, image, Opinions)
    scores = stacks[fold].log_probabilities(opinions, filter_bank(picture))
    layers = find_layers(picture, scores, Config())
    ids = tuple(np.stack([p.ids for p in layer.partitions]).astype(np.uint16) for layer in layers)
    return _Hierarchy(ids, np.array(layers[1].merged_from))


def _class_counts(partition: Partition, truth: np.ndarray, classes: int) -> np.ndarray:
    counts = confusion_matrix(truth, partition.ids, classes, len(partition))
    return np.ascontiguousarray(counts.T, np.float32)


def _sample_regions(job: Job, dictionaries: Dictionaries, image: int) -> tuple[Examples, ...]:
    (photo, truth), random = job.load(image), job.random("regions", image)
    segments, supers = job.cache.load(_HIERARCHIES, image, _Hierarchy).ids
    # Super-segments are few, so the coarsest segments and the true regions join their examples.
    sources = list(segments), [*supers, *segments[-2:], truth]
    found: list[list[Examples]] = [[] for _ in sources]
    for view in islice(views(job, photo, random), _MOST_VIEWS):
        textons, labels = encode(view.picture, dictionaries), view.warp(truth)
        for examples, maps in zip(found, sources, strict=True):
            count = -(-2 * samples_per_view(job) // len(maps))
            for ids in maps:
                partition = partition_from(view.warp(ids))
                counts = _class_counts(partition, labels, len(job.classes))
                examples.append(_draw_regions(textons, partition, counts, count, random))
    return tuple(map(joined, found))


def _draw_regions(
    textons: Textons,
    partition: Partition,
    counts: np.ndarray,
    most: int,
    random: np.random.Generator,
) -> Examples:
    labelled = counts.sum(axis=1)
    chances = counts @ (counts.sum(axis=0) + 1) ** -0.5 * (labelled > 0.3 * partition.areas)
    usable = np.flatnonzero(chances)
    drawn = usable[np.argsort(random.exponential(size=len(usable)) / chances[usable])[:most]]
    # Regions that were not drawn are pooled into one last row, which saves most of the work.
    slot = np.full(len(partition), len(drawn))
    slot[drawn] = np.arange(len(drawn))
    shape = shape_features(partition)[np.append(drawn, 0)]
    features = region_features(textons, slot[partition.ids], shape)[:-1]
    return Examples(quantise(features), counts[drawn] / labelled[drawn, None])


def _fit_regions(job: Job, _: None, number: int) -> Perceptron:
    layer, fold = divmod(number, FOLDS + 1)
    parts = {
        i: job.cache.load(_SAMPLES, i, tuple[Examples, ...])[layer] for i in sorted(job.held_out)
    }
    return fit_to_examples(job, parts, fold, job.seed + 100 + number)


def _judge(
    job: Job, given: tuple[Dictionaries, tuple[Stack, ...], tuple[Perceptron, ...]], image: int
) -> _Judged:
    dictionaries, stacks, nets = given
    (photo, truth), fold = job.load(image), job.fold_of[image]
    textons, mirrored = encode_both_ways(Picture(photo), dictionaries)
    opinions = job.cache.load(OPINIONS, image, Opinions)
    pixel_scores = stacks[fold].log_probabilities(opinions, textons.filters)
    layers = job.cache.load(_HIERARCHIES, image, _Hierarchy).layers()
    judged, counts = [], []
    for layer, net in zip(layers, nets[fold :: FOLDS + 1], strict=True):
        own = region_scores(net, layer, textons, mirrored)
        judged.append(region_opinions(own, layer, pixel_scores, opinions.scene))
        counts.append(
            np.vstack([_class_counts(p, truth, len(job.classes)) for p in layer.partitions])
        )
    return _Judged(tuple(judged), tuple(counts))


def _calibrate(job: Job, _: None, layer: int) -> Blend:
    parts: list[tuple[np.ndarray, ...]] = []
    most = job.recipe.cells * 64 // max(len(job.classes), 32) // len(job.held_out) + 1
    for image in job.held_out:
        judged = job.cache.load(_JUDGED, image, _Judged)
        counts = judged.counts[layer]
        chance = np.minimum(most * counts.sum(axis=1) / max(counts.sum(), 1), 1)
        kept = job.random("calibration", image).random(len(counts)) < chance
        targets = counts[kept] * job.class_weights / chance[kept, None]
        parts.append((judged.opinions[layer][:, kept], targets))
    return fit_blend(job, parts)
