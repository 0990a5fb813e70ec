"""The Segmentation type: one image's labels, with its report and its table of regions."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.image.classes import VOID, ClassTable, hex_colour, legend_text
from ahnseg.image.image import Image
from ahnseg.image.instances import classes_of_objects
from ahnseg.image.label_maps import label_counts, label_shares
from ahnseg.image.regions import class_counts
from ahnseg.image.resample import resize_bytes, resize_labels
from ahnseg.inference.energy_report import energy_report, sum_reports
from ahnseg.inference.solve import Solution
from ahnseg.io.file_types import known_ending, writer_for
from ahnseg.io.lazy import row_blocks
from ahnseg.io.result_image import ResultImage
from ahnseg.io.write import InputFiles, require_safe, write_output
from ahnseg.network.network import Network
from ahnseg.pipeline.scale import Scaling
from ahnseg.pipeline.scorers import Scorer
from ahnseg.pipeline.steps import ImageNetwork, prepare_one_network
from ahnseg.runtime.cached import cached_property

REGION_COLUMNS = ("image", "file", "region", "name", "class", "share", "unary_share", "pixels")
WHITE = 255
_MOST_LEFT_OVER = 0.1


@dataclass(eq=False, repr=False)
class Segmentation:
    """The labels of one image. `segment` and the other labelling functions return one.

    The public attributes are `labels`, `objects`, `class_names`, `network`, `solution`, `regions`
    and `seconds`, which has the time of each stage, summed over any windows.

    Inside ahnseg, each window's result is one too. `numbers` count the classes from 0. A result
    that was stitched from windows has no `ahn`, and is given its `unary_numbers`, `confidence`,
    `mean_confidence` and `energy_reports`. Any other computes those on first use.
    """

    image: Image
    scorer: Scorer
    scaling: Scaling
    numbers: np.ndarray
    ahn: ImageNetwork | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    remote_cpu_seconds: float = 0.0
    inputs: tuple[Path, ...] = ()
    choices: tuple[str, ...] = ()
    object_numbers: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Segmentation(shape={self.labels.shape}, windows={len(self.scaling.windows)})"

    @cached_property
    def labels(self) -> np.ndarray:
        """(height, width) class numbers, at the upright image's size.

        They are uint8, unless a label map came with larger ones. Where the image has no data they
        are 255, or if that is a class, the highest value that is none. A stack's labels have its
        own axes, but for bands.
        """
        return self.image.grid.as_stored(self.scorer.encoding.encode(self.numbers))

    @property
    def objects(self) -> np.ndarray | None:
        """Each pixel's object, numbered from 1, or 0. It is None unless the model has objects."""
        found = self.object_numbers
        return None if found is None else self.image.grid.as_stored(found)

    @property
    def network(self) -> Network:
        """The network at the working scale. For an image in windows, it is built on first use."""
        return self.whole.network

    @property
    def solution(self) -> Solution:
        """The labels of the `network`'s nodes, and their energy."""
        return self.whole.solution

    @property
    def class_names(self) -> tuple[str, ...]:
        """The name of each number in `labels`."""
        names = dict(zip(self.scorer.encoding.values.tolist(), self.classes.names, strict=True))
        return tuple(names.get(value, f"class {value}") for value in range(max(names) + 1))

    @cached_property
    def regions(self) -> list[dict[str, Any]]:
        """A row for each of the given regions, with the columns of NAME.regions.csv."""
        return list(_region_rows(self))

    @property
    def classes(self) -> ClassTable:
        return self.scorer.classes

    @property
    def object_classes(self) -> tuple[int, ...]:
        """The classes whose objects the model has told apart."""
        finder = self.scorer.model and self.scorer.model.finder
        return tuple(sorted(finder.settings.classes)) if finder else ()

    @cached_property
    def classes_by_object(self) -> np.ndarray:
        """The class of each of the `object_numbers`, from 0."""
        assert self.object_numbers is not None
        return classes_of_objects(self.object_numbers, self.numbers)

    @cached_property
    def whole(self) -> ImageNetwork:
        """The whole image's AHN, with these labels as its solution."""
        if self.ahn:
            return self.ahn
        ahn = prepare_one_network(self.image, self.scorer)
        ahn.adopt(self.numbers, self.energy_report())
        return ahn

    @cached_property
    def unary_numbers(self) -> np.ndarray:
        """Each pixel's best class before any smoothing."""
        return self.whole.unary_map()

    @cached_property
    def confidence(self) -> np.ndarray:
        """Each pixel's confidence, as grey levels from 0 to WHITE."""
        assert self.ahn, "windows stitch it only if their Executor `keeps_confidence`"
        levels = np.rint(WHITE * self.ahn.confidence()).astype(np.uint8)
        return np.array(resize_labels(levels, self.numbers.shape, resize_bytes))

    @cached_property
    def mean_confidence(self) -> float:
        """The mean confidence of the pixels that have data, from 0 to 1."""
        confidence = self.whole.confidence()
        if self.image.valid is not None:
            confidence = confidence[resize_labels(self.image.valid, confidence.shape)]
        return float(confidence.mean(dtype=np.float64)) if confidence.size else 0.0

    @cached_property
    def energy_reports(self) -> list[dict[str, Any]]:
        """The report of each network that was solved."""
        return [self.energy_report()]

    def energy_report(self) -> dict[str, Any]:
        if self.ahn:
            counts = {"windows": 1, "sam_masks": len(self.ahn.masks)}
            return energy_report(self.network, self.solution) | counts
        masks = sum(report["sam_masks"] for report in self.energy_reports)
        return sum_reports(self.energy_reports) | {"sam_masks": masks}

    @cached_property
    def notes(self) -> dict[str, str]:
        """What the user should be told, by topic. Each reads on from the image's name."""
        notes = {
            "scale": self.scaling.note,
            "vanished classes": self._vanished(),
            "strict regions": self._divided(),
            "objects": self._left_over(),
        }
        return {topic: note for topic, note in notes.items() if note}

    def _left_over(self) -> str | None:
        if (objects := self.object_numbers) is None:
            return None
        in_objects = sum(np.count_nonzero(objects[rows]) for rows in row_blocks(objects))
        in_all = label_counts(self.numbers)[list(self.object_classes)].sum()
        if in_all - in_objects <= _MOST_LEFT_OVER * in_all:
            return None
        return (
            f"{1 - in_objects / in_all:.0%} of the objects' area could not be split into objects "
            "like those that the model learned, and is not counted; train on such an image too"
        )

    def _divided(self) -> str | None:
        if not self.scorer.config.strict_regions:
            return None
        if not (divided := sum(row["share"] < 1 for row in self.regions)):
            return None
        return (
            f"{divided} strict region(s) have more than one class, as strokes of several lie in "
            "them; split those regions, or erase the strokes that are wrong"
        )

    def _vanished(self) -> str | None:
        if not (given := self.scorer.input_labels(lambda: self.unary_numbers)):
            return None
        before, advice = given
        if self.image.valid is not None:
            before = np.where(self.image.valid, before, np.uint8(VOID))
        had, has = label_counts(before)[:VOID], label_counts(self.numbers)[:VOID]
        lost = ", ".join(
            f"{self.classes.names[number]!r} ({had[number]} pixels)"
            for number in np.flatnonzero((had > 0) & (has == 0))
        )
        return f"refining removed all of {lost}; if that is wrong, {advice}" if lost else None

    def save(self, path: str | Path) -> None:
        """Write the labels atomically: as a PNG, or if the name ends in .tif, as a TIFF.

        A TIFF keeps the image's georeference, or its pixel size. A stack's name must end in
        .tif, in .npy, or as its image's does. An input's name is refused, and any other file
        that is not ahnseg's own unchanged result is kept as a .bak.
        """
        path, grid = Path(path), self.image.grid
        require_safe([path], InputFiles(self.inputs))
        is_tiff = path.suffix.lower() in (".tif", ".tiff")
        if grid.is_stack or is_tiff or (grid.axis_layout and known_ending(path)):
            write_output(path, writer_for(self.label_image(), path))
        else:
            write_output(path, self.png())

    def label_image(self) -> ResultImage:
        """Return the labels with all that a format other than PNG can hold."""
        grid, encoding = self.image.grid, self.scorer.encoding
        legend = zip(self.classes.names, self.classes.colours, strict=True)
        classes = dict(zip(encoding.values.tolist(), legend, strict=True))
        no_data = None if grid.axis_layout else encoding.no_data
        return ResultImage(
            self.labels, grid.layout, classes, self._legend(), (), grid.georeference, no_data
        )

    def png(self) -> bytes:
        return self.scorer.encoding.png(self.numbers, self.classes, self._legend())

    def _legend(self) -> str | None:
        """Return the list of classes that a label file carries, if it needs one.

        A model numbers its classes from 0, which its training masks may not have done.
        """
        model = self.scorer.model
        return legend_text(self.classes) if model and not model.keeps_values else None

    def report(self) -> dict[str, Any]:
        """Return the energy report, ready for `json.dump`."""
        scorer, classes = self.scorer, self.classes
        weights = self.ahn.weights if self.ahn else scorer.weights
        return self.energy_report() | {
            "seconds": sum(self.seconds.values()),
            "stage_seconds": self.seconds,
            "shape": list(self.labels.shape),
            "working_shape": list(self.image.grid.scaled(self.scaling.factor)),
            **self._axis_layout_report(),
            "scale": self.scaling.name,
            "classes": [
                {"name": classes.names[n], "color": hex_colour(classes.colours[n]), "index": value}
                for n, value in enumerate(self.scorer.encoding.values.tolist())
            ],
            "class_shares": {
                classes.names[label]: share for label, share in label_shares(self.numbers).items()
            },
            "mean_confidence": self.mean_confidence,
            "no_data_share": float(label_counts(self.numbers)[VOID] / self.numbers.size),
            "notes": dict(self.notes),
            "choices": list(self.choices),
            "scribbles": self._strokes_report(),
            "regions": self._regions_report(),
            "objects": self._objects_report(),
            "model": scorer.model and scorer.model.identity(),
            "features_run": list(scorer.features_run),
            "settings": asdict(scorer.config) | {"weights": asdict(weights)},
        }

    def _axis_layout_report(self) -> dict[str, Any]:
        if not (axis_layout := self.image.grid.axis_layout):
            return {}
        return {
            "axes": axis_layout.axes,
            "spacing": list(axis_layout.steps),
            "unit": axis_layout.unit,
        }

    def _objects_report(self) -> dict[str, int] | None:
        if self.object_numbers is None:
            return None
        counts = np.bincount(self.classes_by_object, minlength=VOID + 1)
        return {self.classes.names[label]: int(counts[label]) for label in self.object_classes}

    def _regions_report(self) -> dict[str, int] | None:
        if not self.image.regions:
            return None
        whole = sum(row["share"] == 1 for row in self.regions)
        return {"count": len(self.regions), "of_one_class": whole}

    def _strokes_report(self) -> dict[str, Any] | None:
        if not (strokes := self.scorer.strokes):
            return None
        counts = zip(self.classes.names, label_counts(strokes.numbers).tolist(), strict=False)
        return {
            "unpainted": strokes.unpainted,
            "pixels": {name: count for name, count in counts if count},
            "backbone": strokes.dinov2 and strokes.dinov2.backbone.name,
        }


def _region_rows(result: Segmentation) -> Iterator[dict[str, Any]]:
    """Yield a row for each of the user's regions that covers a pixel with data."""
    names = result.classes.names
    for regions in result.image.regions:
        counts, unary_counts = (
            class_counts(regions.numbers, len(regions.keys), labels, len(names))[1:]
            for labels in (result.numbers, result.unary_numbers)
        )
        for number in np.flatnonzero(counts.any(axis=1)).tolist():
            label, pixels = counts[number].argmax(), int(counts[number].sum())
            yield {
                "image": result.image.name,
                "file": regions.file,
                "region": regions.keys[number],
                "name": regions.names[number] if regions.names else None,
                "class": names[label],
                "share": int(counts[number, label]) / pixels,
                "unary_share": int(unary_counts[number, label]) / pixels,
                "pixels": pixels,
            }
