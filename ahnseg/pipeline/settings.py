"""Fill in the weights and features that a config leaves open, and load a model's backbone."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ahnseg.backbones.dinov2 import Dinov2
from ahnseg.backbones.weights import dinov2_from_folder, load_dinov2
from ahnseg.compat.migrate import upgrade_refining_config
from ahnseg.config import FEATURES, SCALE_KEYS, Config, Weights, with_partitions
from ahnseg.errors import BackboneUnavailable, UsageError, choose_wording, error_context, param
from ahnseg.hierarchy.layers import count_auxiliary_layers
from ahnseg.pipeline.model import Model
from ahnseg.runtime.messages import log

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
_USUAL_MARGIN = 8
_PIXELS_ALONE = replace(_WITH_REGIONS, pairwise=0.1, contrast=2.0)
# Chosen on the tuning halves of scripts/benchmarks/cut_outs.py.
_FOR_STROKES = replace(_WITH_REGIONS, pairwise=0.1, contrast=10.0, segment=0.15, colour_cell=1.2)
_FOR_STROKES_ON_PIXELS = replace(_FOR_STROKES, pairwise=0.2, contrast=48.0)
_FOR_PAINTING = replace(_WITH_REGIONS, pairwise=0.1, contrast=0.5)
_TRUSTED_SEGMENTS, _LEAST_TRUST = 0.06, 0.2
_LIGHTEST, _USUAL_PIXELS = 0.08, 300_000


def resolve_settings(config: Config, model: Model | None) -> tuple[Config, Weights]:
    """Fill in what a config leaves open, and return it with the weights in force."""
    if model:
        config = with_partitions(config, model.partitions)
        features = "textons" if model.fallback else usable_features(config.features, model)
        config = replace(config, features=features)
        tuned = model.weights[config.features][config.structure]
    else:
        config = replace(config, keep_small=config.keep_small is not False)
        tuned = _WITH_REGIONS if count_auxiliary_layers(config.structure) else _PIXELS_ALONE
    weights = replace(tuned, **config.weights)
    if model and not weights.smooths:  # regions and edges would cost time, and change nothing
        config = replace(config, structure="unaries")
    if not weights.colour_cell:
        config = replace(config, colour_cell_sizes=())
    return with_partitions(config, {key: config.scales(key) for key in SCALE_KEYS}), weights


def settings_for_refining(config: Config) -> tuple[Config, Weights]:
    """Resolve the settings for another system's scores or labels.

    This is where an older config is upgraded.
    """
    return resolve_settings(upgrade_refining_config(config), None)


def scale_to_scores(weights: Weights, scores: np.ndarray) -> Weights:
    """Scale default weights down for soft log-probabilities, and up for confident ones.

    The margin at an image's surest pixels tells of the net, and little of how hard the image is.
    """
    ranked = np.sort(scores, axis=2)
    margin = float(np.percentile(ranked[..., -1] - ranked[..., -2], 90)) / _USUAL_MARGIN
    return weights.times(max(min(1.4 * margin, margin**0.5, 1.5), 0.001))


def weights_for_strokes(config: Config, compactness: float, pixels: int) -> Weights:
    """Choose weights: light for cracks and cells, at a compactness of 0, and heavy at 1."""
    heavy = _FOR_STROKES if count_auxiliary_layers(config.structure) else _FOR_STROKES_ON_PIXELS
    # In a larger image of one object, the area has grown faster than the outline.
    longer = max(pixels / _USUAL_PIXELS, 1) ** (compactness / 2)
    heavy = replace(heavy, pairwise=longer * heavy.pairwise, contrast=longer * heavy.contrast)
    return replace(heavy.times(_LIGHTEST ** (1 - compactness)), **config.weights)


def trust_in_outlines(tuned: Weights) -> float:
    """Rate how far SAM may move a model's outlines: as far as segments helped it in training."""
    return float(np.clip(tuned.segment / _TRUSTED_SEGMENTS, _LEAST_TRUST, 1))


def settings_for_painting(config: Config) -> tuple[Config, Weights]:
    """Resolve the settings for the painting page.

    A tile of the page must be solved at once, so it has no regions.
    """
    config = replace(config, structure="pixel-crf", certify=False)
    return resolve_settings(config, None)[0], replace(_FOR_PAINTING, **config.weights)


def require_features(features: str | None, model: Model) -> None:
    """Refuse to go on without a source that was asked for by name."""
    if features not in (None, "both", *model.weights) and not _has_filters_alone(model):
        raise UsageError(
            f"{model.name}: was trained without the {features} features; "
            f"leave that choice out, or train a model with {param('features', features)}"
        )


def _has_filters_alone(model: Model) -> bool:
    """Tell whether its classifier reads the filters with no backbone.

    Its one classifier then serves every choice of features.
    """
    return "pretrained" in model.sources and model.backbone is None


def usable_features(features: str, model: Model) -> str:
    if features in model.weights:
        return features
    if _has_filters_alone(model):
        return "pretrained"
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


def load_backbone(model: Model, config: Config, may_fall_back: bool = False) -> Model:
    """Load the model's `dinov2`. Without one, only the bundled model `may_fall_back` to textons.

    Call this before work is handed out, so that no worker has to download anything.
    """
    features = usable_features(config.features, model)
    if model.dinov2 or model.backbone is None:
        return model
    if model.finder:  # its zones read DINOv2, whatever the classes do
        return replace(model, dinov2=load_dinov2(model.backbone))
    if "pretrained" not in FEATURES[features]:
        return model
    if not (source := model.sources["pretrained"]).reads_dinov2:
        with error_context(model.name):
            source.require_installed()
        return model
    if model.fallback:
        return model
    try:
        return replace(model, dinov2=load_dinov2(model.backbone))
    except BackboneUnavailable as error:
        if "textons" not in model.sources or is_asked_for_by_name(config):
            raise
        if not (model.is_bundled and may_fall_back):
            raise _with_remedy(error) from None
        _warn_of_fallback(str(error))
        return replace(model, fallback=str(error))


def require_backbone(folder: str | Path | None) -> Dinov2:
    """Load DINOv2 for training or for strokes, which do not go on without it unasked."""
    try:
        return dinov2_from_folder(Path(folder)) if folder else load_dinov2()
    except BackboneUnavailable as error:
        raise _with_remedy(error) from None


def _with_remedy(error: BackboneUnavailable) -> BackboneUnavailable:
    return BackboneUnavailable(
        f"{error}; or for a less accurate result without it, "
        + choose_wording("set features='textons'", "pass --features textons")
    )


def is_asked_for_by_name(config: Config) -> bool:
    return config.features == "pretrained" and not config.textons_as_fallback


@cache
def _warn_of_fallback(reason: str) -> None:
    log.warning("%s. Going on with the textons alone, which are less accurate", reason)
