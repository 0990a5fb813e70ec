"""Run the DINOv2 backbone on an image with ONNX Runtime, to get its patch embeddings."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import ceil
from typing import Any

import numpy as np

from ahnseg.backbones.backbone import DEVIATION, MEAN, Backbone, resize_positions, start_session
from ahnseg.image.resample import resize_bytes
from ahnseg.runtime.threads import map_in_threads

# How far through the network its features can be read. In the small one: blocks 3, 6, 9 and 12.
DEPTHS = (0.25, 0.5, 0.75, 1.0)


DINOV2_SMALL: Backbone = Backbone(
    name="dinov2-small",
    source="facebook/dinov2-small",
    revision="ed25f3a31f01632728cabb09d1542f84ab7b0056",
    digest="ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    stride=14,
    mean=MEAN,
    deviation=DEVIATION,
)


@dataclass(frozen=True, eq=False)
class Tensors:
    """The weights, made ready to run. Each of the `graphs` is the bytes of an ONNX model.

    It takes the tokens on to the next of DEPTHS, and returns them with their normalised copy.
    """

    patch_weights: np.ndarray
    class_token: np.ndarray
    positions: np.ndarray
    graphs: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class Dinov2:
    """The backbone, ready to run.

    It carries its weights, so a worker that is sent one needs no files and no internet.
    """

    backbone: Backbone
    tensors: Tensors

    def features(
        self, rgb: np.ndarray, long_side: float, depths: Iterable[float] = DEPTHS, tile: int = 0
    ) -> np.ndarray:
        """Compute (rows, columns, channels) patch embeddings at some of DEPTHS.

        The image is first resized to about `long_side`, in whole patches. With a `tile`, it is
        seen so many rows and columns at a time, as attention costs the square of the patches.
        """
        stride, tensors = self.backbone.stride, self.tensors
        factor = long_side / max(rgb.shape[:2]) / stride
        rows, columns = (max(round(side * factor), 1) for side in rgb.shape[:2])
        pixels = resize_bytes(rgb, (rows * stride, columns * stride))
        patches = pixels.reshape(rows, stride, columns, stride, 3).transpose(0, 2, 4, 1, 3)
        inputs = patches.reshape(rows * columns, 3, -1).astype(np.float32)
        inputs -= np.array(self.backbone.mean, np.float32)[:, None]
        inputs /= np.array(self.backbone.deviation, np.float32)[:, None]
        tokens = (inputs.reshape(rows * columns, -1) @ tensors.patch_weights).reshape(
            rows, columns, -1
        )
        wanted = [DEPTHS.index(depth) for depth in depths]
        found = np.empty((rows, columns, len(wanted) * tokens.shape[2]), np.float32)
        boxes = list(product(_even_parts(rows, tile), _even_parts(columns, tile)))
        map_in_threads(
            lambda box: np.copyto(found[box], _transform(tensors, tokens[box], wanted)), boxes
        )
        return found


def _even_parts(length: int, most: int) -> list[slice]:
    count = ceil(length / (most or length))
    return [slice(n * length // count, (n + 1) * length // count) for n in range(count)]


def _transform(tensors: Tensors, patches: np.ndarray, wanted: list[int]) -> np.ndarray:
    """Run the transformer, only as deep as the last graph whose output is `wanted`."""
    rows, columns, width = patches.shape
    tokens = patches.reshape(-1, width) + _resized_positions(tensors, rows, columns)
    tokens, outputs = np.vstack([tensors.class_token, tokens]), []
    for number in range(max(wanted) + 1):
        tokens, normalised = _session(tensors, number).run(None, {"tokens": tokens[None]})[0]
        outputs.append(normalised[1:])
    return np.hstack([outputs[number] for number in wanted]).reshape(rows, columns, -1)


@lru_cache(maxsize=len(DEPTHS))
def _session(tensors: Tensors, number: int) -> Any:
    return start_session(tensors.graphs[number])


@lru_cache(maxsize=8)
def _resized_positions(tensors: Tensors, rows: int, columns: int) -> np.ndarray:
    return resize_positions(tensors.positions, rows, columns).reshape(rows * columns, -1)
