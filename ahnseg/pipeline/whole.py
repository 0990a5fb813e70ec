"""Segmenting a photo, or one window of it, as one network."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ahnseg.inference.energy_report import energy_report
from ahnseg.inference.solve import Solution
from ahnseg.network.network import Network
from ahnseg.pipeline.preparing import PreparedPhoto, base_labels, prepare
from ahnseg.pipeline.solving import solve_as_configured, solve_picture, solve_roughly
from ahnseg.pipeline.task import Setup, Subject
from ahnseg.runtime.lazy import cached_property
from ahnseg.runtime.timing import Stopwatch


@dataclass(frozen=True, eq=False)
class Whole:
    """`numbers` are the classes, at the photo's own size."""

    prepared: PreparedPhoto
    network: Network
    solution: Solution
    numbers: np.ndarray

    @cached_property
    def unary_numbers(self) -> np.ndarray:
        return self.prepared.unary_map()

    def energy_report(self) -> dict[str, Any]:
        return energy_report(self.network, self.solution) | {"windows": 1}


def solve_whole(setup: Setup, subject: Subject, watch: Stopwatch) -> Whole:
    prepared, config = prepare(setup, subject, watch), setup.config
    with watch("network"):
        network = prepared.network()
    solution = None
    if prepared.guard:
        # The trial is the same for every method, so that they all get the same network.
        with watch("inference"):
            trial, is_final = solve_roughly(network, config)
            found = base_labels(trial.labels, prepared.working_photo.shape)
            changed = prepared.guard.hold_lost_parts(found)
        if changed:
            del network  # before the next is built
            with watch("network"):
                network = prepared.network()
        elif is_final:
            solution = trial
    if solution is None:
        with watch("inference"):
            untiled = setup.model and setup.model.solved_whole
            solution = (solve_as_configured if untiled else solve_picture)(network, config)
    with watch("upsampling"):
        return Whole(prepared, network, solution, prepared.label_map(solution.labels))
