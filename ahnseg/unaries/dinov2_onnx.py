"""Convert a checkpoint of transformers' Dinov2Model to an ONNX graph."""

from collections.abc import Mapping
from itertools import pairwise
from math import ceil, isqrt
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from ahnseg.unaries.dinov2 import DEPTHS, Tensors

_FUSED = "com.microsoft"
# Seven bits: with eight, sums of products overflow on x86 processors that lack VNNI.
_LARGEST_WEIGHT = 63


def convert(
    weights: Mapping[str, np.ndarray], config: dict[str, Any], quantised: bool = True
) -> Tensors:
    """Convert a checkpoint's weights.

    If `quantised`, the matrix products are in 8-bit integers, at about half the time.
    """
    ends, graphs = [ceil(depth * config["num_hidden_layers"]) for depth in (0, *DEPTHS)], []
    for start, end in pairwise(ends):
        graph, tokens = _Graph(weights, config, quantised), "tokens"
        for number in range(start, end):
            tokens = graph.block(tokens, f"encoder.layer.{number}")
        both = graph.add("Concat", tokens, graph.normalised(tokens, "layernorm"), axis=0)
        graphs.append(np.frombuffer(graph.serialised(both), np.uint8))
    patch = weights["embeddings.patch_embeddings.projection.weight"]
    patch_bias = weights["embeddings.patch_embeddings.projection.bias"]
    positions = weights["embeddings.position_embeddings"][0]
    side = isqrt(len(positions) - 1)
    return Tensors(
        patch_weights=np.ascontiguousarray(patch.reshape(len(patch), -1).T),
        class_token=weights["embeddings.cls_token"][0] + positions[:1],
        # Resizing keeps a constant, so the patches' bias can travel with their positions.
        positions=positions[1:].reshape(side, side, -1) + patch_bias,
        graphs=tuple(graphs),
    )


class _Graph:
    """Builds an ONNX graph. Each method adds nodes, and returns the name of their result."""

    def __init__(
        self, weights: Mapping[str, np.ndarray], config: dict[str, Any], quantised: bool
    ) -> None:
        self._weights, self._config, self._quantised = weights, config, quantised
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def block(self, tokens: str, name: str) -> str:
        normal = self.normalised(tokens, f"{name}.norm1")
        parts = [
            self.linear(normal, f"{name}.attention.attention.{part}")
            for part in ("query", "key", "value")
        ]
        heads = self._config["num_attention_heads"]
        attended = self.add("MultiHeadAttention", *parts, domain=_FUSED, num_heads=heads)
        change = self.linear(attended, f"{name}.attention.output.dense", f"{name}.layer_scale1")
        tokens = self.add("Add", tokens, change)
        normal = self.normalised(tokens, f"{name}.norm2")
        if self._config.get("use_swiglu_ffn"):  # the giant size
            both = self.linear(normal, f"{name}.mlp.weights_in")
            gate, value = f"{both} gate", f"{both} value"
            self._nodes.append(helper.make_node("Split", [both], [gate, value], axis=-1))
            hidden = self.add("Mul", self.add("Mul", gate, self.add("Sigmoid", gate)), value)
            change = self.linear(hidden, f"{name}.mlp.weights_out", f"{name}.layer_scale2")
        else:
            hidden = self.add("Gelu", self.linear(normal, f"{name}.mlp.fc1"), domain=_FUSED)
            change = self.linear(hidden, f"{name}.mlp.fc2", f"{name}.layer_scale2")
        return self.add("Add", tokens, change)

    def linear(self, values: str, name: str, layer_scale: str | None = None) -> str:
        matrix, bias = self._weights[f"{name}.weight"].T, self._weights[f"{name}.bias"]
        if layer_scale:
            gain = self._weights[f"{layer_scale}.lambda1"]
            matrix, bias = matrix * gain, bias * gain
        if not self._quantised:
            product = self.add("MatMul", values, self.constant(matrix))
            return self.add("Add", product, self.constant(bias))
        steps = np.maximum(np.abs(matrix).max(axis=0), 1e-12) / _LARGEST_WEIGHT
        whole, no_zero_point = np.rint(matrix / steps).astype(np.int8), ""
        inputs = self.constant(whole), self.constant(steps), no_zero_point, self.constant(bias)
        return self.add("DynamicQuantizeMatMul", values, *inputs, domain=_FUSED)

    def normalised(self, values: str, name: str) -> str:
        gain, bias = (self.constant(self._weights[f"{name}.{part}"]) for part in ("weight", "bias"))
        epsilon = float(self._config.get("layer_norm_eps", 1e-6))
        return self.add("LayerNormalization", values, gain, bias, epsilon=epsilon)

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"node {len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, inputs, [name], **attributes))
        return name

    def constant(self, array: np.ndarray) -> str:
        name = f"constant {len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.ascontiguousarray(array), name))
        return name

    def serialised(self, output: str) -> bytes:
        shape: list[int | str] = [1, "tokens", self._config["hidden_size"]]
        graph = helper.make_graph(
            self._nodes,
            "dinov2",
            inputs=[helper.make_tensor_value_info("tokens", TensorProto.FLOAT, shape)],
            outputs=[helper.make_tensor_value_info(output, TensorProto.FLOAT, None)],
            initializer=self._constants,
        )
        operator_sets = [helper.make_opsetid("", 17), helper.make_opsetid(_FUSED, 1)]
        model = helper.make_model(graph, opset_imports=operator_sets, ir_version=8)
        return bytes(model.SerializeToString())
