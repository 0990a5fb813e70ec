"""Fitting the texton source."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.imaging.feature_maps import enlarged
from ahnseg.imaging.picture import Picture
from ahnseg.training.job import Job
from ahnseg.training.stages import Stages
from ahnseg.training.textons.first_learners import train_dictionaries, train_first_learners
from ahnseg.training.textons.stack import OPINIONS, train_stacks
from ahnseg.unaries.textons.classifier import Opinions, Stack
from ahnseg.unaries.textons.descriptors import filter_bank
from ahnseg.unaries.textons.source import TextonSource


@dataclass(frozen=True)
class FittedTextons:
    source: TextonSource
    stacks: tuple[Stack, ...]

    def held_out_scores(self, job: Job, image: int, picture: Picture) -> np.ndarray:
        opinions = job.cache.load(OPINIONS, image, Opinions)
        filters = filter_bank(picture.at_most(int(self.source.long_side)))
        scores = self.stacks[job.fold_of[image]].log_probabilities(opinions, filters)
        return enlarged(scores, picture.shape)


def fit_textons(stages: Stages) -> FittedTextons:
    long_side = min(stages.job.long_side, stages.job.recipe.textons.long_side)
    stages = replace(stages, job=replace(stages.job, long_side=long_side))
    dictionaries = train_dictionaries(stages)
    first = train_first_learners(stages, dictionaries)
    stacks = train_stacks(stages, dictionaries, first)
    source = TextonSource(np.array(long_side), dictionaries, first[-1], stacks[-1])
    return FittedTextons(source, stacks)
