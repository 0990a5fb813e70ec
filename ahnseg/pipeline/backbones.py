"""Giving a model the pretrained network that it needs, or going on without it."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from ahnseg.config import FEATURES, Config
from ahnseg.errors import BackboneUnavailable, about
from ahnseg.legacy.lite2.checkpoint import LITE2, checkpoint_path
from ahnseg.pipeline.model import Model
from ahnseg.pipeline.settings import usable_features
from ahnseg.runtime.messages import log
from ahnseg.unaries.dinov2.loading import dinov2_from_folder, load_dinov2
from ahnseg.unaries.dinov2.network import Dinov2


def with_backbone(model: Model, config: Config) -> Model:
    """The model with its `network`, or else with the `fallback` that says why it has none.

    Call this before work is handed out, so that no worker has to download anything.
    """
    features = usable_features(config.features, model)
    if model.network or model.backbone is None or "pretrained" not in FEATURES[features]:
        return model
    if model.backbone == LITE2:
        with about(model.name):
            checkpoint_path()  # it is installed as a package, so workers have their own
        return model
    if model.fallback:
        return model
    try:
        return replace(model, network=load_dinov2(model.backbone))
    except BackboneUnavailable as error:
        if _is_asked_for_by_name(config) or "textons" not in model.sources:
            raise
        warn_of_fallback(str(error))
        return replace(model, fallback=str(error))


def backbone_for_strokes(config: Config, folder: Path | None) -> Dinov2 | None:
    """None if it cannot be had, so that the filters are used alone."""
    try:
        return dinov2_from_folder(folder) if folder else load_dinov2()
    except BackboneUnavailable as error:
        if _is_asked_for_by_name(config):
            raise
        warn_of_fallback(str(error), "the filters")
        return None


def _is_asked_for_by_name(config: Config) -> bool:
    return config.features == "pretrained" and not config.textons_as_fallback


@cache
def warn_of_fallback(reason: str, remainder: str = "the textons") -> None:
    log.warning("%s. Going on with %s alone, which are less accurate", reason, remainder)
