"""`--config precise` where SAM was not meant to help: on the fields, and on cut-outs."""

from collections.abc import Iterator
from itertools import product

import ahnseg
from benchmarks.cut_outs import OBJECT, STROKES, iou, map_for
from common.bench import Bench
from common.table import Table

_CONFIGS = {"The default": "full", "`precise`": "precise"}


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Mean IoU")
    for dataset, seed, row in product(bench.sets("fields"), bench.seeds, _CONFIGS):
        report = ahnseg.evaluate(dataset, bench.model(dataset, seed), _CONFIGS[row]).report()
        table.add(row, dataset.root.name, 100 * report["mean_iou"])
    for path, kind, row in product(bench.matching("scribbles/images/*")[1::2], STROKES, _CONFIGS):
        result = ahnseg.segment_scribbles(path, map_for(path, kind), config=_CONFIGS[row])
        table.add(row, kind, iou(path, result.labels == OBJECT))
    yield table
