"""A label map as COCO, labelme or GeoJSON. Outlines follow the pixels, so nothing is lost."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from ahnseg.annotations.outlines import Region, regions_of, signed_area
from ahnseg.annotations.run_lengths import compressed, polygon_runs, runs_of
from ahnseg.annotations.shapes import IGNORE, LABELME_BACKGROUND, is_background
from ahnseg.files.projecting import LONGITUDE_LATITUDE, epsg_code, to_map
from ahnseg.grid import Grid
from ahnseg.imaging.classes import VOID, ClassTable, hex_colour
from ahnseg.imaging.ruler import Ruler, ruler_for
from ahnseg.runtime.messages import log

Document = dict[str, Any]
_COCO_INFO = {"description": "Model-labelled by ahnseg"}
_LABELME_VERSION = "5.0.1"


def coco_document(numbers: np.ndarray, classes: ClassTable, photo: str) -> Document:
    """One annotation a region. A class named background is what they leave uncovered."""
    height, width = numbers.shape
    regions = (
        region
        for region in regions_of(numbers)
        if region.label != VOID and not is_background(classes.names[region.label])
    )
    image = {"id": 1, "file_name": photo, "height": height, "width": width}
    annotations = [
        {"id": number, "image_id": 1} | _coco_annotation(region, (height, width))
        for number, region in enumerate(regions, 1)
    ]
    return _coco_file([image], classes.names, annotations)


def joined_coco(documents: Iterable[Document]) -> Document:
    """Documents of one photo each, as one. Their classes are matched by name."""
    images: list[Document] = []
    annotations: list[Document] = []
    ids: dict[str, int] = {}
    for document in documents:
        images.append(document["images"][0] | {"id": len(images) + 1})
        own = {c["id"]: ids.setdefault(c["name"], len(ids) + 1) for c in document["categories"]}
        for annotation in document["annotations"]:
            numbers = {"id": len(annotations) + 1, "image_id": len(images)}
            annotations.append(
                annotation | numbers | {"category_id": own[annotation["category_id"]]}
            )
    return _coco_file(images, ids, annotations)


def _coco_file(
    images: list[Document], names: Iterable[str], annotations: list[Document]
) -> Document:
    """The categories' ids count from 1."""
    return {
        "info": _COCO_INFO,
        "licenses": [],
        "images": images,
        "categories": [
            {"id": number, "name": name, "supercategory": ""}
            for number, name in enumerate(names, 1)
        ],
        "annotations": annotations,
    }


def labelme_document(numbers: np.ndarray, classes: ClassTable, photo: str) -> Document:
    """labelme has no holes, but later shapes win. So what lies in a hole is drawn afterwards."""
    names = {VOID: IGNORE} | {
        label: LABELME_BACKGROUND if is_background(name) else name
        for label, name in enumerate(classes.names)
    }
    shapes = []
    # A region in another's hole has the smaller box.
    for region in sorted(regions_of(numbers), key=lambda region: -region.inside.size):
        if names[region.label] == LABELME_BACKGROUND and _touches_border(region, numbers.shape):
            continue
        points = region.outermost_pixels().tolist()
        points += points[-1:] * (3 - len(points))  # labelme wants three
        fixed: Document = {"group_id": None, "shape_type": "polygon", "flags": {}}
        shapes.append({"label": names[region.label], "points": points} | fixed)
    return {
        "version": _LABELME_VERSION,
        "flags": {},
        "shapes": shapes,
        "imagePath": photo,
        "imageData": None,
        "imageHeight": numbers.shape[0],
        "imageWidth": numbers.shape[1],
    }


def geojson_document(numbers: np.ndarray, classes: ClassTable, grid: Grid, name: str) -> Document:
    """In map coordinates, if the photo called `name` has a place. Otherwise as QuPath writes it."""
    document: Document = {"type": "FeatureCollection"}
    place, project, ruler = grid.place, None, ruler_for(grid)
    if place and place.transform:
        crs = place.crs
        if not crs:
            log.warning("%s: has no coordinate system; give its GeoJSON the right one", name)
        elif code := epsg_code(crs):
            system = "OGC:1.3:CRS84" if code == 4326 else f"EPSG::{code}"
            document["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:{system}"}}
        else:  # GeoJSON can name only a code, and without one means longitude and latitude
            crs = LONGITUDE_LATITUDE
        project = partial(to_map, place=place, crs=crs)
    elif place:
        log.warning("%s: is not rectified, so its GeoJSON is in pixels; use gdalwarp first", name)
    regions = (region for region in regions_of(numbers) if region.label != VOID)
    return document | {
        "features": [_feature(region, classes, project, ruler) for region in regions]
    }


def _coco_annotation(region: Region, shape: tuple[int, int]) -> Document:
    """A polygon can be edited by its corners, but only run lengths can have holes."""
    runs, rings = runs_of(region.inside, region.top, region.left, shape), region.rings()
    is_polygon = len(rings) == 1 and np.array_equal(polygon_runs(rings, shape), runs)
    return {
        "category_id": region.label + 1,
        "segmentation": [rings[0].ravel().tolist()] if is_polygon else compressed(runs, shape),
        "area": int(region.inside.sum()),
        "bbox": [region.left, region.top, *region.inside.shape[::-1]],
        # Tools such as CVAT tell run lengths by this flag.
        "iscrowd": int(not is_polygon),
    }


def _touches_border(region: Region, shape: tuple[int, ...]) -> bool:
    height, width = region.inside.shape
    margins = (
        region.top,
        region.left,
        shape[0] - region.top - height,
        shape[1] - region.left - width,
    )
    return min(margins) == 0


def _feature(
    region: Region, classes: ClassTable, project: Callable[..., Any] | None, ruler: Ruler
) -> Document:
    rings: list[list[list[float]]] = []
    for ring in region.rings():
        ring = np.vstack([ring, ring[:1]])
        if project:
            ring = project(ring)
        # GeoJSON's outlines run anticlockwise, and its holes clockwise.
        is_hole = bool(rings)
        rings.append((ring[::-1] if (signed_area(ring) > 0) == is_hole else ring).tolist())
    name, colour = classes.names[region.label], classes.colours[region.label]
    properties: Document = {"class": name, "color": hex_colour(colour)}
    if not project:
        properties = {"objectType": "annotation", "classification": {"name": name, "color": colour}}
    sizes = np.broadcast_to(ruler.pixel_sizes(region.box), region.inside.shape)
    area = sizes.sum(where=region.inside)
    properties |= {"area": float(f"{area:.10g}"), "area_unit": ruler.unit}
    geometry = {"type": "Polygon", "coordinates": rings}
    return {"type": "Feature", "geometry": geometry, "properties": properties}
