"""Identify a pretrained network, and run its graphs with ONNX Runtime."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

# ImageNet's, which both networks expect.
MEAN, DEVIATION = (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)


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


def start_session(graph: np.ndarray, keeps_buffers: bool = False) -> Any:
    """Prepare the bytes of an ONNX model to run on one thread.

    It is a little quicker if it `keeps_buffers` between runs, which suits inputs of one size.
    """
    # Unless this is set first, ONNX Runtime reports its use to its maker over the internet.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3  # errors only
    # The graph is already fused, and plans for one size of image would not suit the next.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.enable_mem_pattern = False
    options.enable_cpu_mem_arena = keeps_buffers
    return onnxruntime.InferenceSession(graph.tobytes(), options, ["CPUExecutionProvider"])


def resize_positions(positions: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Resize (side, side, width) position embeddings to (rows, columns, width)."""
    side = len(positions)
    by_row = _bicubic_matrix(side, rows) @ positions.reshape(side, -1)
    return np.asarray(_bicubic_matrix(side, columns) @ by_row.reshape(rows, side, -1))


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
