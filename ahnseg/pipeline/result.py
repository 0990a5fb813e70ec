"""The result of segmenting one photo."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.files.atomic import write_atomically
from ahnseg.imaging.classes import VOID, ClassTable, hex_colour
from ahnseg.imaging.label_images import label_counts, label_shares
from ahnseg.imaging.legend import legend_text
from ahnseg.imaging.scaling import resize_nearest, scaled_shape
from ahnseg.inference.solve import Solution
from ahnseg.network.network import Network
from ahnseg.pipeline.confidence import confidence_levels, pixel_confidence
from ahnseg.pipeline.notes import notes_on
from ahnseg.pipeline.one_network import joined
from ahnseg.pipeline.task import Task
from ahnseg.pipeline.whole import Whole
from ahnseg.pipeline.windowed import Windowed
from ahnseg.runtime.lazy import cached_property


@dataclass(frozen=True, eq=False)
class Segmentation:
    """What `segment`, `segment_scribbles`, `refine` and `refine_labels` return.

    Attributes:
        labels: (height, width) class numbers, at the upright photo's size. They are uint8, unless
            a label map came with larger ones. Where the photo has no data they are 255, or if that
            is a class, the highest value that is none.
        seconds: The time taken by each stage, summed over any windows.
    """

    labels: np.ndarray = field(repr=False)
    seconds: dict[str, float] = field(repr=False)
    task: Task = field(repr=False)
    solved: Whole | Windowed = field(repr=False)

    def __repr__(self) -> str:
        return f"Segmentation(shape={self.labels.shape}, windows={len(self.task.scaling.windows)})"

    @property
    def network(self) -> Network:
        """The network at the working scale. For a photo in windows, it is built on first use."""
        return self.whole.network

    @property
    def solution(self) -> Solution:
        """The labels of the `network`'s nodes, and their energy."""
        return self.whole.solution

    @property
    def class_names(self) -> tuple[str, ...]:
        """The name of each number in `labels`."""
        names = dict(zip(self.task.encoding.values.tolist(), self.classes.names, strict=True))
        return tuple(names.get(value, f"class {value}") for value in range(max(names) + 1))

    @property
    def classes(self) -> ClassTable:
        return self.task.setup.classes

    @property
    def numbers(self) -> np.ndarray:
        """The labels as the network numbers them, which a user's label map may not."""
        return self.solved.numbers

    @cached_property
    def whole(self) -> Whole:
        return self.solved if isinstance(self.solved, Whole) else joined(self.task, self.solved)

    @cached_property
    def confidence(self) -> np.ndarray:
        """Grey levels, which are black where the photo has no data."""
        solved = self.solved
        levels = confidence_levels(solved) if isinstance(solved, Whole) else solved.confidence
        assert levels is not None
        if self.task.no_data is not None:
            levels[self.task.no_data] = 0
        return levels

    @property
    def mean_confidence(self) -> float:
        """From 0 to 1, over the pixels that have data."""
        if isinstance(self.solved, Windowed):
            return self.solved.mean_confidence
        sureness, missing = pixel_confidence(self.solved), self.task.no_data
        if missing is not None:
            sureness = sureness[~resize_nearest(missing, sureness.shape)]
        return float(sureness.mean(dtype=np.float64)) if sureness.size else 0.0

    @cached_property
    def notes(self) -> dict[str, str]:
        """What the user should be told, by topic."""
        return notes_on(self.task, self.solved)

    def save(self, path: str | Path) -> None:
        """Write the labels atomically: as a PNG, or if the name ends in .tif, as a TIFF.

        A TIFF keeps the photo's place on the map.
        """
        is_tiff = Path(path).suffix.lower() in (".tif", ".tiff")
        write_atomically(Path(path), self.tiff() if is_tiff else self.png())

    def png(self) -> bytes:
        return self.task.encoding.png(self.numbers, self.classes, self._legend())

    def tiff(self) -> bytes:
        return self.task.encoding.tiff(self.numbers, self.classes, self.task.place, self._legend())

    def _legend(self) -> str | None:
        """A model numbers its classes from 0, which its training masks may not have done."""
        return legend_text(self.classes) if self.task.setup.model else None

    def report(self) -> dict[str, Any]:
        """The energy report, ready for `json.dump`."""
        setup, classes = self.task.setup, self.classes
        weights = self.solved.prepared.weights if isinstance(self.solved, Whole) else setup.weights
        return self.solved.energy_report() | {
            "seconds": sum(self.seconds.values()),
            "stage_seconds": self.seconds,
            "shape": list(self.labels.shape),
            "working_shape": list(scaled_shape(self.labels.shape, setup.factor)),
            "scale": self.task.scaling.name,
            "classes": [
                {"name": classes.names[n], "color": hex_colour(classes.colours[n]), "index": value}
                for n, value in enumerate(self.task.encoding.values.tolist())
            ],
            "class_shares": {
                classes.names[label]: share for label, share in label_shares(self.numbers).items()
            },
            "mean_confidence": self.mean_confidence,
            "no_data_share": float(label_counts(self.numbers)[VOID] / self.numbers.size),
            "notes": dict(self.notes),
            "scribbles": self._strokes_report(),
            "model": setup.model and setup.model.identity(),
            "settings": asdict(setup.config) | {"weights": asdict(weights)},
        }

    def _strokes_report(self) -> dict[str, Any] | None:
        strokes, network = self.task.subject.strokes, self.task.setup.stroke_network
        if strokes is None:
            return None
        counts = zip(self.classes.names, label_counts(strokes).tolist(), strict=False)
        return {
            "unpainted": self.task.unpainted,
            "pixels": {name: count for name, count in counts if count},
            "backbone": network and network.backbone.name,
        }
