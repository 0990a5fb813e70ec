"""What a config leaves open, settled for a model or for imported scores."""

import logging
from dataclasses import replace
from functools import cache

from ahnseg.config import SCALE_KEYS, Config, DefaultScales, Weights
from ahnseg.errors import UsageError
from ahnseg.pipeline.model import Model

# Gentle enough to keep the small objects that a neural net finds; see docs/refining.md.
IMPORTED_WEIGHTS = Weights(
    pairwise=0.1,
    contrast=2.0,
    segment=0.15,
    segment_edge=0.2,
    segment_truncation=0.45,
    super_segment=0.02,
    super_segment_edge=0.2,
    super_segment_truncation=0.45,
)
# The partitions that those weights, and every version 1 model's, were chosen on.
_SIX_PARTITIONS = {"slic_sizes": (12, 22, 40), "felzenszwalb_scales": (60, 250, 800)}


def settle(config: Config, model: Model | None) -> tuple[Config, Weights]:
    """The config and the weights in force."""
    if model:
        config = replace(config, features=_usable_features(config.features, model))
    tuned = model.weights[config.features][config.structure] if model else IMPORTED_WEIGHTS
    weights = replace(tuned, **config.weights)
    own = {} if model and model.version > 1 else _SIX_PARTITIONS
    scales = {
        key: tuple(own.get(key, value) if isinstance(value, DefaultScales) else value)
        for key, value in vars(config).items()
        if key in SCALE_KEYS
    }
    if not weights.colour_cell:
        scales["colour_cell_sizes"] = ()
    return replace(config, **scales), weights  # type: ignore[arg-type]


def require_features(features: str | None, model: Model) -> None:
    """Refuse to go on without a source that was asked for by name."""
    if features not in (None, "both", *model.weights):
        raise UsageError(
            f"{model.name}: was trained without the {features} features; "
            f"leave that choice out, or train a model with --features {features}"
        )


def _usable_features(features: str, model: Model) -> str:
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
    logging.getLogger("ahnseg").info("%s has no pretrained features, so %s are used", name, usable)
