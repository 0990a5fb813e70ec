"""Read and write ImageJ's regions of interest: one .roi file, or a RoiSet.zip of them."""

import io
import re
import zipfile
from functools import reduce
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from ahnseg.errors import AhnsegError
from ahnseg.image.classes import VOID, ClassTable
from ahnseg.io.image_file import import_extra
from ahnseg.io.source import Source
from ahnseg.labels.annotations import MOST_TEXT_BYTES, is_background
from ahnseg.labels.contours import outline_regions
from ahnseg.labels.features import Feature, Vectors
from ahnseg.runtime.messages import printable

# ImageJ names a ROI by its position, as in 0012-0345, and numbers copies of a name, as in cell-2.
_COUNTER = re.compile(r"[\d_ -]*$")
_POSITION = re.compile(r"(\d{4,})-\d{4,}-\d{4,}")
# The steps of a composite ROI's path.
_MOVE, _LINE, _CLOSE = 0, 1, 4


def import_roifile() -> Any:
    return import_extra("roifile", "ImageJ's ROI format", "microscopy")


def read_rois(source: Source) -> Vectors:
    """Read ROIs, whose class is their name or their group. If they have neither, it is "object"."""
    roifile = import_roifile()
    contents = [source.read()]
    if source.path.suffix.lower() == ".zip":
        archive = zipfile.ZipFile(io.BytesIO(contents[0]))
        members = [
            m for m in archive.infolist() if re.fullmatch(r"(?!__MACOSX).*\.roi", m.filename)
        ]
        if sum(member.file_size for member in members) > MOST_TEXT_BYTES:
            raise AhnsegError(f"is over the limit of {MOST_TEXT_BYTES >> 20} MB; export a mask")
        contents = [archive.read(member) for member in members]
    features = []
    for roi in map(roifile.ImagejRoi.frombytes, contents):
        name = _COUNTER.sub("", roi.name) or (f"group {roi.group}" if roi.group else "object")
        number = max(roi.z_position, roi.t_position)
        if not (number or roi.c_position):  # it is from a plain stack, or from a flat image
            number = roi.position or int((_POSITION.match(roi.name) or "00")[1])
        fields = {"class": name, "name": roi.name, "group": roi.group}
        features.append(Feature(_geometry(roi), fields, slice=number - 1 if number else None))
    are_areas = all(shapely.get_dimensions(each.geometry) in (-1, 2) for each in features)
    return Vectors(features, "pixels", "class", are_objects=are_areas)


def _geometry(roi: Any) -> Any:
    kind = roi.roitype.name
    parts = [np.asarray(each, float) for each in roi.coordinates(multi=True)]
    if roi.subtype.name in ("TEXT", "IMAGE", "ARROW") or kind == "ANGLE":  # these only annotate
        return None
    # Areas run along the pixels' edges, but points and lines through their centres.
    if kind == "POINT":
        return shapely.MultiPoint(parts[0] + 0.5)
    if "LINE" in kind:
        line = shapely.LineString(parts[0] + 0.5)
        return line.buffer(roi.stroke_width / 2) if roi.stroke_width > 1 else line
    if kind == "OVAL":
        centre = shapely.Point((roi.left + roi.right) / 2, (roi.top + roi.bottom) / 2)
        return affinity.scale(centre.buffer(0.5, 32), roi.right - roi.left, roi.bottom - roi.top)
    # An outline within another makes a hole.
    areas = [shapely.make_valid(shapely.Polygon(part)).buffer(0) for part in parts if len(part) > 2]
    return reduce(shapely.symmetric_difference, areas, shapely.Polygon())


def roi_set(
    numbers: np.ndarray, classes: ClassTable, simplify: float, objects: np.ndarray | None
) -> bytes:
    """Encode a RoiSet.zip: of the `objects`, or with none, of every region but the background's."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for region, rings in outline_regions(numbers, simplify, objects):
            if region.label == VOID or is_background(name := classes.names[region.label]):
                continue
            if region.number or objects is None:
                count = len(archive.filelist) + 1
                roi = _roi(rings, f"{printable(name)}-{region.number or count}")
                archive.writestr(zipfile.ZipInfo(f"{count:06}.roi"), roi.tobytes())
    return buffer.getvalue()


def _roi(rings: list[np.ndarray], name: str) -> Any:
    """Make a polygon, or a composite ROI if there are holes."""
    roifile = import_roifile()
    (left, top), (right, bottom) = rings[0].min(axis=0).tolist(), rings[0].max(axis=0).tolist()
    roi = roifile.ImagejRoi(name=name, left=left, top=top, right=right, bottom=bottom)
    if len(rings) == 1:
        roi.roitype, roi.n_coordinates = roifile.ROI_TYPE.POLYGON, len(rings[0])
        roi.integer_coordinates = (rings[0] - (left, top)).astype(np.int32)
        return roi
    path: list[float] = []
    for ring in rings:
        steps = np.column_stack([[_MOVE, *[_LINE] * (len(ring) - 1)], ring])
        path += [*steps.ravel().tolist(), _CLOSE]
    roi.roitype, roi.shape_roi_size = roifile.ROI_TYPE.RECT, len(path)
    roi.multi_coordinates = np.array(path, np.float32)
    return roi
