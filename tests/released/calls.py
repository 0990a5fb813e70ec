"""The calls whose results are pinned, by name. Each reads a model or a config that was stored."""

from functools import partial

import ahnseg

PHOTO = "photos/a.png"
PRESETS = ("unaries", "pixel-crf", "robust-pn", "two-layer", "full", "fast")


def segment(model, config, photo=PHOTO, **options):
    return ahnseg.segment(photo, ahnseg.load_model(model), config, **options)


def refine(config):
    return ahnseg.refine(PHOTO, "scores.npy", kind="logits", config=config)


def with_strokes(photo=PHOTO, strokes="strokes.png", **options):
    return ahnseg.segment_scribbles(photo, strokes, **options)


CALLS = {
    **{name: partial(segment, "model.npz", name) for name in (*PRESETS, "config.toml")},
    "refined": partial(refine, "config.toml"),
    # From 0.2.0 on.
    "textons": partial(segment, "model.npz", ahnseg.Config(features="textons")),
    "pretrained": partial(segment, "model.npz", ahnseg.Config(features="pretrained")),
    "quick model": partial(segment, "quick.npz", None),
    "quick model, fast": partial(segment, "quick.npz", "fast"),
    "refined as tuned": partial(refine, "tuned.toml"),
    # From 0.6.0 on.
    "model of format 3": partial(segment, "format-3.npz", None),
    "model from strokes": partial(segment, "strokes.npz", None),
    "16-bit model": partial(segment, "deep.npz", None, "deep.png"),
    "in windows": partial(segment, "model.npz", None, "mosaic.png", scale="native"),
    "scaled down": partial(segment, "quick.npz", None, "mosaic.png", scale="fit"),
    "map": partial(segment, "model.npz", None, "map.tif"),
    "corrected model": partial(with_strokes, model="model.npz"),
    "corrected in windows": partial(
        with_strokes, "mosaic.png", "mosaic-strokes.png", model="quick.npz", scale="native"
    ),
    # From 0.13.0 on.
    "model of format 5": partial(segment, "format-5.npz", None),
    "model of format 5, from strokes": partial(segment, "format-5-strokes.npz", None),
    "model of format 6": partial(segment, "format-6.npz", None),
    "model of format 6, from strokes": partial(segment, "format-6-strokes.npz", None),
    "model of format 6, of bands": partial(segment, "format-6-bands.npz", None, "fields.tif"),
    "model of bands": partial(segment, "bands.npz", None, "fields.tif"),
    "model of volumes": partial(segment, "volumes.npz", None, "stack.tif"),
    "model of volumes, by filters": partial(segment, "filters.npz", None, "stack.tif"),
    "config of format 2": partial(segment, "model.npz", "config-2.toml"),
    "refined by a config of format 2": partial(refine, "config-2.toml"),
}
WITHOUT_DINOV2 = {"textons", "model of volumes, by filters"}
WITHOUT_DINOV2 |= {name for name in CALLS if name.startswith("refined")}
EXPORTS = [f"--export={name}" for name in ("coco", "labelme", "geojson", "mask", "confidence")]
EXPORTING = "segment", "map.tif", "photos/a.png", "--model", "model.npz", "-j1", *EXPORTS
TABULATING = (
    "segment", "fields.tif", "--model", "bands.npz", "--regions", "parcels.tif", "--export=table",
    "--summary", "tables/summary.csv", "-o", "tables",
)  # fmt: skip
AXIS_LAYOUT = (
    "segment",
    "stack.tif",
    "--model",
    "filters.npz",
    "--export=confidence",
    "-o",
    "stacks",
)
MEASURING = "measure", "stacks/stack.labels.tif", "-o", "classes.csv", "--objects", "objects.csv"
