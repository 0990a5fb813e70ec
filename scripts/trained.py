"""What the accuracy scripts share: a finished training run, reopened from its stages."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import ahnseg
from ahnseg.datasets.dataset import Dataset
from ahnseg.evaluation.accuracy import Accuracy
from ahnseg.pipeline.backbones import with_backbone
from ahnseg.training.held_out import HeldOut, fit_unaries
from ahnseg.training.objectives import FIGURES
from ahnseg.training.planning import plan
from ahnseg.training.stages import Stages
from ahnseg.workers.choosing import choose_workers


@dataclass(frozen=True)
class Trained:
    model: ahnseg.Model
    dataset: Dataset
    stages: Stages
    held_out: HeldOut

    @property
    def columns(self) -> list[str]:
        """The titles of `percentages`, for the data set's own masks and any second set."""
        sets = ["", "second: "][: 1 + bool(self.dataset.samples[0].second_mask)]
        return [masks + title for masks in sets for title in ("global", "class avg", "mean IoU")]


def reopen(description: str | None) -> Trained:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("cache", type=Path, help="the --cache of a default `ahnseg train`")
    parser.add_argument("--model", help="what it wrote; by default the bundled model")
    parser.add_argument("--root", help="a data set folder; by default MSRC")
    parser.add_argument("--masks", help="the second masks, if it had --both-masks")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    model = with_backbone(ahnseg.load_model(given.model), ahnseg.Config())
    workers = choose_workers(given.jobs)
    dataset = ahnseg.open_dataset(
        "folder" if given.root else "msrc",
        given.root,
        masks=given.masks,
        both_masks=bool(given.masks),
    )
    job, _ = plan(
        dataset,
        features="both",
        backbone=model.backbone,
        quick=False,
        hold_out=True,
        seed=model.training["seed"],
        size=None,
        scale=None,
        cache_root=given.cache,
        workers=workers,
        progress=False,
    )
    stages = Stages(job, workers, True)
    return Trained(model, dataset, stages, fit_unaries(stages, "both", model.network))


def percentages(confusions: Iterable) -> list[str]:
    return [f"{100 * getattr(Accuracy(each), key):.2f}" for each in confusions for key in FIGURES]
