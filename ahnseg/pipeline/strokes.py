"""Opening a photo's brush strokes: to segment it from them alone, or to correct another result."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ahnseg.config import Config
from ahnseg.errors import AhnsegError, about
from ahnseg.files.photos import Photo, name_of, open_photo
from ahnseg.imaging.classes import VOID
from ahnseg.imaging.label_images import label_counts
from ahnseg.imaging.scaling import resize_strokes
from ahnseg.masks.channels import Rows
from ahnseg.masks.drawing import Drawing, read_drawing
from ahnseg.masks.reading import Labels
from ahnseg.masks.stroke_classes import correction_numbers, own_classes
from ahnseg.pipeline.backbones import backbone_for_strokes
from ahnseg.pipeline.scale import scaling_for_strokes
from ahnseg.pipeline.settings import resolve_settings
from ahnseg.pipeline.task import Setup, Subject, Task
from ahnseg.runtime.timing import Stopwatch
from ahnseg.unaries.backbone import DINOV2_SMALL
from ahnseg.unaries.dinov2.network import Dinov2
from ahnseg.unaries.imported.rough_labels import require_same_proportions


@dataclass(frozen=True)
class StrokeOptions:
    """`ignore` lists the unpainted values. With no `network`, the filters alone are used.

    That is a `fallback` if a network was wanted.
    """

    classes: Rows | None = None
    ignore: tuple[int, ...] | None = None
    network: Dinov2 | None = None
    fallback: bool = False

    def with_backbone(self, config: Config, folder: Path | None = None) -> "StrokeOptions":
        if self.network or config.features == "textons":
            return self
        network = backbone_for_strokes(config, folder)
        return replace(self, network=network, fallback=network is None)

    def identity(self) -> tuple[object, ...]:
        """It is the same before the usual network is loaded, and after."""
        return self.classes, self.ignore, self.network.backbone if self.network else DINOV2_SMALL


def open_with_strokes(
    photo: Photo, strokes: Labels, how: StrokeOptions, config: Config, watch: Stopwatch
) -> Task:
    config, weights = resolve_settings(config, None)
    with watch("reading"):
        decoded = open_photo(photo)
        with about(name_of(strokes, "scribbles")):
            drawing = _drawing_on(decoded.rgb, strokes, how)
            painted = own_classes(drawing, how.classes)
            numbers = _on_data(painted.numbers, decoded.rgb.shape, decoded.no_data)
            if np.count_nonzero(label_counts(numbers)[:VOID]) < 2:
                raise AhnsegError(
                    f"has strokes of only one class, {painted.classes.names[numbers.min()]!r} "
                    f"(unpainted is {drawing.unpainted}); paint the background or another class "
                    "too, in a second colour"
                )
    scaling = scaling_for_strokes(numbers.shape, config)
    return Task(
        name=decoded.name,
        setup=Setup(config, weights, painted.classes, scaling.factor, stroke_network=how.network),
        subject=Subject(decoded.rgb, strokes=numbers),
        scaling=scaling,
        encoding=painted.encoding,
        no_data=decoded.no_data,
        place=decoded.place,
        unpainted=drawing.unpainted,
    )


def with_corrections(task: Task, strokes: Labels, how: StrokeOptions, watch: Stopwatch) -> Task:
    photo = task.subject.photo
    with watch("reading"), about(name_of(strokes, "scribbles")):
        drawing = _drawing_on(photo, strokes, how)
        numbers = correction_numbers(drawing, task.setup.classes, how.classes)
        numbers = _on_data(numbers, photo.shape, task.no_data)
    return replace(
        task,
        setup=replace(task.setup, stroke_network=how.network),
        subject=replace(task.subject, strokes=numbers),
        unpainted=drawing.unpainted,
    )


def _drawing_on(photo: np.ndarray, strokes: Labels, how: StrokeOptions) -> Drawing:
    drawing = read_drawing(strokes, photo, how.ignore)
    require_same_proportions(drawing.slots.shape, photo.shape, "picture of strokes")
    if not drawing.values.counts:
        raise AhnsegError(
            f"has no strokes (unpainted is {drawing.unpainted}); paint some, and save it as a PNG"
        )
    return drawing


def _on_data(numbers: np.ndarray, shape: tuple[int, ...], no_data: np.ndarray | None) -> np.ndarray:
    """At the photo's size, and only where it has data."""
    numbers = resize_strokes(numbers, shape)
    if no_data is not None:
        numbers[no_data] = VOID
    if numbers.min() == VOID:
        raise AhnsegError("all its strokes are ignored, or lie where the photo has no data")
    return numbers
