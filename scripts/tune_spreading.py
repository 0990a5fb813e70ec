"""Fit ahnseg/bundled/spreading.json, by which the page of `ahnseg paint` spreads strokes.

Usage: python scripts/tune_spreading.py SET... [--rounds N] [--rate R]

It reads only each SET's train/ folder, starts from the stored constants, and needs the `peers`
extra. In each round a simulated user paints on every photo, and then gradient
descent makes those strokes do more good. It prints the figures before smoothing.
A SET that is named several times counts so many times.
"""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from math import ceil
from pathlib import Path
from unittest.mock import patch

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.misc.optimizers import adam

import ahnseg
from ahnseg.analysis.metrics import Accuracy, confusion_matrix
from ahnseg.backbones.weights import load_dinov2
from ahnseg.config import Config
from ahnseg.image.classes import VOID
from ahnseg.labels.brush import draw_strokes, stroke_from_json
from ahnseg.paint import kernel_regression, propagation
from ahnseg.paint.canvas import Tools, lattice, prepare_canvas
from ahnseg.paint.features import SAMPLED_PIXELS
from ahnseg.paint.kernel_regression import TUNING_FILE, Tuning, bundled_tuning, group_numbers
from ahnseg.paint.marks import Mark, marks_of
from ahnseg.paint.priors import from_others, join_samples
from ahnseg.paint.propagation import fit_spread, marked_pixels
from ahnseg.paint.result import draw_samples
from ahnseg.runtime.threads import one_thread
from common.simulated_user import LONGEST, SCORED_AFTER, next_stroke

STROKES, WINDOW = max(SCORED_AFTER), 6
FAIR_PIXELS, TELLING_PIXELS, PIXELS_A_STROKE = 1500, 1000, 12
# A larger photo is painted on a lattice of its pixels. That hides thin errors, so it is a fine one.
MOST_PIXELS = 320_000
# Parts of the loss, beside the mean IoU in points.
FOR_MENDING, FOR_ACCURACY, FOR_HARM, HARMLESS = 10, 0.3, 14, 0.4
random = np.random.default_rng(0)


@dataclass(frozen=True)
class Photo:
    """`taught` are the chances that two other photos' masks give."""

    field: str
    descriptors: np.ndarray
    truth: np.ndarray
    taught: np.ndarray
    groups: np.ndarray


@dataclass(frozen=True)
class Episode:
    """One run of the user. The first of the judged pixels are a fair sample of the photo.

    Each has a `weight`, as some are drawn more often. `aimed` is (steps, pixels): those
    of the error that each step was painted on.
    """

    photo: Photo
    marked: kernel_regression.Marked
    descriptors: np.ndarray
    chances: np.ndarray
    truth: np.ndarray
    weight: np.ndarray
    aimed: np.ndarray
    mean_ious: list[float]


def photos_of(root: Path, tools: Tools) -> list[Photo]:
    dataset, merge_table = ahnseg.open_dataset("folder", root), np.arange(VOID + 1, dtype=np.uint8)
    samples, classes = dataset.split("train"), merge_table[: len(dataset.classes)]
    canvases = [prepare_canvas(tools.read(sample.image.path), tools) for sample in samples]
    masks = [sample.load(dataset.classes)[1] for sample in samples]
    cached_samples = [draw_samples(*pair, (), tools) for pair in zip(canvases, masks, strict=True)]
    photos = []
    for number, canvas in enumerate(canvases):
        start = from_others(
            canvas,
            merge_table,
            join_samples([cached_samples[number - 1], cached_samples[number - 2]]),
        )
        height, width = canvas.image.shape
        step = ceil((height * width / MOST_PIXELS) ** 0.5)
        rows, columns = lattice(slice(0, height), slice(0, width), step)
        pixels, shape = canvas.features.of(rows.ravel(), columns.ravel()), rows.shape
        photos.append(
            Photo(
                root.name,
                pixels.descriptors.reshape(*shape, -1),
                masks[number][pixels.rows, pixels.columns].reshape(shape),
                start.chances(pixels, classes).reshape(*shape, -1),
                group_numbers(canvas.features.groups),
            )
        )
    return photos


def varied(photo: Photo, has_start: bool) -> Photo:
    """A crop of it, so that each round brings new errors. A start is soft, or a model's labels."""
    margins = [random.integers(side // 8, size=2) for side in photo.truth.shape]
    box = tuple(slice(before, -after - 1) for before, after in margins)
    taught = photo.taught[box] * has_start
    if has_start and taught.shape[2] > 2 and random.random() < 0.4:  # it lacks a class
        taught = (taught + 1e-6) * (
            np.arange(taught.shape[2]) != random.choice(photo.truth.ravel())
        )
        taught /= taught.sum(axis=2, keepdims=True)
    if has_start and random.random() < 0.5:
        taught = np.eye(taught.shape[2], dtype=np.float32)[taught.argmax(axis=2)]
    return replace(photo, descriptors=photo.descriptors[box], truth=photo.truth[box], taught=taught)


def paint(photo: Photo, tuning: Tuning, longest: float) -> Episode | None:
    truth, classes = photo.truth, photo.taught.shape[2]
    descriptors, taught = (
        each.reshape(truth.size, -1) for each in (photo.descriptors, photo.taught)
    )
    sample = random.integers(truth.size, size=SAMPLED_PIXELS)
    shown = photo.taught.argmax(axis=2) if taught.any() else None
    marks: list[Mark] = []
    mean_ious, errors = [], []
    flat, sizes = truth.ravel(), np.bincount(truth.ravel(), minlength=VOID + 1)
    # Pixels tell the most about mean IoU if their class is small, or if they are often wrong.
    telling = 3 / sizes[flat]
    for _ in range(STROKES):
        if not (found := next_stroke(truth, shown, [mark.label for mark in marks], longest)):
            break
        stroke = stroke_from_json(found[0], classes)
        marks += marks_of([stroke], draw_strokes([stroke], truth.shape))
        known = np.union1d(np.flatnonzero(taught.any(axis=0)), [mark.label for mark in marks])
        if len(known) < 2:
            continue
        at = np.concatenate([mark.pixels @ (truth.shape[1], 1) for mark in marks])
        marked = marked_pixels(marks, descriptors[at], taught[at][:, known], known)
        spread = fit_spread(marked, descriptors[sample], photo.groups, tuning)
        shown = known[spread.scores(descriptors, taught[:, known]).argmax(axis=1)].reshape(
            truth.shape
        )
        mean_ious.append(100 * Accuracy(confusion_matrix(truth, shown, classes)).mean_iou)
        given = np.bincount(shown.ravel())[shown.ravel()] + sizes[shown.ravel()]
        telling += (shown.ravel() != flat) * (1 / sizes[flat] + 2 / given)
        errors.append(random.choice(np.flatnonzero(found[1]), PIXELS_A_STROKE))
    if len(mean_ious) < 2:
        return None
    telling *= flat != VOID
    telling /= telling.sum()
    drawn = random.choice(truth.size, TELLING_PIXELS, p=telling)
    judged = np.concatenate([sample[:FAIR_PIXELS], drawn, *errors])
    weight = (flat[judged] != VOID) / (FAIR_PIXELS / truth.size + TELLING_PIXELS * telling[judged])
    aimed = np.repeat(np.eye(len(errors)), PIXELS_A_STROKE, axis=1) / PIXELS_A_STROKE
    aimed = np.pad(aimed, ((0, 0), (len(judged) - aimed.shape[1], 0)))
    weight[aimed.any(axis=0)] = 0
    is_true, chances = flat[judged] == known[:, None], taught[judged].T[known]
    return Episode(photo, marked, descriptors[judged], chances, is_true, weight, aimed, mean_ious)


def scores_by_step(episode: Episode, tuning: Tuning, steps: slice) -> Iterator[np.ndarray]:
    """(classes, pixels), as `fit_spread` gives them. Classes still to come are far behind."""
    marked, groups = episode.marked, episode.photo.groups
    end = marked.steps[steps][-1].end
    marked = kernel_regression.Marked(
        marked.descriptors[:end],
        marked.labels[:end],
        marked.chances[:end],
        marked.steps[: steps.stop],
    )
    scales, is_fair = (
        anp.exp(tuning.scales[:, groups]),
        np.arange(len(episode.descriptors)) < FAIR_PIXELS,
    )
    alike = kernel_regression.similarity(episode.descriptors, marked.descriptors, scales)
    typical = ((is_fair / np.float32(FAIR_PIXELS)) @ alike)[:end]
    fits = list(kernel_regression.regressions(marked, scales, typical, tuning))[steps]
    weights, constants = (anp.concatenate(each, axis=-1) for each in zip(*fits, strict=True))
    spread = (alike @ weights + constants).T
    inputs = propagation.inputs_of(episode.descriptors, groups).astype(float)
    fair = inputs[:FAIR_PIXELS]
    fit = None if marked.chances.any() else propagation.projection(fair, groups, tuning)
    for step, own in zip(marked.steps[steps], anp.split(spread, len(fits)), strict=True):
        is_known = marked.labels[: step.end].any(axis=0) | episode.chances.any(axis=1)
        scores = anp.exp(tuning.start) * episode.chances - 100 * ~is_known.reshape(-1, 1) + own
        if fit is not None:
            of_fair = anp.split(scores, [FAIR_PIXELS], axis=1)[0]
            second = propagation.coefficients(fair, fit, of_fair, step.lateness, tuning)
            scores = scores + second @ inputs.T
        yield scores


def loss(episode: Episode, tuning: Tuning) -> float:
    """Over a few steps in a row. Labels are softened, so that mean IoU has a gradient."""
    last = min(int(random.integers(2, STROKES + WINDOW)), len(episode.aimed))
    steps = slice(max(last - WINDOW, 0), last)
    weighted = episode.truth * episode.weight
    sizes, mean_ious, rewards = weighted.sum(axis=1), [], []
    for scores, aimed in zip(
        scores_by_step(episode, tuning, steps), episode.aimed[steps], strict=True
    ):
        lead = propagation.margins(scores) @ episode.weight / sizes.sum()
        chances = propagation.soften(scores, 20 / (lead + 1e-6))
        right = (chances * weighted).sum(axis=1)
        ious = right / (chances @ episode.weight + sizes - right + 1e-9)
        mean_ious.append(100 * ious.sum() / np.count_nonzero(sizes))
        mended = (chances * (episode.truth * aimed)).sum()
        rewards.append(FOR_MENDING * mended + FOR_ACCURACY * 100 * right.sum() / sizes.sum())
    by_step = anp.array(mean_ious)
    harm = anp.maximum(by_step[:-1] - by_step[1:] - HARMLESS, 0).mean()
    return FOR_HARM * harm - by_step.mean() - anp.array(rewards).mean()


@contextmanager
def differentiable() -> Iterator[None]:
    """The product's own code is run with autograd's NumPy."""
    with ExitStack() as stack:
        for module in (kernel_regression, propagation):
            stack.enter_context(patch.object(module, "np", anp))
        yield


def improved(
    tuning: Tuning, episodes: Sequence[Episode], fields: list[str], steps: int, rate: float
) -> Tuning:
    by_field = [[each for each in episodes if each.photo.field == field] for field in fields]

    def batch_loss(constants: dict[str, np.ndarray], _step: int) -> float:
        return sum(loss(own[random.integers(len(own))], Tuning(**constants)) for own in by_field)

    with differentiable():
        found = adam(autograd.grad(batch_loss), vars(tuning), None, steps, rate)
    return Tuning(**{name: np.array(found[name], np.float32) for name in vars(tuning)})


def report(episodes: Sequence[Episode]) -> None:
    for kind in sorted({(each.chances.any(), each.photo.field) for each in episodes}):
        runs = [e.mean_ious for e in episodes if (e.chances.any(), e.photo.field) == kind]
        means = [
            np.mean([run[max(len(run) + n - STROKES - 1, 0)] for run in runs]) for n in SCORED_AFTER
        ]
        harmful = np.mean(np.concatenate([np.diff(run) for run in runs]) < -1)
        start = "from other photos" if kind[0] else "from nothing"
        print(f"{kind[1]:11} {start:18} {np.round(means, 1)}, {harmful:.1%} harmful", flush=True)


def store(tuning: Tuning, path: Path) -> None:
    rounded = {
        name: values.astype(float).round(2).tolist() for name, values in vars(tuning).items()
    }
    lines = [f'  "{name}": {json.dumps(values)}' for name, values in rounded.items()]
    path.write_text("{\n" + ",\n".join(lines).replace("], [", "],\n    [") + "\n}\n")


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--rate", type=float, default=0.04)
    parser.add_argument("--steps", type=int, default=130, help="of gradient descent, in a round")
    parser.add_argument("--output", type=Path, default=TUNING_FILE)
    given = parser.parse_args(arguments)
    tools, tuning = Tools(Config(), load_dinov2()), bundled_tuning()
    roots = [root.resolve() for root in given.sets]
    photos = [photo for root in roots for photo in photos_of(root, tools)]
    episodes: list[Episode] = []
    for number in range(given.rounds):
        runs = []
        for place, photo in enumerate(photos):
            # People also correct a start, and draw long strokes.
            has_start, is_long = (place + number) % 4 == 0, random.random() < 0.12
            runs.append(paint(varied(photo, has_start), tuning, LONGEST * (4 if is_long else 1)))
        new = [episode for episode in runs if episode]
        report(new)
        episodes = episodes[-2 * len(new) :] + new
        fields, rate = [root.name for root in roots], given.rate * 0.8**number
        tuning = improved(tuning, episodes, fields, given.steps, rate)
        store(tuning, given.output)


if __name__ == "__main__":
    with one_thread():
        main(sys.argv[1:])
