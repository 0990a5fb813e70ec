"""Run the DINOv2 backbone on an image with ONNX Runtime, to get its patch embeddings."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from math import ceil
from typing import Any

import numpy as np

from ahnseg.image.resample import resize_bytes
from ahnseg.runtime.threads import map_in_threads

# How far through the network its features can be read. In the small one: blocks 3, 6, 9 and 12.
DEPTHS = (0.25, 0.5, 0.75, 1.0)


@dataclass(frozen=True)
class Backbone:
    """The identity of a pretrained network, which models store and reports name.

    `digest` is the SHA-256 of the weights, and `stride` the step in pixels of the coarsest map.
    The network's input is RGB from 0 to 255, less `mean` and divided by `deviation`.
    """

    name: str
    source: str
    revision: str
    digest: str
    stride: int
    mean: tuple[float, ...]
    deviation: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.name} (SHA-256 {self.digest[:12]}...)"


DINOV2_SMALL: Backbone = Backbone(
    name="dinov2-small",
    source="facebook/dinov2-small",
    revision="ed25f3a31f01632728cabb09d1542f84ab7b0056",
    digest="ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
    stride=14,
    mean=(123.675, 116.28, 103.53),
    deviation=(58.395, 57.12, 57.375),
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
    # Unless this is set first, ONNX Runtime reports its use to its maker over the internet.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3  # errors only
    # The graph is already fused, and plans for one size of image would not suit the next.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.enable_mem_pattern = False
    options.enable_cpu_mem_arena = False  # or each graph would keep its own largest buffers
    return onnxruntime.InferenceSession(
        tensors.graphs[number].tobytes(), options, ["CPUExecutionProvider"]
    )


@lru_cache(maxsize=8)
def _resized_positions(tensors: Tensors, rows: int, columns: int) -> np.ndarray:
    """Resize the (side, side, width) position embeddings to (rows × columns, width)."""
    positions = tensors.positions
    side = len(positions)
    by_row = _bicubic_matrix(side, rows) @ positions.reshape(side, -1)
    resized = _bicubic_matrix(side, columns) @ by_row.reshape(rows, side, -1)
    return resized.reshape(rows * columns, -1)


def _bicubic_matrix(old: int, new: int) -> np.ndarray:
    """Make the matrix of PyTorch's bicubic resizing.

    Pillow's uses another cubic, and smooths when it shrinks.
    """
    sharpness = -0.75
    centres = (np.arange(new) + 0.5) * old / new - 0.5
    matrix = np.zeros((new, old), np.float32)
    for offset in (-1, 0, 1, 2):
        taps = np.floor(centres).astype(int) + offset
        gap = np.abs(centres - taps)
        near = ((sharpness + 2) * gap - (sharpness + 3)) * gap**2 + 1
        far = sharpness * (((gap - 5) * gap + 8) * gap - 4)
        matrix[np.arange(new), np.clip(taps, 0, old - 1)] += np.where(gap <= 1, near, far)
    return matrix
