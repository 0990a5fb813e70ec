"""What fitting a source of evidence gives."""

from typing import Protocol

import numpy as np

from ahnseg.imaging.picture import Picture
from ahnseg.training.job import Job
from ahnseg.unaries.source import EvidenceSource


class Fitted(Protocol):
    @property
    def source(self) -> EvidenceSource:
        """Fitted on every image."""

    def held_out_scores(self, job: Job, image: int, picture: Picture) -> np.ndarray:
        """The pixel scores of one of `job.held_out`, from classifiers that have not seen it."""
