"""The shapes that a vector file holds, whatever its format."""

from dataclasses import dataclass
from typing import Any

from ahnseg.errors import AhnsegError, param

Fields = dict[str, Any]
QUPATH_FIELD = "classification"


@dataclass(frozen=True)
class Feature:
    """A shape with its fields.

    Attributes:
        geometry: Shapely's.
        crs: None if its file declares no coordinate system.
        layer: The name of its layer, if its file has several.
        slice: The slice of a stack that it lies in, from 0, if its file says.
    """

    geometry: Any
    fields: Fields
    crs: str | None = None
    layer: str = ""
    slice: int | None = None


@dataclass
class Vectors:
    """The features of one file.

    Attributes:
        units: What coordinates with no system are: "pixels", "degrees" or "unknown".
        class_field: The field that the format itself keeps the class in.
        are_objects: The shapes outline all the objects of one class, so the rest is background.
    """

    features: list[Feature]
    units: str = "unknown"
    class_field: str | None = None
    are_objects: bool = False

    @property
    def layers(self) -> list[str]:
        return list(dict.fromkeys(feature.layer for feature in self.features))

    def require_one_layer(self) -> None:
        if self.layers[1:]:
            names = ", ".join(map(repr, self.layers))
            raise AhnsegError(f"has several layers; choose with {param('layer')} among {names}")
