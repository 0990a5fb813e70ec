"""The one table of the files that `segment` writes for a photo, as NAME.suffix."""

LABELS = "labels.png"
MAP_LABELS = "labels.tif"  # for a georeferenced photo
REPORT = "report.json"
OVERLAY = "overlay.png"
EXPLANATION = "explain.png"
NETWORK = "network.npz"
# Each output that is written only on request, by its flag. batch/photo_task.py has the writers.
OPTIONAL = {"overlay": OVERLAY, "explain": EXPLANATION, "save_network": NETWORK}
ENDINGS = tuple(f".{suffix}" for suffix in (LABELS, MAP_LABELS, REPORT, *OPTIONAL.values()))
