"""The names of the files that `segment` writes for an image, as NAME.suffix."""

LABELS = "labels.png"
MAP_LABELS = "labels.tif"  # for a georeferenced image
# A stack's labels, and those of an image with a pixel size, by the form of its file.
_ROOMY_FORMS = ("tif", "nii", "nii.gz", "nrrd", "zarr", "ome.zarr")  # these can hold any values
STACK_LABELS = {form: f"labels.{form}" for form in (*_ROOMY_FORMS, "mrc", "npy")}
REPORT = "report.json"
OVERLAY = "overlay.png"
EXPLANATION = "explain.png"
# `measure` and `evaluate` draw these.
NUMBERED, ERRORS = "numbered.png", "errors.png"
NETWORK = "network.npz"
COCO = "coco.json"
LABELME = "json"  # labelme looks for just this name
GEOJSON = "geojson"
ROIS = "rois.zip"
MASK = "mask.png"
CONFIDENCE = "confidence.png"
STACK_CONFIDENCE = "confidence.tif"
TABLE = "table.csv"
REGIONS = "regions.csv"
# By the forms that can hold them. A model of objects always writes the OBJECTS.
PROBABILITIES_IN = {form: f"probabilities.{form}" for form in _ROOMY_FORMS}
PROBABILITIES = PROBABILITIES_IN["tif"]
OBJECTS = {form: f"objects.{form}" for form in _ROOMY_FORMS}
EXPORTS = {
    "coco": COCO,
    "labelme": LABELME,
    "geojson": GEOJSON,
    "rois": ROIS,
    "mask": MASK,
    "confidence": CONFIDENCE,
    "probabilities": PROBABILITIES,
    "table": TABLE,
}
# The names that these take, one for each kind of image.
VARIANTS = {
    CONFIDENCE: (CONFIDENCE, STACK_CONFIDENCE),
    PROBABILITIES: tuple(PROBABILITIES_IN.values()),
}
POLYGONS = (COCO, LABELME, GEOJSON, ROIS)
# These need a flat image.
FLAT_ONLY = (*POLYGONS, MASK)
# These name their image, by its path from the output folder.
LINKED = (COCO, LABELME)
# A folder in which a stack's finished blocks wait for the others.
BLOCKS_PREFIX = ".ahnseg-blocks-"
# One file for a whole batch, as annotation tools and spreadsheets want.
ALL_COCO = "ahnseg-coco.json"
JOINED = {COCO: ALL_COCO, TABLE: "ahnseg-table.csv", REGIONS: "ahnseg-regions.csv"}
# Each output that is written only on request, by its flag. batch/task.py has the writers.
OPTIONAL = {"overlay": OVERLAY, "explain": EXPLANATION, "save_network": NETWORK}
_REQUESTED = (*OPTIONAL.values(), *EXPORTS.values(), REGIONS)
EXTRAS = tuple(each for suffix in _REQUESTED for each in VARIANTS.get(suffix, (suffix,)))
EVERY_LABELS = (LABELS, *STACK_LABELS.values())
_EVERY = (*EVERY_LABELS, REPORT, *EXTRAS, *OBJECTS.values(), NUMBERED, ERRORS)
ENDINGS = tuple(f".{suffix}" for suffix in _EVERY)
