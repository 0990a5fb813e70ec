"""Images of many bands beside a random forest, and a scene that is labelled from polygons."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import ahnseg
from ahnseg.image.classes import VOID
from common.bench import Bench
from common.scoring import evaluated
from common.table import Table
from rivals.filter_forest import forest_mean_iou


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Mean IoU")
    for dataset in bench.sets("bands"):
        for seed in bench.seeds:
            table.add_column(dataset.root.name, evaluated(dataset, bench.model(dataset, seed)))
        table.add("A random forest", dataset.root.name, forest_mean_iou(dataset))
    yield table
    for shapes in bench.matching("bands/*/*polygons.shp"):
        yield _from_polygons(bench, shapes)


def _from_polygons(bench: Bench, shapes: Path) -> Table:
    """Beside the `shapes` lie scene.tif and truth.tif."""
    table, scene = Table("Other pixels right"), shapes.with_name("scene.tif")
    whole, drawn = (
        ahnseg.open_dataset("folder", images=scene, masks=masks)
        for masks in (shapes.with_name("truth.tif"), shapes)
    )
    truth, taught = (each.samples[0].load(each.classes)[1] for each in (whole, drawn))
    scored = (truth != VOID) & (taught == VOID)

    def add(row: str, result: ahnseg.Segmentation) -> None:
        table.add(row, shapes.parent.name, 100 * np.mean((result.labels == truth)[scored]))

    for seed in bench.seeds:
        add("A model", ahnseg.segment(scene, bench.model(drawn, seed, "polygons")))
    add("`segment --scribbles`", ahnseg.segment_scribbles(scene, shapes))
    return table
