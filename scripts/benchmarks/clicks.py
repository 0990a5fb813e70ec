"""How well a simulated user outlines one object on the page, with clicks and with strokes.

Each click or stroke goes on the largest error. The photos are those that chose no setting, and the
other objects are drawn at random from test images.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

from ahnseg.image.classes import VOID
from common.bench import Bench
from common.paint_client import Server, serving
from common.simulated_user import next_click, next_stroke
from common.table import Table

SCORED_AFTER = (1, 3, 5)
# A user who zooms in makes the view so many times as wide as the object, and at least so wide.
_VIEW, _LEAST_VIEW = 4, 64
# For each image: a map for each of its objects, which is 1 in it, 0 outside and VOID if unsure.
Cases = dict[Path, list[np.ndarray]]


def run(bench: Bench) -> Iterator[Table]:
    table = Table("The object's IoU after")
    for name, cases in _cases(bench):
        with serving(list(cases), ["background", "object"], None) as server:
            server.load_sam()
            for photo, truths in enumerate(cases.values()):
                for truth in truths:
                    whole = slice(0, truth.shape[0]), slice(0, truth.shape[1])
                    ways = {
                        "clicks": _click(server, photo, truth, whole),
                        "clicks, zoomed in": _click(server, photo, truth, _view_around(truth)),
                        "strokes": _paint(server, photo, truth),
                    }
                    for way, results in ways.items():
                        ious = [_iou(truth, each) for each in results]
                        table.add_row(f"{name}: {way}", {str(n): ious[n - 1] for n in SCORED_AFTER})
    yield table


def _cases(bench: Bench) -> Iterator[tuple[str, Cases]]:
    photos: Cases = {}
    for path in bench.matching("scribbles/images/*")[1::2]:
        truth = np.array(Image.open(path.parent.parent / "truth" / f"{path.stem}.png"))
        photos[path] = [np.where(truth == 2, np.uint8(0), truth)]
    yield "photos", photos
    for dataset in bench.sets("objects"):
        cases, random = Cases(), np.random.default_rng(0)
        for sample in dataset.split("test"):
            objects = sample.objects(sample.decoded())
            assert objects is not None
            drawn = random.permutation(np.unique(objects[objects > 0]))[: bench.sized(8, 1)]
            cases[sample.image.path] = [(objects == n).astype(np.uint8) for n in drawn]
        yield dataset.root.name, cases


def _view_around(truth: np.ndarray) -> tuple[slice, ...]:
    (box,) = ndimage.find_objects((truth == 1).astype(np.uint8))
    reach = max(_VIEW * max(side.stop - side.start for side in box), _LEAST_VIEW) // 2
    middles = [(side.start + side.stop) // 2 for side in box]
    sides = zip(middles, truth.shape, strict=True)
    return tuple(slice(max(at - reach, 0), min(at + reach, length)) for at, length in sides)


def _click(
    server: Server, photo: int, truth: np.ndarray, view: tuple[slice, ...]
) -> Iterator[np.ndarray]:
    points, shown = [], np.zeros(truth.shape, np.bool_)
    for _ in range(max(SCORED_AFTER)):
        if point := next_click(truth, shown):
            points.append(point)
            shown = server.outline(photo, points, view, truth.shape)
        yield shown


def _paint(server: Server, photo: int, truth: np.ndarray) -> Iterator[np.ndarray]:
    """Strokes find a class, so the object is that class's piece which overlaps it most.

    The first stroke is on the object, and gives no result yet.
    """
    shown, painted = None, list[int]()
    for _ in range(max(SCORED_AFTER)):
        if found := next_stroke(truth, shown, painted or [0]):
            server.act(photo, "paint", stroke=found[0])
            painted.append(found[0]["label"])
            if (labels := server.on_screen(photo, truth.shape)) is not None:
                pieces = ndimage.label(labels == 1)[0]
                best = np.bincount(pieces[truth == 1], minlength=2)[1:].argmax() + 1
                shown = (pieces == best).astype(np.uint8)
        yield np.zeros(truth.shape, np.bool_) if shown is None else shown == 1
    for _ in painted:
        server.act(photo, "undo")


def _iou(truth: np.ndarray, shown: np.ndarray) -> float:
    return float(100 * np.sum(shown & (truth == 1)) / np.sum((shown | (truth == 1))[truth != VOID]))
