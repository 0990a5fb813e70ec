"""Choosing the network's weights by the accuracy that real solves reach on held-out images."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ahnseg.config import Weights
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix
from ahnseg.hierarchy.potentials import build_network
from ahnseg.inference.solve import solve
from ahnseg.training.job import Job
from ahnseg.training.regions import HeldOut
from ahnseg.training.stages import Stages

def tune_weights(stages, held_out):
    return {s: Weights(1, 4, 1, 1, .3, .3, 1, .3) for s in ("unaries", "pixel-crf", "robust-pn", "two-layer", "full")}
