"""What the accuracy scripts share: a finished training run, reopened from its stages."""

import argparse
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import ahnseg
from ahnseg.datasets.dataset import Dataset
from ahnseg.evaluation.accuracy import Accuracy
from ahnseg.pipeline.settings import with_backbone
from ahnseg.training.excerpts import Labelled, evenly
from ahnseg.training.fit import Options, planned
from ahnseg.training.held_out import HeldOut, fit_unaries
from ahnseg.training.model_weights import make_miniatures
from ahnseg.training.planning import Plan
from ahnseg.training.stages import Pieces, Stages
from ahnseg.training.train import labelled_images
from ahnseg.training.trials import FIGURES, Miniature

_TUNING_IMAGES = 110


@dataclass(frozen=True)
class Trained:
    model: ahnseg.Model
    dataset: Dataset
    stages: Stages
    plan: Plan
    images: Pieces[Labelled]
    held_out: HeldOut

    def miniatures(self) -> Pieces[Miniature]:
        """Of a sample of the tuning images, as a dense CRF is slow to tune."""
        every = make_miniatures(self.stages, self.plan, self.images, self.held_out)["both"]
        return every.only(evenly(list(every.loaders), _TUNING_IMAGES))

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
    dataset = ahnseg.open_dataset(
        "folder" if given.root else "msrc",
        given.root,
        masks=given.masks,
        both_masks=bool(given.masks),
    )
    options = Options(
        features="both",
        seed=model.training["seed"],
        jobs=given.jobs,
        progress=True,
        cache=given.cache,
    )
    examples, origin = labelled_images(dataset, options.seed, hold_out=True)
    with planned(examples, dataset.classes, origin, options, "both", model.network) as run:
        stages, plan, images, _ = run
        held_out = fit_unaries(stages, plan, images, "both", model.network, keeps_textons=True)
    return Trained(model, dataset, stages, plan, images, held_out)


def percentages(confusions: Iterable) -> list[str]:
    return [f"{100 * getattr(Accuracy(each), key):.2f}" for each in confusions for key in FIGURES]
