"""The calls whose results are pinned, by name. They read the files of one release's folder."""

from functools import partial

import ahnseg

PHOTO = "photos/a.png"
PRESETS = ("unaries", "pixel-crf", "robust-pn", "two-layer", "full", "fast")
# Before 0.4.0, refining erased thin things. This asks for those results.
ERASING = ahnseg.Config(keep_small=False)


def segment(model, config):
    return ahnseg.segment(PHOTO, ahnseg.load_model(model), config)


def refine(config):
    return ahnseg.refine(PHOTO, "scores.npy", kind="logits", config=config)


def snap(**options):
    return ahnseg.refine_labels(PHOTO, "rough.png", config=ERASING, **options)


CALLS = {
    **{name: partial(segment, "model.npz", name) for name in (*PRESETS, "config.toml")},
    "refined": partial(refine, "config.toml"),
    # From 0.2.0 on.
    "textons": partial(segment, "model.npz", ahnseg.Config(features="textons")),
    "pretrained": partial(segment, "model.npz", ahnseg.Config(features="pretrained")),
    "quick model": partial(segment, "quick.npz", None),
    "quick model, fast": partial(segment, "quick.npz", "fast"),
    "refined by default": partial(refine, ERASING),
    "refined as tuned": partial(refine, "tuned.toml"),
    "refined with one old weight": partial(refine, ahnseg.Config(weights={"contrast": 0.5})),
    "snapped": snap,
    "snapped loosely": partial(snap, confidence=0.3),
}
