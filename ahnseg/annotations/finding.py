"""Finding the annotation files in a folder, and reading them in whichever format they have."""

import os
from pathlib import Path

from ahnseg.annotations import coco, labelme, yolo
from ahnseg.annotations.documents import read_json
from ahnseg.annotations.photo_finder import PhotoFinder
from ahnseg.annotations.shapes import Annotations
from ahnseg.errors import AhnsegError
from ahnseg.files import outputs
from ahnseg.files.listing import file_tree, is_own_output

_YAML = (".yaml", ".yml")
SUFFIXES = (".json", *_YAML)
# COCO's own download has these beside its instances, for the same photos.
_OTHER_TASKS = ("captions", "person_keypoints", "image_info", "panoptic")


def find_annotations(place: Path, photos: Path | None = None) -> Annotations | None:
    """In a folder or one file. `photos` is their folder, if it is elsewhere."""
    root = place if place.is_dir() else _root_of(place)
    files, finder = file_tree(place) if place.is_dir() else [place], PhotoFinder(photos or root)
    found = _in_any_format(files, finder)
    if place.is_dir() and not (found and (found.photos or found.lost_photos)):
        labels = root if photos else root / "labels"
        found = yolo.read_bare_yolo(photos or root / "images", labels) or found
    if found and found.photos:
        unused = _photos_left_out(found, finder, everywhere=place.is_dir())
        found.warnings += [f"{path}: has no annotations, and is left out" for path in unused]
    return found


def _in_any_format(files: list[Path], finder: PhotoFinder) -> Annotations | None:
    descriptions = [file for file in files if file.suffix.lower() in _YAML]
    unreadable = []
    for file in sorted(descriptions, key=lambda file: (file.stem != "data", len(file.parts))):
        try:
            if found := yolo.read_yolo(file):
                return found
        except AhnsegError as error:
            unreadable.append(error)
    found = _read_json_files(_wanted_json(files), finder)
    if unreadable and not (found and found.photos):
        raise unreadable[0]
    return found


def _root_of(file: Path) -> Path:
    """COCO keeps its files in annotations/, beside the folders of photos."""
    return file.parent.parent if file.parent.name.lower() == "annotations" else file.parent


def _wanted_json(files: list[Path]) -> list[Path]:
    documents = [file for file in files if file.suffix.lower() == ".json"]
    if len(documents) == 1:
        return documents
    # A batch's joined file repeats each photo's own.
    joined = {file.parent for file in documents if file.name == outputs.ALL_COCO}
    return [
        file
        for file in documents
        if not file.name.endswith(f".{outputs.REPORT}")
        and not (file.name.endswith(f".{outputs.COCO}") and file.parent in joined)
        and not file.name.startswith(_OTHER_TASKS)
    ]


def _read_json_files(files: list[Path], finder: PhotoFinder) -> Annotations | None:
    as_coco, as_labelme = Annotations("COCO"), Annotations("labelme")
    others, of_coco, unreadable = [], [], []
    for file in files:
        try:
            document = read_json(file)
        except AhnsegError as error:
            unreadable.append(str(error))
            continue
        if labelme.is_labelme(document):
            with as_labelme.photo_record(file):
                labelme.read_labelme(document, file, finder, as_labelme)
        elif coco.is_coco(document):
            of_coco.append(file)
            try:
                coco.read_coco(document, file, finder, as_coco)
            except AhnsegError as error:
                as_coco.problems.append(f"{file}: {error}")
        else:
            others.append(file)
    # COCO beside labelme's files was most likely converted from them.
    if as_labelme.photos or (as_labelme.lost_photos and not of_coco):
        found, others = as_labelme, of_coco + others
        found.lost_photos += unreadable
    else:
        found = as_coco if of_coco else Annotations("JSON")
        found.problems += unreadable  # each may hold a whole split
        found.warnings += [f"{lost} (it is not read)" for lost in as_labelme.lost_photos]
    found.warnings += [
        f"{file}: is not read, as it is not {found.title}'s format" for file in others
    ]
    return found if found.photos or found.lost_photos or found.problems else None


def _photos_left_out(found: Annotations, finder: PhotoFinder, everywhere: bool) -> list[Path]:
    """One file may be for one split, so then only the folders of its own photos count."""
    used = {os.path.realpath(each.photo.path) for each in found.photos}
    folders = {os.path.dirname(path) for path in used}
    # A photo that is embedded in its JSON may lie elsewhere too.
    embedded = {each.file.stem for each in found.photos if each.photo.path == each.file}
    return [
        path
        for path in finder.photos
        if (real := os.path.realpath(path)) not in used
        and (everywhere or os.path.dirname(real) in folders)
        and not (is_own_output(path) or path.stem in embedded)
    ]
