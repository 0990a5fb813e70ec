"""Configs that were written for an earlier release's way of refining."""

from dataclasses import asdict, replace
from functools import cache

from ahnseg.config import Config, Weights, with_partitions
from ahnseg.hierarchy.layers import auxiliary_layers
from ahnseg.runtime.messages import log

PARTITIONS_OF_0_1 = {
    "slic_sizes": (12, 22, 40),
    "felzenszwalb_scales": (60, 250, 800),
    "shrink_superpixels": False,
}
_ADDED_IN_0_2 = {"colour_cell", "colour_cell_truncation", "region_evidence"}
_ADDED_IN_0_2 |= {"emphasis", "class_balance"}
_WEIGHTS_OF_0_1 = Weights(
    pairwise=0.1,
    contrast=2.0,
    segment=0.15,
    segment_edge=0.2,
    super_segment=0.02,
    super_segment_edge=0.2,
)
_ADDED_IN_0_9 = {"across_slices"}


def upgrade_refining_config(config: Config) -> Config:
    """Version 1, restated as version 2, in which a key that is left out has today's default."""
    if config.format_version > 1:
        return config
    return replace(_as_it_was_meant(config), format_version=2)


def _as_it_was_meant(config: Config) -> Config:
    """A config that sets only weights which 0.1.0 had gets all of that release's settings.

    Neither it nor one that an older `tune` wrote, with every weight, keeps small things unasked.
    """
    if config.keep_small is None and set(config.weights) >= set(asdict(Weights())) - _ADDED_IN_0_9:
        return replace(config, keep_small=False)
    if not config.weights or _ADDED_IN_0_2 & set(config.weights):
        return config
    if auxiliary_layers(config.structure):
        _announce()
    weights = asdict(replace(_WEIGHTS_OF_0_1, **config.weights))
    config = with_partitions(config, PARTITIONS_OF_0_1)
    return replace(config, weights=weights, keep_small=bool(config.keep_small))


@cache
def _announce() -> None:
    log.warning(
        "the config sets weights but not colour_cell, so refining uses the network of release "
        "0.1.0; set format_version = 2 for today's, or see CHANGELOG.md to keep this one"
    )
