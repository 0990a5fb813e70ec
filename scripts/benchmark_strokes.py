"""How far a simulated user gets on the page of `ahnseg paint`.

Usage: python scripts/benchmark_strokes.py SET... [--release CHECKOUT] [--in-turn] [--images N]

Each SET has train/ and test/ folders. CHECKOUT is another release's source, which is then scored
in place of this one. Every photo starts with no labels, unless they are labelled `--in-turn`:
each is then accepted and teaches the next, and the first is not scored.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from paint_client import Server, serving
from simulated_user import SCORED_AFTER, next_stroke

import ahnseg
from ahnseg.datasets.dataset import Dataset, Sample
from ahnseg.evaluation.accuracy import Accuracy, confusion_matrix


def paint_errors(
    server: Server, photo: int, truth: np.ndarray, in_turn: bool
) -> Iterator[np.ndarray | None]:
    """The labels on the screen after each stroke. At the end, they are accepted or undone."""
    shown, painted = server.on_screen(photo, truth.shape), list[int]()
    for _ in range(max(SCORED_AFTER)):
        if found := next_stroke(truth, shown, painted):
            server.act(photo, "paint", stroke=found[0])
            painted.append(found[0]["label"])
            shown = server.on_screen(photo, truth.shape)
        yield shown
    if in_turn:
        server.on_screen(photo, truth.shape)
        server.act(photo, "accept", result=server.result)
    else:
        for _ in painted:
            server.act(photo, "undo")


def accuracy(
    dataset: Dataset, samples: Sequence[Sample], release: Path | None, in_turn: bool
) -> None:
    """Mean IoU is each photo's own, over its classes, and is averaged over the photos."""
    scores, changes, photos = [], [], [sample.image.path for sample in samples]
    with serving(photos, dataset.classes.names, release) as server:
        for photo, sample in enumerate(samples):
            truth = sample.load(dataset.classes)[1]

            def mean_iou(labels: np.ndarray, truth: np.ndarray = truth) -> float:
                return (
                    100 * Accuracy(confusion_matrix(truth, labels, len(dataset.classes))).mean_iou
                )

            on_screen, stored = [], []
            for count, shown in enumerate(paint_errors(server, photo, truth, in_turn), 1):
                if shown is not None:
                    on_screen.append(mean_iou(shown))
                    if count in SCORED_AFTER:
                        stored.append(mean_iou(server.stored_mask(photo)))
            # A photo of one class never has a result.
            if len(stored) == len(SCORED_AFTER) and (photo or not in_turn):
                scores.append(stored)
                changes += np.diff(on_screen).tolist()
    means = ", ".join(f"{mean:.1f}" for mean in np.mean(scores, axis=0))
    harmful = np.count_nonzero(np.array(changes) < -1)
    print(
        f"{dataset.root.name:11} {len(scores)} photos; mean IoU after {SCORED_AFTER} strokes: "
        f"{means}; {harmful} of {len(changes)} strokes ({harmful / len(changes):.1%}) "
        "cost over a point",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path)
    parser.add_argument("--release", type=lambda path: Path(path).resolve())
    parser.add_argument("--in-turn", action="store_true")
    parser.add_argument("--split", default="test")
    parser.add_argument("--images", type=int, help="only the first so many of each set")
    given = parser.parse_args()
    for root in given.sets:
        dataset = ahnseg.open_dataset("folder", root.resolve())
        accuracy(dataset, dataset.split(given.split)[: given.images], given.release, given.in_turn)


if __name__ == "__main__":
    main()
