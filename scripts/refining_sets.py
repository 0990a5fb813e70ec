"""The three sets of real scores that the refining scripts share."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import ahnseg
from ahnseg.evaluation.imported import Paired, pair_with_scores
from ahnseg.unaries.imported.scores import ScoreHints

HINTS = ScoreHints(kind="logits", layout="hwc", align="corners")


@dataclass(frozen=True)
class Folders:
    """`data` holds voc/, stanford/ and msrc-precise/. The others are from export_scores.py."""

    data: Path
    msrc_scores: Path
    stanford_scores: Path

    def sets(self, *splits: str) -> dict[str, Paired]:
        """VOC has no splits, so it is always whole."""
        found = {
            "VOC": (ahnseg.open_dataset("folder", self.data / "voc"), self.data / "voc/scores"),
            "MSRC": (
                ahnseg.open_dataset("msrc", masks=self.data / "msrc-precise"),
                self.msrc_scores,
            ),
            "Stanford": (
                ahnseg.open_dataset("folder", self.data / "stanford"),
                self.stanford_scores,
            ),
        }
        return {
            name: pair_with_scores(
                dataset, splits if dataset.splits else ("all",), scores, HINTS, None
            )
            for name, (dataset, scores) in found.items()
        }


def folders(description: str | None) -> Folders:
    parser = argparse.ArgumentParser(description=description)
    for name in ("data", "msrc_scores", "stanford_scores"):
        parser.add_argument(name, type=Path)
    return Folders(**vars(parser.parse_args()))
