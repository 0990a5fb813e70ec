"""What refining does to thin and small things, with `keep_small` and without.

Each field's exact test masks are passed as label maps. If it has a folder net-scores, with a grey
picture of probabilities for each test image, those are refined too.
"""

from collections.abc import Iterator

import ahnseg
from ahnseg.image.classes import VOID
from common.bench import Bench
from common.scoring import mean_iou
from common.table import Table

_CONFIGS = {
    "The default": ahnseg.Config(),
    "`keep_small = false`": ahnseg.Config(keep_small=False),
    "`precise`": ahnseg.load_config("precise"),
}


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Mean IoU")
    for dataset in bench.sets("fields"):
        name, scores = dataset.root.name, dataset.root / "net-scores"
        for row, config in _CONFIGS.items():
            pairs = []
            for sample in dataset.split("test"):
                photo, truth = sample.load(dataset.classes)
                result = ahnseg.refine_labels(photo, truth, ignore_index=[VOID], config=config)
                pairs.append((truth, result.labels))
            table.add(row, name, mean_iou(dataset, pairs))
            if scores.is_dir():
                found = ahnseg.evaluate(dataset, None, config, unaries=scores, kind="probabilities")
                report, column = found.report(), f"A net's {name}"
                table.add(row, column, 100 * report["mean_iou"])
                table.add("Unrefined", column, 100 * report["unaries"]["mean_iou"])
    yield table
