"""The dense CRF that every benchmark compares with."""

from dataclasses import dataclass

import numpy as np
from pydensecrf import densecrf

# Mean-field steps, both where it is timed and where it is scored. pydensecrf's examples use five.
STEPS = 5


@dataclass(frozen=True)
class DenseCrf:
    """A bilateral kernel over position and colour, and a smoothing one over position alone.

    Reaches are in pixels, and `colour` is in RGB levels.
    """

    weight: float
    reach: float
    colour: float
    smoothing: float
    smoothing_reach: float

    def labels(self, photo: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """`scores` are (height, width, classes) log-probabilities."""
        height, width, classes = scores.shape
        crf = densecrf.DenseCRF2D(width, height, classes)
        crf.setUnaryEnergy(np.ascontiguousarray(-scores.reshape(-1, classes).T, np.float32))
        crf.addPairwiseGaussian(sxy=self.smoothing_reach, compat=self.smoothing)
        crf.addPairwiseBilateral(
            sxy=self.reach, srgb=self.colour, rgbim=photo.copy(), compat=self.weight
        )
        return np.array(crf.inference(STEPS)).argmax(axis=0).reshape(height, width)


DEEPLAB = DenseCrf(weight=4, reach=67, colour=3, smoothing=3, smoothing_reach=1)
