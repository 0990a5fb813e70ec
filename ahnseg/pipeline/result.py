"""The result of segmenting one photo."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.files.atomic import write_atomically
from ahnseg.imaging.classes import hex_colour
from ahnseg.imaging.label_images import label_png, label_shares
from ahnseg.inference.energy_report import energy_report
from ahnseg.inference.solve import Solution
from ahnseg.network.network import Network
from ahnseg.pipeline.preparing import PreparedPhoto


@dataclass(frozen=True, eq=False)
class Segmentation:
    """What `segment`, `refine` and `refine_labels` return.

    Attributes:
        labels: (height, width) class numbers, at the upright photo's size. They are uint8, unless
            a label map came with larger ones.
        network: The network that was solved, at the working scale.
        seconds: The time taken by each stage.
    """

    labels: np.ndarray = field(repr=False)
    network: Network
    solution: Solution = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    prepared: PreparedPhoto = field(repr=False)
    # As the network numbers the classes, which a user's label map may not.
    numbers: np.ndarray = field(repr=False)

    @property
    def class_names(self) -> tuple[str, ...]:
        """The name of each number in `labels`."""
        names = dict(zip(self._values, self.prepared.classes.names, strict=True))
        return tuple(names.get(value, f"class {value}") for value in range(max(names) + 1))

    @property
    def _values(self) -> list[int]:
        encoding = self.prepared.encoding
        return encoding.values.tolist() if encoding else list(range(len(self.prepared.classes)))

    def save(self, path: str | Path) -> None:
        """Write the labels as a PNG, atomically."""
        write_atomically(Path(path), self.png())

    def png(self) -> bytes:
        write = self.prepared.encoding.png if self.prepared.encoding else label_png
        return write(self.numbers, self.prepared.classes)

    def report(self) -> dict[str, Any]:
        """The energy report, ready for `json.dump`."""
        model, classes = self.prepared.model, self.prepared.classes
        return energy_report(self.network, self.solution) | {
            "seconds": sum(self.seconds.values()),
            "stage_seconds": self.seconds,
            "shape": list(self.labels.shape),
            "working_shape": list(self.prepared.working_photo.shape[:2]),
            "classes": [
                {"name": classes.names[n], "color": hex_colour(classes.colours[n]), "index": value}
                for n, value in enumerate(self._values)
            ],
            "class_shares": {
                classes.names[label]: share for label, share in label_shares(self.numbers).items()
            },
            "model": model and model.identity(),
            "settings": asdict(self.prepared.config) | {"weights": asdict(self.prepared.weights)},
        }
