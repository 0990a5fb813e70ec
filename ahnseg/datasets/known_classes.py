"""Find an export's own class table, or that of a well-known data set which ships none."""

import re
from dataclasses import replace
from pathlib import Path

from ahnseg.datasets.dataset import Sample
from ahnseg.datasets.layouts import Kind, Layout
from ahnseg.errors import AhnsegError, error_context
from ahnseg.io.listing import child_named
from ahnseg.labels.annotations import class_name, entry, read_json
from ahnseg.labels.class_table import ClassRow, check_rows, read_class_file
from ahnseg.labels.mask_values import MaskValues

_TABLES = (
    *("_classes.csv", "labelmap.txt", "class_names.txt", "class_dict.csv", "label_colors.txt"),
    *("objectInfo150.txt", "codes.txt"),
)
# Tables whose names are so common that they count only where their tool is known.
_TABLE_OF = {
    Kind.PADDLE: ("labels.txt",),
    Kind.NNUNET: ("dataset.json",),
    Kind.CITYSCAPES: ("dataset_meta.json",),
    Kind.GIVEN: ("labels.txt", "classes.txt"),
}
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
_CITYSCAPES_VOIDS = (
    *((0, 0, 0), (111, 74, 0), (81, 0, 81), (250, 170, 160), (230, 150, 140)),
    *((180, 165, 180), (150, 100, 100), (150, 120, 90), (0, 0, 90), (0, 0, 110)),
)
_CITYSCAPES_COLOURS = {*_CITYSCAPES_VOIDS, *(colour for _, colour in _CITYSCAPES.values())}
_VOC = (
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse "
    "motorbike person pottedplant sheep sofa train tvmonitor"
)
_CAMVID = "sky building pole road pavement tree sign fence car pedestrian bicyclist unlabelled"
Rows = list[ClassRow]


def own_table(layout: Layout, plain: bool, notes: list[str]) -> tuple[Path, Rows] | None:
    """Find and read the class table that lies in a data set's folder.

    classes.csv outranks a tool's table. A `plain` layout takes no other.
    """
    places = dict.fromkeys(
        [layout.root, *(p for g in layout.groups for p in (g.images.parent, g.images))]
    )
    names = "classes.csv", *_TABLES, *_TABLE_OF.get(layout.kind, ())
    named = (child_named(folder, name) for name in names for folder in places)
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
    if chosen[0].suffix.lower() == ".json":
        return chosen[0], _json_rows(chosen[0])
    is_ade = chosen[0].name.lower() == "objectinfo150.txt"
    # ADE20K's other columns are statistics, and its value 0 is unlabelled.
    rows = read_class_file(chosen[0], [] if is_ade else notes)
    for path in chosen[1:]:
        if read_class_file(path, []) != rows:
            raise AhnsegError(f"{path}: differs from {chosen[0]}; export all the splits together")
    if is_ade and rows[0].index == 1:
        rows.insert(0, ClassRow("unlabelled", 0, ignore=True))
    if layout.kind is Kind.CITYSCAPES and chosen[0].name.lower() == "label_colors.txt":
        rows = _after_background(rows)
    return chosen[0], rows


def _json_rows(path: Path) -> Rows:
    """Read a class table from JSON.

    nnU-Net maps names to values, or values to names. Datumaro does that, or lists names.
    """
    document = read_json(path)
    with error_context(path):
        key = "label_map" if isinstance(document, dict) and "label_map" in document else "labels"
        labels = entry(document, key, dict | list, "the file")
        if isinstance(labels, list):
            rows = _after_background([ClassRow(class_name(name)) for name in labels])
            rows = [replace(row, index=number) for number, row in enumerate(rows)]
        else:
            rows = [_numbered_row(*pair) for pair in labels.items()]
        check_rows(rows)
    return rows


def _numbered_row(key: str, value: object) -> ClassRow:
    name, number = (value, key) if key.isdecimal() and isinstance(value, str) else (key, value)
    if not re.fullmatch(r"\d{1,9}", str(number)):
        raise AhnsegError(f"{key[:40]!r} is not one mask value; list the classes in a classes.csv")
    return ClassRow(class_name(name), int(str(number)), ignore=name == "ignore")


def _after_background(rows: Rows) -> Rows:
    """Put a row for the background first, if there is none.

    Datumaro gives the value 0 to the background, whether or not it lists one.
    """
    names = {row.name.lower() for row in rows}
    if names & {"background", "unlabeled", "unlabelled"} or any(row.colour for row in rows):
        return rows
    return [ClassRow("background"), *rows]


def standard_table(
    layout: Layout, samples: tuple[Sample, ...], masks: list[MaskValues]
) -> tuple[str, Rows] | None:
    """Return a well-known data set's table, if file names and values both show which it is."""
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
    shown = {colour for mask in masks for colour in mask.colours or ()}
    if re.search("_gt(fine|coarse)_color$", name) and shown <= _CITYSCAPES_COLOURS:
        rows = [ClassRow(n, index, colour) for index, (n, colour) in _CITYSCAPES.items()]
        rows += [ClassRow("void", colour=colour, ignore=True) for colour in _CITYSCAPES_VOIDS]
        return "Cityscapes' 19 classes", rows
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
