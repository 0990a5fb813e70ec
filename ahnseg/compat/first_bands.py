"""The first models of bands, of format 6, which read other features than later ones."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.image.image import Image
from ahnseg.image.normalize import Projection, Rendering
from ahnseg.unaries.filters import band_maps, filter_maps
from ahnseg.unaries.pretrained import Features, PretrainedSource


@dataclass(frozen=True)
class FirstRendering(Rendering):
    def lab(self, components: np.ndarray) -> np.ndarray:
        count = len(self.lab_gains)
        lab = np.zeros((*components.shape[:-1], 3), np.float32)
        lab[..., :count] = np.arcsinh(components[..., :count]) * self.lab_gains.astype(np.float32)
        lab[..., 0] += 50
        return np.clip(lab, -127, 127, out=lab)


@dataclass(frozen=True)
class FirstProjection(Projection):
    rendering: FirstRendering


@dataclass(frozen=True)
class FirstBandSource(PretrainedSource):
    def describe(
        self, image: Image, extent: float, mirror: bool, dinov2: Dinov2 | None
    ) -> Features:
        assert image.rendering
        components = np.asarray(image.values)
        of_bands = np.dstack([np.arcsinh(components), image.rendering.ranks(components)])
        responses = filter_maps(image.lab) + band_maps(of_bands)
        return replace(super().describe(image, extent, mirror, dinov2), responses=responses)
