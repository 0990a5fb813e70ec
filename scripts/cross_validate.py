"""Judges a change of the training recipe on training images alone, over several seeds.

Usage: python scripts/cross_validate.py SET... [--strokes] [--tune] [--set crops=4 ...]

It prints the mean IoU of out-of-fold unaries on whole masks. With --tune, weights that were tuned
on half of the images are scored on the other half. DINOv2's features are cached, so after the first
run a trial takes seconds.
"""

import argparse
import ast
import logging
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import ahnseg
from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.backbones.weights import load_dinov2
from ahnseg.io.digests import digest, pixel_digest
from ahnseg.io.write import atomic_writer
from ahnseg.runtime.folders import cache_folder
from ahnseg.runtime.messages import log
from ahnseg.training.fit import TrainingOptions, plan_training
from ahnseg.training.out_of_fold import HeldOut, fit_unaries
from ahnseg.training.plan import Plan
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.train import labelled_images
from ahnseg.training.weight_search import Trials, ValidationSample, mean_iou
from ahnseg.training.weights import NO_SMOOTHING, make_validation_samples, tune_structures


@dataclass(frozen=True, eq=False)
class CachedDinov2(Dinov2):
    def features(self, rgb: np.ndarray, *more: Any, **named: Any) -> np.ndarray:
        key = digest(repr((pixel_digest(rgb), rgb.shape, more, named)).encode())
        path = cache_folder() / "features" / f"{key}.npy"
        if not path.exists():
            with atomic_writer(path) as stream:
                np.save(stream, super().features(rgb, *more, **named).astype(np.float16))
        return np.asarray(np.load(path), np.float32)


def changed(record: Any, path: str, value: object) -> Any:
    """A copy of nested dataclasses, with the field at a dotted path replaced."""
    name, _, rest = path.partition(".")
    return replace(record, **{name: changed(getattr(record, name), rest, value) if rest else value})


def out_of_fold(
    root: Path, strokes: bool, seed: int, changes: list[str]
) -> tuple[Plan, HeldOut, Pieces[ValidationSample], Pieces[ValidationSample]]:
    """Its validation samples have both the labels that were learned from and the whole masks."""
    whole, usual = ahnseg.open_dataset("folder", root), load_dinov2()
    taught = ahnseg.open_dataset("folder", root, scribbles=root / "scribbles") if strokes else whole
    examples, origin = labelled_images(taught, seed, hold_out=True)
    dinov2 = CachedDinov2(usual.backbone, usual.tensors)
    with plan_training(
        examples, whole.classes, origin, TrainingOptions(seed=seed), "pretrained", dinov2
    ) as run:
        stages, plan, images, _ = run
        if plan.in_parts or plan.scale.default != "fit":
            raise SystemExit(f"{root}: needs three or more images that are learned whole")
        for path, _, value in (change.partition("=") for change in ["checked_pixels=0", *changes]):
            plan = changed(plan, f"recipe.{path}", ast.literal_eval(value))
        held_out = fit_unaries(stages, plan, images, "pretrained", dinov2)
        own = truths = make_validation_samples(stages, plan, images, held_out)["pretrained"]
        if strokes:
            masks = labelled_images(whole, seed, hold_out=True)[0]
            truths = make_validation_samples(stages, plan, masks, held_out)["pretrained"]
    return plan, held_out, own, truths


def trial(root: Path, given: argparse.Namespace, seed: int) -> list[float]:
    plan, _, own, truths = out_of_fold(root, given.strokes, seed, given.set)
    unaries = Trials(Stages(), "", truths).confusions("unaries", [NO_SMOOTHING])[0]
    if not given.tune:
        return [mean_iou(unaries)]
    numbers, smoothed = list(own.loaders), np.zeros_like(unaries)
    for tuned, scored in ((numbers[::2], numbers[1::2]), (numbers[1::2], numbers[::2])):
        weights = tune_structures(plan, "pretrained", Trials(Stages(), "", own.only(tuned)))
        smoothed += Trials(Stages(), "", truths.only(scored)).confusions("full", [weights["full"]])[
            0
        ]
    return [mean_iou(unaries), mean_iou(smoothed)]


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path)
    parser.add_argument("--strokes", action="store_true", help="learn from SET/scribbles")
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--set", nargs="+", default=[], metavar="FIELD=VALUE", help="of the Recipe")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args(arguments)
    for root in given.sets:
        started = time.process_time()
        by_seed = 100 * np.array([trial(root, given, seed) for seed in range(given.seeds)])
        columns = zip(("unaries", "full"), by_seed.T, strict=False)
        figures = [
            f"{name} {each.mean():.1f} (spread {np.ptp(each):.1f})" for name, each in columns
        ]
        seconds = (time.process_time() - started) / given.seeds
        print(f"{root.name}: {', '.join(figures)}; {seconds:.0f} CPU-s a seed", flush=True)


if __name__ == "__main__":
    log.setLevel(logging.ERROR)
    main(sys.argv[1:])
