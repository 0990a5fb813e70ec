"""Open images that are labelled by GeoJSON, shapefiles, GeoPackages or ROIs, as a data set."""

from dataclasses import dataclass, replace

import numpy as np

from ahnseg.datasets.dataset import Dataset, DatasetOptions, Findings, Sample
from ahnseg.datasets.known_classes import own_table
from ahnseg.datasets.layouts import Layout
from ahnseg.datasets.splits import Splits, with_samples
from ahnseg.datasets.validate import check_samples
from ahnseg.errors import AhnsegError, param
from ahnseg.geometry import Grid
from ahnseg.image.classes import VOID
from ahnseg.image.label_maps import LARGEST_VALUE, look_up
from ahnseg.labels.class_table import listed_table
from ahnseg.labels.rasterize import NOWHERE, Shapes, read_vector_labels


@dataclass(frozen=True, eq=False)
class DrawnVectors:
    """One image's vector features, to be drawn as a mask.

    `values` has the mask value of each class number, and of VOID.
    """

    shapes: Shapes
    values: np.ndarray
    declared_shape = None

    @property
    def slices(self) -> int | None:
        return self.shapes.last_slice

    @property
    def are_points(self) -> bool:
        return self.shapes.are_points

    def draw(self, grid: Grid) -> np.ndarray:
        return look_up(self.values, self.shapes.mask(grid))

    def draw_objects(self, grid: Grid) -> np.ndarray:
        return self.shapes.objects(grid)

    def packed(self) -> "DrawnVectors":
        return self


def survey_vectors(
    layout: Layout,
    samples: tuple[Sample, ...],
    splits: Splits,
    how: DatasetOptions,
    found: Findings,
    progress: bool,
) -> Dataset:
    """Read a data set whose labels are vector files.

    Ground that no shape covers is unlabelled, unless they are objects. An image with no shape
    on it is left out.
    """
    how.refuse_unused("merge_objects")
    table = own_table(layout, False, found.warnings)
    rows = table[1] if table else []
    known = listed_table(rows) if table else how.known
    files = [sample.mask for sample in samples]
    are_objects = how.shapes_are_objects
    uncovered = "unlabelled" if how.ignore_uncovered else "background" if are_objects else None
    labels = read_vector_labels(
        files, how.class_field, known, how.ignore or (), how.layer, rows, uncovered=uncovered
    )
    found.layout, found.keeps_values = "shapes with a class in a field", labels.has_codes
    found.warnings += labels.notes
    found.remarks.append(labels.remark)
    if table and known and labels.classes.names != known.names:
        found.warnings.append(f"{table[0]}: is not used, as it lacks some of the shapes' classes")

    indices = labels.classes.indices
    unlabelled = VOID if max(indices, default=0) < VOID else LARGEST_VALUE
    values = np.full(VOID + 1, unlabelled, np.min_scalar_type(unlabelled))
    values[: len(indices)] = indices
    drawn = tuple(replace(s, drawn=DrawnVectors(labels.files[s.mask], values)) for s in samples)
    outlined = all(shapes.are_polygons for shapes in labels.files.values())
    if how.instances and not outlined:
        raise AhnsegError(
            f"{files[0]}: lines and points have no outline, so they cannot be objects; draw "
            f"polygons, or leave {param('instances')} out"
        )
    if how.shapes_are_objects and outlined:
        drawn = tuple(replace(sample, instances=sample.mask) for sample in drawn)
    drawn, seen = check_samples(drawn, how, found, progress, draw=True)
    found.masks = seen.masks

    bare = [s for s in drawn if s.key in seen.masks and seen.masks[s.key].indices == (unlabelled,)]
    kept = {old: new for old, new in zip(samples, drawn, strict=True) if new not in bare}
    if not kept:
        found.problems.append(f"{files[0]}: {NOWHERE}")
    else:
        found.warnings += [f"{s.image}: no shape lies on it, so it is left out" for s in bare]
    classes = replace(labels.classes, ignored_indices=(unlabelled,))
    return Dataset(
        "folder",
        layout.root,
        classes,
        tuple(kept.values()),
        with_samples(splits, kept),
        True,
        found,
    )
