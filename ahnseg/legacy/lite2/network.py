"""EfficientNet-Lite2's forward pass, on (height, width, channels) maps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ahnseg.legacy.lite2.checkpoint import LITE2, checkpoint_path, read_tensors
from ahnseg.runtime.compiled import vector_kernel

_BLOCKS = 21
_HALVING_BLOCKS = (1, 4, 7, 15)


@dataclass(frozen=True)
class Convolution:
    """(inputs, outputs) weights, with the batch normalisation folded in."""

    weights: np.ndarray
    bias: np.ndarray

    def pointwise(self, values: np.ndarray, clipped: bool) -> np.ndarray:
        rows = values.reshape(-1, len(self.weights)) @ self.weights
        _add_bias(rows, self.bias, clipped)
        return rows.reshape(*values.shape[:2], -1)

    def depthwise(self, values: np.ndarray, stride: int) -> np.ndarray:
        height, width = (-(-side // stride) for side in values.shape[:2])
        out, side = np.empty((height, width, len(self.bias)), np.float32), isqrt(len(self.weights))
        _depthwise(values, self.weights.reshape(side, side, -1), self.bias, stride, out)
        return out


@dataclass(frozen=True)
class Block:
    expand: Convolution | None
    depthwise: Convolution
    project: Convolution
    stride: int


@dataclass(frozen=True)
class Lite2:
    stem: Convolution
    blocks: tuple[Block, ...]

    def activations(self, rgb: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each block: its expanded input, and its output.

        Padding is symmetric, so if the sides are 32n + 1, every map's corners are the photo's.
        """
        padded = np.pad(
            (rgb - np.array(LITE2.mean, "f4")) / np.array(LITE2.deviation, "f4"),
            ((1, 1), (1, 1), (0, 0)),
        )
        patches = sliding_window_view(padded, (3, 3, 3))[::2, ::2, 0]
        values = self.stem.pointwise(patches, clipped=True)
        for block in self.blocks:
            expanded = block.expand.pointwise(values, clipped=True) if block.expand else values
            filtered = block.depthwise.depthwise(expanded, block.stride)
            output = block.project.pointwise(filtered, clipped=False)
            if output.shape == values.shape:
                output += values
            values = output
            yield expanded, values


@cache
def load_lite2() -> Lite2:
    tensors = read_tensors(checkpoint_path())

    def block(number: int) -> Block:
        name = f"_blocks.{number}."
        return Block(
            folded(tensors, name + "_expand_conv", name + "_bn0") if number else None,
            folded(tensors, name + "_depthwise_conv", name + "_bn1"),
            folded(tensors, name + "_project_conv", name + "_bn2"),
            2 if number in _HALVING_BLOCKS else 1,
        )

    return Lite2(folded(tensors, "_conv_stem", "_bn0"), tuple(map(block, range(_BLOCKS))))


def folded(tensors: dict[str, np.ndarray], convolution: str, norm: str) -> Convolution:
    gain = tensors[f"{norm}.weight"] / np.sqrt(tensors[f"{norm}.running_var"] + np.float32(1e-3))
    weights = tensors[f"{convolution}.weight"].reshape(-1, len(gain)) * gain
    return Convolution(weights, tensors[f"{norm}.bias"] - gain * tensors[f"{norm}.running_mean"])


@vector_kernel
def _add_bias(rows: np.ndarray, bias: np.ndarray, clipped: bool) -> None:
    """Add to each of the (points, channels) `rows` in place; if `clipped`, apply ReLU6."""
    low, high = (np.float32(0), np.float32(6)) if clipped else (np.float32(-1e30), np.float32(1e30))
    for point in range(len(rows)):
        for channel in range(len(bias)):
            rows[point, channel] = min(max(rows[point, channel] + bias[channel], low), high)


@vector_kernel
def _depthwise(
    values: np.ndarray, taps: np.ndarray, bias: np.ndarray, stride: int, out: np.ndarray
) -> None:
    """Filter each channel of `values` by its (side, side, channels) `taps`, and apply ReLU6."""
    height, width, channels = values.shape
    side, total = len(taps), np.empty(channels, np.float32)
    for y in range(out.shape[0]):
        top = y * stride - side // 2
        for x in range(out.shape[1]):
            left = x * stride - side // 2
            for channel in range(channels):
                total[channel] = bias[channel]
            for v in range(max(top, 0), min(top + side, height)):
                for u in range(max(left, 0), min(left + side, width)):
                    here, tap = values[v, u], taps[v - top, u - left]
                    for channel in range(channels):
                        total[channel] += here[channel] * tap[channel]
            for channel in range(channels):
                out[y, x, channel] = min(max(total[channel], np.float32(0)), np.float32(6))
