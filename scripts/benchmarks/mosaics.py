"""Each field's test images as one mosaic, which is worked in windows, and one by one."""

from collections.abc import Iterator

import ahnseg
from common.bench import Bench
from common.mosaic import mosaic, usual_test_images
from common.scoring import mean_iou
from common.table import Table


def run(bench: Bench) -> Iterator[Table]:
    table = Table("Mean IoU")
    for dataset in bench.sets("fields"):
        model, (photos, masks) = ahnseg.load_model(bench.model(dataset)), usual_test_images(dataset)
        rows = int(len(photos) ** 0.5)
        columns = len(photos) // rows
        alone = [ahnseg.segment(photo, model).labels for photo in photos[: rows * columns]]
        together = ahnseg.segment(mosaic(photos, rows, columns), model, scale="native").labels
        truth = mosaic(masks, rows, columns)
        for row, labels in (("One by one", mosaic(alone, rows, columns)), ("A mosaic", together)):
            table.add(row, dataset.root.name, mean_iou(dataset, [(truth, labels)]))
    yield table.with_means()
