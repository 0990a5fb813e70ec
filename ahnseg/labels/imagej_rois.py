"""Read ImageJ's regions of interest, from one .roi file or from a RoiSet.zip."""

import io
import re
import zipfile
from functools import reduce
from typing import Any

import numpy as np
import shapely
from shapely import affinity

from ahnseg.errors import AhnsegError
from ahnseg.io.image_file import import_extra
from ahnseg.io.source import Source
from ahnseg.labels.annotations import MOST_TEXT_BYTES
from ahnseg.labels.features import Feature, Vectors

# ImageJ names a ROI by its position, as in 0012-0345, and numbers copies of a name, as in cell-2.
_COUNTER = re.compile(r"[\d_ -]*$")
_POSITION = re.compile(r"(\d{4,})-\d{4,}-\d{4,}")


def read_rois(source: Source) -> Vectors:
    """Read ROIs, whose class is their name or their group. If they have neither, it is "object"."""
    roifile = import_extra("roifile", "ImageJ's ROI format", "microscopy")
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
