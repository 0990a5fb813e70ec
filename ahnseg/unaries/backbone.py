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

    def __str__(self) -> str:
        return f"{self.name} (SHA-256 {self.digest[:12]}...)"


DINOV2_SMALL = Backbone(
    name="dinov2-small",
    source="facebook/dinov2-small",
    revision="ed25f3a31f01632728cabb09d1542f84ab7b0056",
    digest="ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    stride=14,
    mean=(123.675, 116.28, 103.53),
    deviation=(58.395, 57.12, 57.375),
)
