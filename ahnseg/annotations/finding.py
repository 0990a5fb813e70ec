"""Finding the annotation files in a folder, and reading them in whichever format they have."""

from pathlib import Path

from ahnseg.annotations import coco, labelme, yolo
from ahnseg.annotations.documents import read_json
from ahnseg.annotations.photo_finder import PhotoFinder
from ahnseg.annotations.shapes import Annotations
from ahnseg.errors import AhnsegError, about
from ahnseg.files import outputs
from ahnseg.files.listing import file_tree, image_tree, is_own_output

_YAML = (".yaml", ".yml")
SUFFIXES = (".json", *_YAML)
# COCO's own download has these beside its instances, for the same photos.
_OTHER_TASKS = ("captions", "person_keypoints", "image_info", "panoptic")


def find_annotations(place: Path, photos: Path | None = None) -> Annotations | None:
    """In a folder or one file. `photos` is their folder, if it is elsewhere."""
    files = file_tree(place) if place.is_dir() else [place]
    root = place if place.is_dir() else _root_of(place)
    descriptions = [file for file in files if file.suffix.lower() in _YAML]
    unreadable = []
    for file in sorted(descriptions, key=lambda file: (file.stem != "data", len(file.parts))):
        try:
            if found := yolo.read_yolo(file):
                return found
        except AhnsegError as error:
            unreadable.append(error)
    if found := _read_json_files(_wanted_json(files), PhotoFinder(photos or root)):
        return found
    if unreadable:
        raise unreadable[0]
    return _bare_label_files(files, root, photos)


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
    as_coco, as_labelme, problems = Annotations("COCO"), Annotations("labelme"), []
    others = []
    for file in files:
        try:
            document = read_json(file)
            with about(file):
                if labelme.is_labelme(document):
                    labelme.read_labelme(document, file, finder, as_labelme)
                elif coco.is_coco(document):
                    coco.read_coco(document, file, finder, as_coco)
                else:
                    others.append(file)
        except AhnsegError as error:
            problems.append(str(error))
    # COCO beside labelme's files was most likely converted from them.
    found = as_labelme if as_labelme.photos else as_coco
    if as_labelme.photos and as_coco.photos:
        others.insert(0, as_coco.photos[0].file)
    if others:
        more = f", like {len(others) - 1} more" if others[1:] else ""
        found.warnings.append(
            f"{others[0]}: is not read, as it is not {found.title}'s format{more}"
        )
    if as_labelme.photos and (unlabelled := _photos_left_out(as_labelme, finder)):
        more = f", like {len(unlabelled) - 1} more" if unlabelled[1:] else ""
        found.warnings.append(f"{unlabelled[0]}: has no JSON file, and is left out{more}")
    found.problems += problems
    return found if found.photos or problems else None


def _photos_left_out(found: Annotations, finder: PhotoFinder) -> list[Path]:
    stems = {each.photo.path.stem for each in found.photos}
    every = (path for paths in finder.photos().values() for path in paths)
    return [path for path in every if path.stem not in stems and not is_own_output(path)]


def _bare_label_files(files: list[Path], root: Path, photos: Path | None) -> Annotations | None:
    """YOLO's text files with no data.yaml, whose classes have only numbers."""
    folder = root if photos else root / "labels"
    photos = photos or root / "images"
    if not photos.is_dir():
        return None
    expected = {
        photo: folder / photo.relative_to(photos).with_suffix(".txt")
        for photo in image_tree(photos)
    }
    return yolo.read_label_files(expected, None) if set(expected.values()) & set(files) else None
