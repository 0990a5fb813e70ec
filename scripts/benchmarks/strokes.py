"""How far a simulated user gets on the page of `ahnseg paint`. Each photo starts with no labels."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ahnseg.datasets.dataset import Dataset
from common.bench import Bench
from common.paint_client import Server, serving
from common.scoring import mean_iou
from common.simulated_user import SCORED_AFTER, next_stroke
from common.table import Table


def run(bench: Bench) -> Iterator[Table]:
    for release in dict.fromkeys([None, bench.release]):
        table = Table("The release's mean IoU after" if release else "Mean IoU after")
        for dataset in bench.sets("fields"):
            table.add_row(dataset.root.name, _figures(dataset, release))
        yield table


def _figures(dataset: Dataset, release: Path | None) -> dict[str, float]:
    """Mean IoU is each photo's own, over its classes, and is averaged over the photos."""
    scores, changes, samples = [], [], dataset.split("test")
    with serving([each.image.path for each in samples], dataset.classes.names, release) as server:
        for photo, sample in enumerate(samples):
            truth, on_screen, stored = sample.load(dataset.classes)[1], [], []
            for count, shown in enumerate(_paint_errors(server, photo, truth), 1):
                if shown is not None:
                    on_screen.append(mean_iou(dataset, [(truth, shown)]))
                    if count in SCORED_AFTER:
                        stored.append(mean_iou(dataset, [(truth, server.stored_mask(photo))]))
            if len(stored) == len(SCORED_AFTER):  # a photo of one class never has a result
                scores.append(stored)
                changes += np.diff(on_screen).tolist()
    titles = [f"{count} strokes" for count in SCORED_AFTER]
    harmful = {"Strokes that cost over a point, %": 100 * np.mean(np.array(changes) < -1)}
    return dict(zip(titles, np.mean(scores, axis=0), strict=True)) | harmful


def _paint_errors(server: Server, photo: int, truth: np.ndarray) -> Iterator[np.ndarray | None]:
    """The labels on the screen after each stroke. All are undone, so as to teach no other photo."""
    shown, painted = server.on_screen(photo, truth.shape), list[int]()
    for _ in range(max(SCORED_AFTER)):
        if found := next_stroke(truth, shown, painted):
            server.act(photo, "paint", stroke=found[0])
            painted.append(found[0]["label"])
            shown = server.on_screen(photo, truth.shape)
        yield shown
    for _ in painted:
        server.act(photo, "undo")
