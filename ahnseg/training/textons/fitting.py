"""Fitting the texton source."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.imaging.picture import Picture
from ahnseg.training.job import Job
from ahnseg.training.stages import Stages
from ahnseg.training.textons.first_learners import FOLDS, train_dictionaries, train_first_learners
from ahnseg.training.textons.stack import OPINIONS, train_stacks
from ahnseg.unaries.textons.classifier import Opinions, Stack
from ahnseg.unaries.textons.descriptors import filter_bank
from ahnseg.unaries.textons.source import TextonSource


@dataclass(frozen=True)
class FittedTextons:
    source: TextonSource
    stacks: tuple[Stack, ...]

    def held_out_scores(self, job: Job, image: int, picture: Picture) -> np.ndarray:
        stack = self.stacks[job.fold_of[image] % FOLDS]
        opinions = job.cache.load(OPINIONS, image, Opinions)
        return stack.log_probabilities(opinions, filter_bank(picture))


def fit_textons(stages: Stages) -> FittedTextons:
    stages = replace(stages, job=replace(stages.job, fold_of=stages.job.fold_of % FOLDS))
    dictionaries = train_dictionaries(stages)
    first = train_first_learners(stages, dictionaries)
    stacks = train_stacks(stages, dictionaries, first)
    return FittedTextons(TextonSource(dictionaries, first[-1], stacks[-1]), stacks)
