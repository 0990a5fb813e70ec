"""An export's own class table, or that of a well-known data set which ships none."""

import re
from pathlib import Path

from ahnseg.datasets.dataset import Sample
from ahnseg.datasets.layouts import Layout
from ahnseg.errors import AhnsegError
from ahnseg.files.listing import child_named
from ahnseg.masks.class_file import ClassRow, read_class_file
from ahnseg.masks.values import MaskValues

_TABLES = (
    *("_classes.csv", "labelmap.txt", "class_names.txt", "class_dict.csv", "label_colors.txt"),
    *("objectInfo150.txt", "codes.txt"),
)
_CITYSCAPES = {
    7: ("road", (128, 64, 128)),
    8: ("sidewalk", (244, 35, 232)),
    11: ("building", (70, 70, 70)),
    12: ("wall", (102, 102, 156)),
    13: ("fence", (190, 153, 153)),
    17: ("pole", (153, 153, 153)),
    19: ("traffic light", (250, 170, 30)),
    20: ("traffic sign", (220, 220, 0)),
    21: ("vegetation", (107, 142, 35)),
    22: ("terrain", (152, 251, 152)),
    23: ("sky", (70, 130, 180)),
    24: ("person", (220, 20, 60)),
    25: ("rider", (255, 0, 0)),
    26: ("car", (0, 0, 142)),
    27: ("truck", (0, 0, 70)),
    28: ("bus", (0, 60, 100)),
    31: ("train", (0, 80, 100)),
    32: ("motorcycle", (0, 0, 230)),
    33: ("bicycle", (119, 11, 32)),
}
_VOC = (
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
)
_CAMVID = "sky building pole road pavement tree sign fence car pedestrian bicyclist unlabelled"
Rows = list[ClassRow]


def own_table(layout: Layout, plain: bool, notes: list[str]) -> tuple[Path, Rows] | None:
    """classes.csv outranks a tool's table. A `plain` layout takes no other."""
    places = dict.fromkeys(
        [layout.root, *(p for g in layout.groups for p in (g.photos.parent, g.photos))]
    )
    named = (child_named(place, name) for name in ("classes.csv", *_TABLES) for place in places)
    found = [path for path in named if path]
    usable = [
        p for p in found if not plain or (p.parent, p.name.lower()) == (layout.root, "classes.csv")
    ]
    chosen = [path for path in usable if path.name == usable[0].name]
    chosen = chosen[:1] if chosen and chosen[0].parent == layout.root else chosen
    for path in found:
        if path not in chosen:
            notes.append(
                f"{path}: is not used; only {layout.root / 'classes.csv'} outranks the masks"
                if not chosen
                else f"{path}: is not used, as {chosen[0]} is"
            )
    if not chosen:
        return None
    is_ade = chosen[0].name.lower() == "objectinfo150.txt"
    # ADE20K's other columns are statistics, and its value 0 is unlabelled.
    rows = read_class_file(chosen[0], [] if is_ade else notes)
    for path in chosen[1:]:
        if read_class_file(path, []) != rows:
            raise AhnsegError(f"{path}: differs from {chosen[0]}; export all the splits together")
    if is_ade and rows[0].index == 1:
        rows.insert(0, ClassRow("unlabelled", 0, ignore=True))
    return chosen[0], rows


def standard_table(
    layout: Layout, samples: tuple[Sample, ...], masks: list[MaskValues]
) -> tuple[str, Rows] | None:
    """Only where file names and values both show which data set this is."""
    found = {index for mask in masks for index in mask.indices or [-2]}
    name = samples[0].mask.path.stem.lower()
    if (
        name.endswith("_labelids")
        and found <= {*range(34), 255}
        and len(found & {*_CITYSCAPES}) > 1
    ):
        rows = [ClassRow(n, index, colour) for index, (n, colour) in _CITYSCAPES.items()]
        rest = {*range(34), 255} - {*_CITYSCAPES}
        return "Cityscapes' 19 classes", rows + [ClassRow(str(i), i, ignore=True) for i in rest]
    if name.endswith("_labeltrainids") and found <= {*range(19), 255}:
        rows = [
            ClassRow(n, index, colour) for index, (n, colour) in enumerate(_CITYSCAPES.values())
        ]
        return "Cityscapes' 19 classes", [*rows, ClassRow("void", 255, ignore=True)]
    is_voc = re.fullmatch(r"VOC20\d\d/(20\d\d_)?\d{6}", f"{layout.root.resolve().name}/{name}")
    if is_voc and found <= {*range(21), 255}:
        rows = [ClassRow(each, index) for index, each in enumerate(_VOC.split())]
        return "Pascal VOC's 21 classes", [*rows, ClassRow("void", 255, ignore=True)]
    if re.match(r"0001tp|0006r0|0016e5|seq05vd", name) and found <= {*range(12)}:
        rows = [ClassRow(each, n, ignore=n == 11) for n, each in enumerate(_CAMVID.split())]
        return "CamVid's 11 classes", rows
    if name.startswith("ade_") and name.endswith("_seg"):
        raise AhnsegError(
            f"{samples[0].mask}: ADE20K's full release colours each object, not each class; use "
            "its ADEChallengeData2016 edition"
        )
    return None
