"""The ObjectFinder: the part of a model that splits its classes into objects.

image → zones → cues → candidates → features → objects
"""

from dataclasses import dataclass

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.backbones.sam import Sam
from ahnseg.geometry import Shape
from ahnseg.image.image import Image
from ahnseg.image.resample import resize_channels
from ahnseg.objects.candidates import Candidates, find_seeds, flood, watershed_candidates
from ahnseg.objects.chooser import Chooser, choose_objects
from ahnseg.objects.features import describe_candidates
from ahnseg.objects.sam_candidates import sam_candidates
from ahnseg.objects.zones import Cues
from ahnseg.unaries.classifiers import softmax
from ahnseg.unaries.source import EvidenceSource


@dataclass(frozen=True)
class ObjectSettings:
    """What training has found out about the objects. Lengths are in working pixels.

    Attributes:
        classes: Those whose pixels are objects, the commonest first.
        gap_class: The one that lies between objects, if any does.
        diameter: That of a middling object.
        zoom: The zones are scored on a copy of the image that is enlarged by this factor.
        long_side: That of a training image, when it is enlarged so.
        uses_sam: SAM 2 proposes candidates too.
    """

    classes: tuple[int, ...]
    gap_class: int | None
    diameter: float
    zoom: float
    long_side: int
    uses_sam: bool = False


@dataclass(frozen=True)
class ObjectFinder:
    """A classifier of `zones`, and a `chooser` among the candidates that they lead to."""

    settings: ObjectSettings
    zones: EvidenceSource
    chooser: Chooser

    def score_zones(self, image: Image, dinov2: Dinov2 | None) -> np.ndarray:
        """Give each pixel of an image at the working scale a probability for each zone."""
        zoomed = image.resized(image.grid.scaled(self.settings.zoom))
        extent = max(zoomed.shape[-2:]) / self.settings.long_side
        scores = self.zones.pixel_scores(self.zones.describe(zoomed, extent, False, dinov2))
        return zone_probabilities(scores, image.shape)

    def find(self, image: Image, cues: Cues, sam: Sam | None) -> np.ndarray:
        """Return the instance map of an image at the working scale."""
        sam = sam if self.settings.uses_sam else None
        candidates = propose(image, cues, sam, self.settings.diameter)
        worth = self.chooser.rate(describe_candidates(candidates, cues))
        return choose_objects(
            candidates.pixels(), worth, float(self.chooser.threshold), image.shape
        )


def zone_probabilities(scores: np.ndarray, shape: Shape) -> np.ndarray:
    """Turn the zones' scores into probabilities of this shape. One slice counts as flat."""
    if scores.ndim == 4 and len(scores) > 1:
        return softmax(scores)
    return resize_channels(softmax(scores.reshape(scores.shape[-3:])), shape[-2:])


def propose(image: Image, cues: Cues, sam: Sam | None, diameter: float) -> Candidates:
    """Pool the candidates of the watersheds and of any `sam`."""
    floods = flood(cues)
    candidates = watershed_candidates(floods, cues.inside.size)
    if sam is None:
        return candidates
    seeds = np.concatenate([find_seeds(each) for each in floods[:2]])
    return candidates.join(sam_candidates(sam, image.guide, cues, seeds, diameter))
