"""Which pretrained network a model's classifier was fitted on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Backbone:
    """Plain data, which models store and reports name.

    `digest` is the SHA-256 of the weights, and `stride` the step in pixels of the coarsest map.
    The network's input is RGB from 0 to 255, less `mean` and divided by `deviation`.
    """

    name: str
    source: str
    revision: str
    digest: str
    stride: int
    mean: tuple[float, ...]
    deviation: tuple[float, ...]
