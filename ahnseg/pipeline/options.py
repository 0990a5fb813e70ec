"""What a caller asks of the pipeline: one image's inputs, and the options that images share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.backbones.sam import Sam
from ahnseg.backbones.weights import load_sam
from ahnseg.config import Config
from ahnseg.errors import UsageError, param
from ahnseg.image.bands import EVERY_BAND, BandChoice
from ahnseg.image.image import Image
from ahnseg.io.read import ImageLike
from ahnseg.labels.class_table import Rows
from ahnseg.labels.masks import Labels
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.settings import require_backbone
from ahnseg.unaries.imported import ScoreHints
from ahnseg.unaries.rough_labels import LabelHints

RegionSources = Labels | Sequence[Labels] | None


@dataclass(frozen=True)
class Inputs:
    """An image, and the files or arrays that belong to it.

    Attributes:
        imported: Another system's class scores or label map, to use in place of a model.
        strokes: Scribbles. They correct the model or the import, if there is one.
        regions: The user's own regions, such as parcels or cells.
    """

    image: ImageLike | Image
    imported: Labels | None = None
    strokes: Labels | None = None
    regions: tuple[Labels, ...] = ()


@dataclass(frozen=True)
class SegmentOptions:
    """How to read and label images. The commands and the public functions both fill this in.

    Attributes:
        bands: Which of an image's bands to read, and what its axes are.
        hints: How to read an import. Its type says whether that is scores or a label map.
        classes: The class table of an import, or if there is none, of the strokes.
        unpainted: The values of the strokes' file that mean "no stroke".
        class_field: For labels that are shapes, the field that holds their class.
        layers: Those to read, of a GeoPackage of labels or of regions.
        dinov2: The backbone for strokes. Without it, they use the filter responses alone.
        sam: SAM 2, if the config or the model's objects need it, and `with_sam` has loaded it.
    """

    config: Config
    model: Model | None = None
    bands: BandChoice = EVERY_BAND
    hints: ScoreHints | LabelHints | None = None
    classes: Rows | None = None
    unpainted: tuple[int, ...] | None = None
    class_field: str | None = None
    layers: tuple[str, ...] = ()
    dinov2: Dinov2 | None = None
    sam: Sam | None = None

    def with_sam(self) -> "SegmentOptions":
        """Load `sam` if it is needed. Do this first, so that no worker downloads it."""
        finder = self.model and self.model.finder
        if not (self.config.sam or (finder and finder.settings.uses_sam)):
            if self.config.sam_folder and not finder:
                raise UsageError(
                    f"{param('sam_folder')} is for {param('config', 'precise')}, or a model of "
                    "objects; leave it out"
                )
            return replace(self, sam=None)
        return self if self.sam else replace(self, sam=load_sam(self.config.sam_folder))

    def with_stroke_backbone(self, folder: str | Path | None = None) -> "SegmentOptions":
        """Load `dinov2`, unless it is loaded or the config asks for textons alone."""
        if self.dinov2 or self.config.features == "textons":
            return self
        return replace(self, dinov2=require_backbone(folder))


def list_regions(given: RegionSources) -> tuple[Labels, ...]:
    """Turn the `regions` argument into a tuple. A list of lists of numbers is one image."""
    if given is None:
        return ()
    if isinstance(given, str) or not isinstance(given, Sequence):
        return (given,)
    if given and all(isinstance(row, list) and np.ndim(row) == 1 for row in given):
        return (np.asarray(given),)
    return tuple(given)
