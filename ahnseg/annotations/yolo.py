"""Reading a YOLO set's description: data.yaml, its lists of photos, and its classes' names."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ahnseg.annotations.documents import entry, read_json, read_yaml
from ahnseg.annotations.photo_finder import PhotoFinder, as_path
from ahnseg.annotations.shapes import Annotations, class_name
from ahnseg.annotations.yolo_labels import Names, label_file, read_label_files
from ahnseg.errors import AhnsegError, about
from ahnseg.files.listing import file_tree, folder_entries, image_tree
from ahnseg.files.reading import list_entries

_TITLE = "YOLO segmentation"
_SPLIT_KEYS = {"train": ("train",), "val": ("val", "valid", "validation"), "test": ("test",)}
# Label Studio's notes.json gives each name its number, so it outranks the plain lists.
_NAME_FILES = ("notes.json", "classes.txt", "classes.names", "obj.names")


def read_yolo(file: Path) -> Annotations | None:
    """None if this YAML file is not about a data set. Its `download` key is never run."""
    document = read_yaml(file)
    if not isinstance(document, dict) or not {"names", "nc"} & set(document):
        return None
    root, found = file.parent, Annotations(_TITLE)
    with about(file):
        if "kpt_shape" in document:
            raise AhnsegError(
                "is a pose set, whose rows are keypoints and not outlines; export YOLO segmentation"
            )
        declared, splits = _declared_names(document, root), _splits(document, file, found)
        if not splits and not found.lost_photos:
            raise AhnsegError("leads to no photos; give `train` a folder, such as images/train")
    if declared and str(document.get("nc", len(declared))) != str(len(declared)):
        found.warnings.append(f"{file}: `nc` is not the number of `names`, and is not used")
    names = _names({file: declared} if declared else {}, [root, root / "labels"], found)
    expected = {photo: label_file(photo) for photo in splits}
    folders = {path.parent for path in expected.values()} - {root}
    present = [
        path
        for path in file_tree(root)
        if path.parent in folders or "labels" in path.relative_to(root).parts
    ]
    read_label_files(expected, present, names, found)
    found.photos = [replace(each, split=splits[each.photo.path]) for each in found.photos]
    if not found.photos and not found.lost_photos:
        raise AhnsegError(f"{file}: no photo has a label file; put labels/ beside images/")
    return found


def read_bare_yolo(photos: Path, labels: Path) -> Annotations | None:
    """With no data.yaml. None if no photo has a text file of its name among the `labels`."""
    if not (photos.is_dir() and labels.is_dir()):
        return None
    expected = {
        photo: labels / photo.relative_to(photos).with_suffix(".txt")
        for photo in image_tree(photos)
    }
    files, found = file_tree(labels), Annotations(_TITLE)
    stems = {photo.name.partition(".")[0] for photo in expected}
    if not any(file.suffix == ".txt" and file.name.partition(".")[0] in stems for file in files):
        return None
    read_label_files(expected, files, _names({}, [labels.parent, labels], found), found)
    return found


def _names(declared: dict[Path, Names], folders: list[Path], found: Annotations) -> Names | None:
    """Those of the first file that has any. Each file that disagrees with it is named."""
    tables = dict(declared)
    entries = (path for folder in folders if folder.is_dir() for path in folder_entries(folder))
    lists = [path for path in entries if path.name.lower() in _NAME_FILES]
    for path in sorted(lists, key=lambda path: _NAME_FILES.index(path.name.lower())):
        try:
            tables[path] = _names_in(path)
        except AhnsegError as error:
            found.warnings.append(f"{error} (it is not used)")
    if not (listing := [path for path, names in tables.items() if names]):
        found.warnings.append(
            f"{folders[0]}: has no data.yaml or classes.txt, so the classes have only numbers"
        )
        return None
    chosen, *others = listing
    for path in others:
        if list(tables[path].values()) != list(tables[chosen].values()):
            found.warnings.append(f"{path}: is not used, as {chosen} lists other classes")
    found.names = list(tables[chosen].values())
    return tables[chosen]


def _names_in(path: Path) -> Names:
    with about(path):
        if path.suffix.lower() != ".json":
            return dict(enumerate(class_name(line) for _, line in list_entries(path)))
        names = {}
        for category in entry(read_json(path), "categories", list, "the file"):
            names[entry(category, "id", int, "a category")] = class_name(category.get("name"))
        return dict(sorted(names.items()))


def _declared_names(document: dict[str, Any], root: Path) -> Names | None:
    listed = document.get("names")
    if listed is None:
        return None
    if isinstance(listed, list):
        return dict(enumerate(map(class_name, listed)))
    if isinstance(listed, dict) and all(key.isdecimal() and len(key) < 9 for key in listed):
        return dict(sorted((int(key), class_name(name)) for key, name in listed.items()))
    if isinstance(listed, str) and (path := _inside(root, listed, None, os.path.isfile)):
        return _names_in(path)
    raise AhnsegError("`names` must list the classes, or map their numbers to them; mend it")


def _splits(document: dict[str, Any], file: Path, found: Annotations) -> dict[Path, str]:
    """Each photo's split."""
    root, base, has_lists = file.parent, document.get("path"), False
    finder, photos = PhotoFinder(root), {split: list[Path]() for split in _SPLIT_KEYS}
    for split, keys in _SPLIT_KEYS.items():
        for place in _places(document, keys):
            is_list = place.lower().endswith(".txt")
            path = _inside(root, place, base, os.path.isfile if is_list else os.path.isdir)
            missing = f"`{split}` is {place[:200]!r}, which is no {'file' if is_list else 'folder'}"
            if path:
                photos[split] += (
                    _listed_photos(path, finder, found) if is_list else image_tree(path)
                )
            elif split == "test":  # exporters write this key whether or not there is such a split
                found.remarks.append(f"{file}: {missing} here")
            else:
                raise AhnsegError(f"{missing} inside {root}; mend it")
            has_lists |= is_list
    # The last split that has a photo gets it. Naming the training photos as `val` too is the usual
    # way to say that nothing is held out.
    is_held_out = has_lists and set(photos["train"]) - set(photos["val"])
    order = ("train", "val", "test") if is_held_out else ("val", "train", "test")
    splits = {photo: split for split in order for photo in photos[split]}
    for split, own in photos.items():
        if split != "val" or set(own) != set(photos["train"]):
            found.warnings += [
                f"{photo}: is in two splits, and counts as {splits[photo]}"
                for photo in own
                if splits[photo] != split
            ]
    return splits


def _places(document: dict[str, Any], keys: tuple[str, ...]) -> list[str]:
    given: Any = next(filter(None, map(document.get, keys)), [])
    places = given if isinstance(given, list) else [given]
    if not all(isinstance(place, str) for place in places):
        raise AhnsegError(f"`{keys[0]}` must name folders, or text files of photos; mend it")
    return [place for place in dict.fromkeys(places) if place not in ("null", "~")]


def _listed_photos(listing: Path, finder: PhotoFinder, found: Annotations) -> list[Path]:
    photos = []
    for number, line in list_entries(listing):
        with found.photo_record(f"{listing}: line {number}"):
            by_stem = finder.with_stem(as_path(line).name)
            photo = by_stem[0] if len(by_stem) == 1 else finder.find(line, listing)
            # Spelled as a folder's photos are, so that each is known as one file.
            photos.append(finder.root / os.path.relpath(photo, finder.root))
    return photos


def _inside(root: Path, place: str, base: object, exists: Callable[[Path], bool]) -> Path | None:
    """Paths are often another machine's. So the longest end of one that is inside `root` counts."""
    own = as_path(place)
    whole = as_path(base) / own if isinstance(base, str) else own
    parts = [part for part in whole.parts if part != ".." and not part.startswith("/")]
    # A last `images` alone would be every split's folder.
    shortest = min(len([part for part in own.parts if part != ".."]), 1 if own.suffix else 2)
    for start in range(len(parts) - shortest + 1):
        if exists(path := root.joinpath(*parts[start:])) and root in path.parents:
            return path
    return None
