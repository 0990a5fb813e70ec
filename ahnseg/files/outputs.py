"""The one table of the files that `segment` writes for a photo, as NAME.suffix."""

LABELS = "labels.png"
MAP_LABELS = "labels.tif"  # for a georeferenced photo
# A stack's labels, and those of an image with a pixel size, by the form of its file.
STACK_LABELS = {
    form: f"labels.{form}" for form in ("tif", "nii", "nii.gz", "mrc", "zarr", "ome.zarr", "npy")
}
REPORT = "report.json"
OVERLAY = "overlay.png"
EXPLANATION = "explain.png"
NETWORK = "network.npz"
COCO = "coco.json"
LABELME = "json"  # labelme looks for just this name
GEOJSON = "geojson"
MASK = "mask.png"
CONFIDENCE = "confidence.png"
STACK_CONFIDENCE = "confidence.tif"
EXPORTS = {
    "coco": COCO,
    "labelme": LABELME,
    "geojson": GEOJSON,
    "mask": MASK,
    "confidence": CONFIDENCE,
}
# People correct these in other tools, so they are never simply overwritten.
EDITABLE = (COCO, LABELME, GEOJSON, MASK)
# These need a flat image.
FLAT_ONLY = EDITABLE
# These name their photo, by its path from the output folder.
LINKED = (COCO, LABELME)
# A folder in which a stack's finished blocks wait for the others.
BLOCKS_PREFIX = ".ahnseg-blocks-"
# One file for a whole batch, as annotation tools import COCO.
ALL_COCO = "ahnseg-coco.json"
# Each output that is written only on request, by its flag. batch/photo_task.py has the writers.
OPTIONAL = {"overlay": OVERLAY, "explain": EXPLANATION, "save_network": NETWORK}
EXTRAS = (*OPTIONAL.values(), *EXPORTS.values(), STACK_CONFIDENCE)
EVERY_LABELS = (LABELS, *STACK_LABELS.values())
ENDINGS = tuple(f".{suffix}" for suffix in (*EVERY_LABELS, REPORT, *EXTRAS))
