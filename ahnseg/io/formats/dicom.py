"""Read a DICOM file, or a folder that holds a series, in the order of the slices' positions.

Only the values and the geometry are kept, so no result can name a patient.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ahnseg.errors import AhnsegError
from ahnseg.geometry import Shape
from ahnseg.io.file_types import ADAPTERS
from ahnseg.io.image_file import ImageFile, Series, choose_series, import_extra, plane_file
from ahnseg.io.lazy import Box
from ahnseg.io.raster import COLOURS
from ahnseg.io.source import Source
from ahnseg.transform import LPS_TO_RAS, Transform

# In steps: how far a slice may lie from its place in an even stack.
_UNEVEN = 0.1


@dataclass(frozen=True)
class _Frame:
    """One plane of a file. Its `own` attributes outrank those of the file's `header`."""

    path: Path
    number: int
    header: Any
    own: dict[str, Any]

    def get(self, keyword: str, default: Any = None) -> Any:
        value = self.own.get(keyword, self.header.get(keyword))
        return default if value is None or value == "" else value

    @property
    def directions(self) -> np.ndarray:
        """The unit vectors along a row, down a column and across the plane."""
        in_plane = np.reshape(self.get("ImageOrientationPatient", np.eye(2, 3)), (2, 3))
        return np.vstack([in_plane, np.cross(*in_plane)]).astype(float)

    @property
    def position(self) -> np.ndarray:
        """The centre of its first pixel. Frames that share one position may state their steps."""
        depth = 0.0
        if "ImagePositionPatient" not in self.own and "FrameTime" not in self.header:
            offsets = np.ravel(self.get("GridFrameOffsetVector", []))
            depth = self.number * float(self.get("SpacingBetweenSlices", 0))
            depth = offsets[self.number] - offsets[0] if self.number < len(offsets) else depth
        return (
            np.array(self.get("ImagePositionPatient", [0] * 3), float) + depth * self.directions[2]
        )

    @property
    def scale(self) -> tuple[float, float]:
        slope = self.get("RescaleSlope", self.get("DoseGridScaling", 1))
        return float(slope), float(self.get("RescaleIntercept", 0))


def is_dicom(path: Path) -> bool:
    """Tell a DICOM file by its suffix, or if it has none but for numbers, by its mark."""
    if ADAPTERS.get(path.suffix.lower()) == "dicom":
        return not path.name.startswith(".")
    with suppress(OSError):
        if not path.suffix.strip(".0123456789") and "DICOMDIR" not in path.name and path.is_file():
            with path.open("rb") as stream:
                return stream.read(132)[128:] == b"DICM"
    return False


def holds_series(folder: Path) -> bool:
    """Tell whether a folder's files are the slices of a volume, and not separate images."""
    with suppress(OSError):
        return _holds_series(folder.absolute(), folder.stat().st_mtime_ns)
    return False


@lru_cache(256)
def _holds_series(folder: Path, _changed: int) -> bool:
    if len(paths := _files_in(folder)) < 2:
        return False
    try:
        import_extra("pydicom", "DICOM", "volumes")
    except AhnsegError:
        return True  # so that this is said once, and not for every slice
    seen = set()
    for path in paths:
        with suppress(Exception):  # a damaged file is reported when it is read
            header = _read(path)
            if "ImagePositionPatient" in header and header.SeriesInstanceUID in seen:
                return True
            seen.add(header.SeriesInstanceUID)
    return False


def _files_in(folder: Path) -> list[Path]:
    return list(filter(is_dicom, sorted(folder.iterdir())))


def _read(path: Path, with_pixels: bool = False) -> Any:
    pydicom = import_extra("pydicom", "DICOM", "volumes")
    dataset = pydicom.dcmread(path, stop_before_pixels=not with_pixels, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:  # as in files from before 1993
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
    return dataset


@contextmanager
def open_image(source: Source, series: Series) -> Iterator[ImageFile]:
    with source.local_path() as path:
        groups = defaultdict(list)
        for file in _files_in(path) if os.path.isdir(path) else [path]:
            for frame in _frames(file):
                # A scout image may share its series' number, but lies in another plane.
                plane = (
                    frame.get("Rows"),
                    frame.get("Columns"),
                    *(frame.directions.round(2).ravel()),
                )
                number = int(frame.get("SeriesNumber", 0))
                groups[number, frame.get("SeriesInstanceUID", ""), *plane].append(frame)
        if not groups:
            raise AhnsegError(
                "is DICOM, but no image; if it is a segmentation, open it in 3D Slicer, and save "
                "it as .seg.nrrd"
            )
        every = [groups[key] for key in sorted(groups)]
        names = [str(own[0].get("SeriesDescription", "")) for own in every]
        yield _describe(_in_order(every[choose_series(names, series)]))


def _frames(path: Path) -> Iterator[_Frame]:
    header = _read(path)
    if "SOPClassUID" not in header and "Rows" not in header:
        raise AhnsegError(f"{path.name} is truncated, or is no DICOM file; copy it again")
    if "Rows" not in header or header.get("Modality") == "SEG":
        return
    shared = list(header.get("SharedFunctionalGroupsSequence", []))
    for number in range(int(header.get("NumberOfFrames") or 1)):
        groups = [*shared, *header.get("PerFrameFunctionalGroupsSequence", [])[number : number + 1]]
        own = {each.keyword: each.value for group in groups for each in group.iterall()}
        yield _Frame(path, number, header, own)


def _in_order(frames: list[_Frame]) -> list[list[_Frame]]:
    """Sort frames by their position across the plane. Several at one position are time points."""
    by_depth: dict[float, dict[object, _Frame]] = defaultdict(dict)
    across = frames[0].directions[2]
    for frame in frames:
        depth = round(float(frame.position @ across), 3)
        # A file that was copied under a second name counts once.
        by_depth[depth][frame.get("SOPInstanceUID", frame.path), frame.number] = frame

    def time(frame: _Frame) -> tuple[int, ...]:
        keywords = "TemporalPositionIdentifier", "TemporalPositionIndex", "InstanceNumber"
        return (*(int(frame.get(keyword, 0)) for keyword in keywords), frame.number)

    slices = [sorted(by_depth[depth].values(), key=time) for depth in sorted(by_depth)]
    positions = np.array([own[0].position for own in slices])
    even = np.linspace(positions[0], positions[-1], len(slices))
    step = np.linalg.norm(even[:2] - even[0], axis=1).max()
    if np.abs(positions - even).max() > _UNEVEN * step or len(set(map(len, slices))) > 1:
        raise AhnsegError(
            "its slices are not evenly spaced, so some may be missing; copy the whole series, or "
            "resample it to NIfTI with dcm2niix"
        )
    return slices


def _describe(slices: list[list[_Frame]]) -> ImageFile:
    first, read = slices[0][0], lru_cache(1)(lambda path: _read(path, with_pixels=True))
    pixels = import_extra("pydicom.pixels", "DICOM", "volumes")
    meaning = first.get("PhotometricInterpretation")
    has_colours = first.get("SamplesPerPixel") == 3 or meaning == "PALETTE COLOR"
    scales = {frame.scale for own in slices for frame in own}
    is_scaled = not has_colours and (scales != {(1, 0)} or "ModalityLUTSequence" in first.header)
    padding = first.get("PixelPaddingValue")
    sides = {"T": len(slices[0]), "Z": len(slices)}
    outer = [axis for axis, side in sides.items() if side > 1]

    def read_frame(index: Shape, box: Box) -> np.ndarray:
        at = dict(zip(outer, index, strict=True))
        frame = slices[at.get("Z", 0)][at.get("T", 0)]
        stored = _decode(pixels, dataset := read(frame.path), frame.number)
        if meaning == "PALETTE COLOR":
            return np.asarray(pixels.apply_color_lut(stored, dataset)[box])
        if not is_scaled:
            return stored[box]
        values = frame.scale[0] * stored + frame.scale[1]
        if "ModalityLUTSequence" in dataset:
            values = pixels.apply_modality_lut(stored, dataset)
        return np.where(stored == padding, np.nan, values)[box]

    corner = (*[0] * len(outer),), (slice(0, 1), slice(0, 1))
    return plane_file(
        (
            *(sides[axis] for axis in outer),
            first.get("Rows"),
            first.get("Columns"),
            *[3] * has_colours,
        ),
        "".join(outer) + "YX" + "S" * has_colours,
        np.float32 if is_scaled else read_frame(*corner).dtype,
        len(outer),
        read_frame,
        form="nii.gz",
        header={"slices": [own[0].path.stem for own in slices]},
        names=COLOURS if has_colours else (),
        has_colours=False,
        white_is_zero=meaning == "MONOCHROME1",
        no_data=padding if isinstance(padding, int) and not is_scaled else None,
        transform=_transform(first, slices[-1][0], len(slices)),
    )


def _decode(pixels: Any, dataset: Any, number: int) -> np.ndarray:
    """Decode one frame. pydicom leaves lossless JPEG to plug-ins, but imagecodecs has it."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if not syntax.name.startswith(("JPEG Lossless", "JPEG-LS", "JPEG Extended")):
        return np.asarray(pixels.pixel_array(dataset, index=number))
    import imagecodecs
    from pydicom.encaps import get_frame

    data = get_frame(
        dataset.PixelData, number, number_of_frames=int(dataset.get("NumberOfFrames") or 1)
    )
    decode = imagecodecs.jpegls_decode if "-LS" in syntax.name else imagecodecs.jpeg_decode
    values = np.asarray(decode(data))
    if not dataset.PixelRepresentation:
        return values
    spare = 8 * values.itemsize - dataset.BitsStored  # JPEG knows no sign
    return np.asarray((values << spare).view(f"i{values.itemsize}") >> spare)


def _transform(first: _Frame, last: _Frame, count: int) -> Transform:
    """Place the voxels. The slices' positions give the step between them, which may be tilted."""
    if not (spacing := first.get("PixelSpacing", first.get("ImagerPixelSpacing"))):
        return Transform()
    affine = np.eye(4)
    thickness = float(first.get("SliceThickness", 1)) or 1
    affine[:3, :3] = first.directions.T * [float(spacing[1]), float(spacing[0]), thickness]
    affine[:3, 3] = first.position
    if count > 1:
        affine[:3, 2] = (last.position - first.position) / (count - 1)
    if first.get("ImageOrientationPatient") is None:
        return Transform(Transform.of_affine(affine, "mm").steps, "mm")
    return Transform.of_affine(LPS_TO_RAS @ affine, "mm", in_patient=True)
