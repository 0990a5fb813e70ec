"""The result of segmenting one photo."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.files.atomic import write_atomically
from ahnseg.imaging.classes import hex_colour
from ahnseg.imaging.label_maps import label_png, label_shares
from ahnseg.inference.energy_report import energy_report
from ahnseg.inference.solve import Solution
from ahnseg.network.network import Network
from ahnseg.pipeline.preparing import Trace


@dataclass(frozen=True, eq=False)
class Segmentation:
    """What `segment` and `refine` return.

    Attributes:
        labels: (height, width) uint8 class numbers, at the upright photo's size.
        network: The network that was solved, at the working scale.
        seconds: The time taken by each stage.
    """

    labels: np.ndarray = field(repr=False)
    network: Network
    solution: Solution = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    trace: Trace = field(repr=False)

    @property
    def class_names(self) -> tuple[str, ...]:
        return self.trace.classes.names

    def save(self, path: str | Path) -> None:
        """Write the labels as a palette PNG, atomically."""
        write_atomically(Path(path), label_png(self.labels, self.trace.classes))

    def report(self) -> dict[str, Any]:
        """The energy report, ready for `json.dump`."""
        model, classes = self.trace.model, self.trace.classes
        return energy_report(self.network, self.solution) | {
            "seconds": sum(self.seconds.values()),
            "stage_seconds": self.seconds,
            "shape": list(self.labels.shape),
            "working_shape": list(self.trace.working_photo.shape[:2]),
            "classes": [
                {"name": name, "color": hex_colour(colour)}
                for name, colour in zip(classes.names, classes.colours, strict=True)
            ],
            "class_shares": {
                classes.names[label]: share for label, share in label_shares(self.labels).items()
            },
            "model": model and {"name": model.name, "fingerprint": model.fingerprint},
            "settings": asdict(self.trace.config) | {"weights": asdict(self.trace.weights)},
        }
