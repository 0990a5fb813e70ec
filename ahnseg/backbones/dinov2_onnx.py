"""Convert a checkpoint of transformers' Dinov2Model to an ONNX graph."""

from collections.abc import Mapping
from itertools import pairwise
from math import ceil, isqrt
from typing import Any

import numpy as np

from ahnseg.backbones.dinov2 import DEPTHS, Tensors
from ahnseg.backbones.graph import Graph, Value


def convert(
    weights: Mapping[str, np.ndarray], config: dict[str, Any], quantised: bool = True
) -> Tensors:
    """Convert a checkpoint's weights.

    If `quantised`, the matrix products are in 8-bit integers, at about half the time.
    """
    ends, graphs = [ceil(depth * config["num_hidden_layers"]) for depth in (0, *DEPTHS)], []
    epsilon = float(config.get("layer_norm_eps", 1e-6))
    for start, end in pairwise(ends):
        graph = Graph(weights, quantised)
        tokens = graph.input("tokens", [1, "tokens", config["hidden_size"]])
        for number in range(start, end):
            tokens = _block(graph, tokens, f"encoder.layer.{number}", config, epsilon)
        normal = graph.layer_norm(tokens, "layernorm", epsilon)
        graphs.append(graph.serialise(graph.node("Concat", tokens, normal, axis=0)))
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


def _block(graph: Graph, tokens: Value, name: str, config: dict[str, Any], epsilon: float) -> Value:
    def scaled(values: Value, layer: str, scale: int) -> Value:
        matrix, bias = graph.layer(f"{name}.{layer}")
        gain = graph.weights[f"{name}.layer_scale{scale}.lambda1"]
        return graph.affine(values, matrix * gain, bias * gain)

    normal = graph.layer_norm(tokens, f"{name}.norm1", epsilon)
    queries, keys, values = (
        graph.linear(normal, f"{name}.attention.attention.{part}")
        for part in ("query", "key", "value")
    )
    attended = graph.attention(queries, keys, values, config["num_attention_heads"])
    tokens += scaled(attended, "attention.output.dense", 1)
    normal = graph.layer_norm(tokens, f"{name}.norm2", epsilon)
    if not config.get("use_swiglu_ffn"):
        return tokens + scaled(graph.gelu(graph.linear(normal, f"{name}.mlp.fc1")), "mlp.fc2", 2)
    # The giant size has a gate.
    both = graph.linear(normal, f"{name}.mlp.weights_in")
    width = len(graph.weights[f"{name}.mlp.weights_in.bias"]) // 2
    gate, hidden = both.cut(2, 0, width), both.cut(2, width, 2 * width)
    return tokens + scaled(gate * graph.node("Sigmoid", gate) * hidden, "mlp.weights_out", 2)
