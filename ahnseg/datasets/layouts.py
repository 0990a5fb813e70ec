"""Recognise how a data set's folders are laid out."""

import re
from dataclasses import dataclass, replace
from enum import Enum
from pathlib import Path

from ahnseg.datasets.pairing import Matches, has_mask_suffix, match_files
from ahnseg.datasets.splits import SPLIT_NAMES
from ahnseg.io.listing import child_named, folder_entries, image_files, is_plain_folder
from ahnseg.runtime.cached import cached_property


class Kind(Enum):
    """The layouts. Each value is what messages call it."""

    PLAIN = "images and masks"
    INNER_SPLITS = "splits inside images and masks"
    BESIDE = "masks beside their images"
    VOC = "Pascal VOC"
    CITYSCAPES = "Cityscapes"
    CAMVID = "CamVid"
    ADE20K = "ADE20K"
    ROBOFLOW = "Roboflow"
    PADDLE = "PaddleSeg"
    NNUNET = "nnU-Net"
    GIVEN = "as the given images and masks pair up"


_IMAGE_FOLDERS = ("images", "image", "imgs", "img", "img_dir", "photos")
_MASKS = ("masks", "mask", "annotations", "ann_dir", "labels", "label", "gt", "GroundTruth")
INSTANCES_FOLDER = "instances"
_LIKE_MASKS = re.compile("mask|label|annot|truth|seg|(?<![a-z])(gt|ann)(?![a-z])", re.I)
# Folders of images and of masks that go together.
_PAIRS = (
    (Kind.PLAIN, _IMAGE_FOLDERS, _MASKS),
    (
        Kind.VOC,
        ("JPEGImages",),
        ("SegmentationClassAug", "SegmentationClassPNG", "SegmentationClass"),
    ),
    (Kind.CITYSCAPES, ("leftImg8bit",), ("gtFine", "gtCoarse")),
    (Kind.CAMVID, ("701_StillsRaw_full",), ("LabeledApproved_full",)),
    (Kind.PADDLE, ("JPEGImages",), _MASKS),
    (Kind.NNUNET, ("imagesTr",), ("labelsTr",)),
    (Kind.PLAIN, _IMAGE_FOLDERS, (INSTANCES_FOLDER,)),
)


@dataclass(frozen=True)
class Group:
    """A folder of images, and that of their masks, which may be the same.

    Patterns bring their own `matches`, and the `prefix` that tells their samples' names apart.
    """

    split: str | None
    images: Path
    masks: Path
    matches: Matches | None = None
    prefix: str | None = None

    @cached_property
    def pairing(self) -> Matches:
        return self.matches or match_files(self.images, self.masks)


@dataclass(frozen=True)
class Layout:
    """How a data set's folders are laid out. `root` may lie below the folder that was given."""

    kind: Kind
    root: Path
    groups: tuple[Group, ...]
    inside_splits: bool = False

    def title(self) -> str:
        return f"{self.kind.value} inside splits" if self.inside_splits else self.kind.value

    @property
    def names_its_masks(self) -> bool:
        """Whether the masks' folders have names that leave no doubt, whatever lies beside them."""
        if self.kind not in (Kind.PLAIN, Kind.INNER_SPLITS, Kind.ADE20K, Kind.PADDLE):
            return True
        return "masks" in map(str.lower, self.groups[0].masks.relative_to(self.root).parts)

    def rival_folders(self) -> list[Path]:
        """List unused folders that, by their names, could hold the masks."""
        named = [path for path in self.unused_folders() if _LIKE_MASKS.search(path.name)]
        return [path for path in named if path.name != "SegmentationObject"]

    def unused_folders(self) -> list[Path]:
        if self.kind is Kind.GIVEN:
            return []
        used = {folder for group in self.groups for folder in (group.images, group.masks)}
        leading = {parent for folder in used for parent in folder.parents} - set(self.root.parents)
        inner = [path for folder in leading - used for path in _folders(folder)]
        return sorted(set(inner) - used - leading)


def find_layout(root: Path) -> Layout | None:
    """Recognise how a folder's images and masks are laid out.

    An archive that was unpacked into a folder of its own is followed down.
    """
    folder = root
    for _ in range(3):
        if layout := _layout_in(folder):
            return layout
        if len(inner := _folders(folder)) != 1:
            break
        folder = inner[0]
    return None


def image_layout(root: Path) -> Layout:
    """Find the images in a folder of which some splits, or all, have no masks."""
    layout = find_layout(root) or Layout(Kind.PLAIN, root, ())
    splits = [path for path in _folders(layout.root) if path.name.lower() in SPLIT_NAMES]
    images = child_named(layout.root, *_IMAGE_FOLDERS, "JPEGImages")
    if images and not image_files(images):
        splits += [path for path in _folders(images) if path.name.lower() in SPLIT_NAMES]
    groups, labelled = list(layout.groups), {group.split for group in layout.groups}
    for path in splits if None not in labelled else ():
        if (split := SPLIT_NAMES[path.name.lower()]) not in labelled:
            inner = child_named(path, *_IMAGE_FOLDERS) or path
            groups.append(Group(split, inner, inner))
    return replace(layout, groups=tuple(groups) or (Group(None, images or root, images or root),))


def _layout_in(root: Path) -> Layout | None:
    found = [each for path in _folders(root) if (each := _one_split(root, path))]
    whole = _side_by_side(root)
    # Beside images/ and masks/, only the short names have ever made a folder a split.
    groups = tuple(layout.groups[0] for layout in found)
    named = {group.images.relative_to(root).parts[0].lower() for group in groups}
    if found and not (whole and named <= {"training", "testing"}):
        return replace(found[0], groups=groups)
    if not whole:
        shared = Layout(Kind.BESIDE, root, (Group(None, root, root),))
        return shared if any(map(has_mask_suffix, image_files(root))) else None
    kind, images, masks = whole
    by_split = [
        Group(SPLIT_NAMES[path.name.lower()], path, partner)
        for path in _folders(images)
        if path.name.lower() in SPLIT_NAMES and (partner := child_named(masks, path.name))
    ]
    if not by_split or image_files(images):
        return Layout(kind, root, (Group(None, images, masks),))
    if kind is not Kind.CITYSCAPES:
        kind = Kind.ADE20K if masks.name.lower() == "annotations" else Kind.INNER_SPLITS
    return Layout(kind, root, tuple(by_split))


def _one_split(root: Path, folder: Path) -> Layout | None:
    """Return the layout of this folder alone, if it is a split."""
    name = folder.name.lower().removesuffix("_images")
    if not (split := SPLIT_NAMES.get(name)):
        return None
    if inside := _side_by_side(folder):
        return Layout(inside[0], root, (Group(split, *inside[1:]),), inside_splits=True)
    endings = "_labels", "annot", "_masks", "_annot", "_mask", "_label", "_gt"
    if beside := child_named(root, *(name + ending for ending in endings)):
        return Layout(Kind.CAMVID, root, (Group(split, folder, beside),))
    if any(map(has_mask_suffix, image_files(folder))):
        kind = Kind.ROBOFLOW if child_named(folder, "_classes.csv") else Kind.BESIDE
        return Layout(kind, root, (Group(split, folder, folder),))
    return None


def _side_by_side(folder: Path) -> tuple[Kind, Path, Path] | None:
    present = {path.name.lower(): path for path in _folders(folder)}
    for name, path in list(present.items()):  # gtFine_trainvaltest.zip unpacks to a folder
        if name.endswith("_trainvaltest") and (inner := child_named(path, name.split("_")[0])):
            present.setdefault(inner.name.lower(), inner)
    for kind, *pair in _PAIRS:
        images, masks = (
            [present[n.lower()] for n in names if n.lower() in present] for names in pair
        )
        # labels/ or annotations/ may hold boxes, as text.
        masks.sort(key=lambda path: not (_folders(path) or image_files(path)))
        if images and masks:
            return kind, images[0], masks[0]
    return None


def _folders(folder: Path) -> list[Path]:
    return [path for path in folder_entries(folder) if is_plain_folder(path)]
