"""What a config leaves open, filled in for a model or for imported scores."""

from dataclasses import replace
from functools import cache

import numpy as np

from ahnseg.config import (
    SCALE_KEYS,
    Config,
    Weights,
    with_partitions,
)
from ahnseg.errors import UsageError
from ahnseg.hierarchy.layers import auxiliary_layers
from ahnseg.pipeline.model import Model
from ahnseg.runtime.messages import log
from ahnseg.runtime.parameters import param

# Chosen on three nets' scores; see docs/refining.md.
_WITH_REGIONS = Weights(
    pairwise=0.02,
    contrast=0.5,
    segment=0.02,
    segment_edge=0.05,
    segment_truncation=0.49,
    super_segment=0.005,
    super_segment_edge=0.01,
    super_segment_truncation=0.49,
    colour_cell=0.35,
    region_evidence=0.6,
)
_USUAL_LEAD = 8
_PIXELS_ALONE = replace(_WITH_REGIONS, pairwise=0.1, contrast=2.0)
# Chosen on the tuning halves of scripts/benchmark_scribbles.py.
_FOR_STROKES = replace(_WITH_REGIONS, pairwise=0.1, contrast=10.0, segment=0.15, colour_cell=1.2)
_FOR_STROKES_ON_PIXELS = replace(_FOR_STROKES, pairwise=0.2, contrast=48.0)
_LIGHTEST, _USUAL_PIXELS = 0.08, 300_000


def resolve_settings(config: Config, model: Model | None) -> tuple[Config, Weights]:
    """The config and the weights in force."""
    if model:
        config = with_partitions(config, model.partitions)
        features = "textons" if model.fallback else usable_features(config.features, model)
        config = replace(config, features=features)
        tuned = model.weights[config.features][config.structure]
    else:
        config = replace(config, keep_small=config.keep_small is not False)
        tuned = _WITH_REGIONS if auxiliary_layers(config.structure) else _PIXELS_ALONE
    weights = replace(tuned, **config.weights)
    if not weights.colour_cell:
        config = replace(config, colour_cell_sizes=())
    return with_partitions(config, {key: tuple(vars(config)[key]) for key in SCALE_KEYS}), weights


def suited_to_scores(weights: Weights, scores: np.ndarray) -> Weights:
    """Default weights, lighter for soft log-probabilities and heavier for confident ones.

    The lead at a photo's surest pixels tells of the net, and little of how hard the photo is.
    """
    ranked = np.sort(scores, axis=2)
    lead = float(np.percentile(ranked[..., -1] - ranked[..., -2], 90)) / _USUAL_LEAD
    return weights.times(max(min(1.4 * lead, lead**0.5, 1.5), 0.001))


def suited_to_strokes(config: Config, compactness: float, pixels: int) -> Weights:
    """From light weights for cracks and cells, at a compactness of 0, to heavy ones at 1."""
    heavy = _FOR_STROKES if auxiliary_layers(config.structure) else _FOR_STROKES_ON_PIXELS
    # In a larger photo of one object, the area has grown faster than the outline.
    longer = max(pixels / _USUAL_PIXELS, 1) ** (compactness / 2)
    heavy = replace(heavy, pairwise=longer * heavy.pairwise, contrast=longer * heavy.contrast)
    return replace(heavy.times(_LIGHTEST ** (1 - compactness)), **config.weights)


def require_features(features: str | None, model: Model) -> None:
    """Refuse to go on without a source that was asked for by name."""
    if features not in (None, "both", *model.weights):
        raise UsageError(
            f"{model.name}: was trained without the {features} features; "
            f"leave that choice out, or train a model with {param('features', features)}"
        )


def usable_features(features: str, model: Model) -> str:
    if features in model.weights:
        return features
    # The `fast` preset asks for pretrained features, and must work with every model.
    if features != "pretrained":
        require_features(features, model)
    usable = next(iter(model.weights))
    if features == "pretrained":
        _note_substitute(model.name, usable)
    return usable


@cache
def _note_substitute(name: str, usable: str) -> None:
    log.info("%s has no pretrained features, so %s are used", name, usable)
