"""Where an image lies in the world, as its file declares: on a map, in a patient or on a stage."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ahnseg.errors import within
from ahnseg.units import convert_length, parse_unit

# A file's step outside this range is damaged.
LEAST_STEP, LARGEST_STEP = 1e-15, 1e9
# From DICOM's and ITK's world, whose x and y point left and back, to NIfTI's.
LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])


@dataclass(frozen=True)
class Georeference:
    """Where an image lies on a map. One that is not rectified has no `transform`.

    Attributes:
        crs: The coordinate system, as WKT.
        transform: a, b, c, d, e and f, where x = a column + b row + c and y = d column + e row + f.
        control_points: The row, column, x, y and z of each.
        camera: A satellite's rational polynomial coefficients, by GDAL's names.
    """

    crs: str | None
    transform: tuple[float, ...] | None
    control_points: tuple[tuple[float, ...], ...] = ()
    camera: tuple[tuple[str, str], ...] = ()


@dataclass(frozen=True, eq=False)
class Transform:
    """The size and the position of the voxels of any image that is not a map.

    Attributes:
        steps: The distance between neighbours along X, Y and Z, where it is known, in the `unit`.
        affine: 4×4, from the indices along X, Y and Z to a voxel's centre in the world, if the
            format can state that.
        in_patient: The world's axes point to a patient's right, front and head.
    """

    steps: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    affine: np.ndarray | None = None
    in_patient: bool = False

    @classmethod
    def of_steps(cls, steps: Mapping[str, Any], units: Any) -> "Transform":
        """Keep the steps that are real. `units` is a word, or a word for each axis.

        Files write 0, or nothing, for a step that they do not know.
        """
        words = units if isinstance(units, Mapping) else dict.fromkeys(steps, units)
        unit, known = parse_unit(words.get("X")), {}
        for axis, step in steps.items():
            own, length = parse_unit(words.get(axis)), abs(float(step or 0))
            if within(length, LEAST_STEP, LARGEST_STEP) and bool(own) == bool(unit):
                known[axis] = convert_length(length, own, unit)
        return cls(known, unit)

    @classmethod
    def of_affine(cls, affine: np.ndarray, unit: Any, in_patient: bool = False) -> "Transform":
        """Take the steps from an affine. One that flattens the volume gives no position."""
        with np.errstate(all="ignore"):
            lengths = np.linalg.norm(affine[:3, :3], axis=0)
            is_sound = np.isfinite(affine).all() and abs(np.linalg.det(affine[:3, :3] / lengths))
        # Headers hold 32-bit floats, in which 0.7 is 0.699999988.
        steps = dict(zip("XYZ", (f"{length:.7g}" for length in lengths), strict=True))
        sizes = cls.of_steps(steps, unit)
        if len(sizes.steps) < 3 or not is_sound > 0.01:
            return sizes
        return cls(sizes.steps, sizes.unit, affine, in_patient)

    @property
    def directions(self) -> dict[str, np.ndarray]:
        """The unit vector in the world along each of X, Y and Z."""
        columns = np.eye(3) if self.affine is None else self.affine[:3, :3].T
        return {axis: v / np.linalg.norm(v) for axis, v in zip("XYZ", columns, strict=True)}

    @property
    def has_default_position(self) -> bool:
        """Whether it lies where programs put an image whose position they do not know."""
        if self.affine is None:
            return True
        axes = np.array(list(self.directions.values()))
        is_upright = np.allclose(axes, np.eye(3)) or np.allclose(axes, LPS_TO_RAS[:3, :3])
        return is_upright and not self.affine[:3, 3].any()

    @property
    def is_placeholder(self) -> bool:
        """Whether it is the identity, which programs write if they know nothing."""
        return self.has_default_position and set(self.steps.values()) <= {1}
