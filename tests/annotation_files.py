"""Writing COCO, labelme and YOLO files for tests."""

import json

import numpy as np
from PIL import Image
from scenes import street

SHAPE = (54, 72)
SQUARE = [2, 2, 6, 2, 6, 6, 2, 6]


def write_photo(path, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(street(seed)[0]).save(path)


def write_json(path, document):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(document))


def coco(segmentations, photo="a.png", categories=None):
    """`segmentations` are pairs of a category's id and its segmentation."""
    categories = categories or {0: "wall", 7: "door"}
    return {
        "images": [{"id": 5, "file_name": photo, "height": SHAPE[0], "width": SHAPE[1]}],
        "categories": [{"id": number, "name": name} for number, name in categories.items()],
        "annotations": [
            {"id": n, "image_id": 5, "category_id": category, "segmentation": segmentation}
            for n, (category, segmentation) in enumerate(segmentations)
        ],
    }


def labelme(shapes, photo="a.png"):
    keys = "label", "shape_type", "points", "mask"
    records = [dict(zip(keys, shape, strict=False)) for shape in shapes]
    return {"shapes": records, "imagePath": photo, "imageHeight": 54, "imageWidth": 72}


def write_yolo(root, description, rows="0 0.25 0.5 0.75 0.5 0.75 1.005 0.25 1.005\n"):
    for split in ("train", "valid"):
        for name in "ab":
            write_photo(root / split / "images" / f"{name}.png")
        (root / split / "labels").mkdir()
        (root / split / "labels/a.txt").write_text(rows)
    (root / "data.yaml").write_text(description)


def named_labels(dataset, number=0):
    names = np.array([*dataset.classes.names, *["-"] * (256 - len(dataset.classes))])
    return names[dataset.samples[number].load(dataset.classes)[1]]
