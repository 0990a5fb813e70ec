"""Build an ONNX graph from a checkpoint's weights, in code that reads as the network does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

_FUSED = "com.microsoft"
# Seven bits: with eight, sums of products overflow on x86 processors that lack VNNI.
_LARGEST_WEIGHT = 63


@dataclass(frozen=True)
class Value:
    """A tensor in a graph. Arithmetic on it adds nodes."""

    graph: "Graph"
    name: str

    def __add__(self, other: "Value | np.ndarray") -> "Value":
        return self.graph.node("Add", self, other)

    def __mul__(self, other: "Value | np.ndarray") -> "Value":
        return self.graph.node("Mul", self, other)

    def __matmul__(self, other: "Value | np.ndarray") -> "Value":
        return self.graph.node("MatMul", self, other)

    def reshape(self, *shape: int) -> "Value":
        return self.graph.node("Reshape", self, np.array(shape, np.int64))

    def reshape_as(self, other: "Value") -> "Value":
        return self.graph.node("Reshape", self, self.graph.node("Shape", other))

    def transpose(self, *axes: int) -> "Value":
        return self.graph.node("Transpose", self, perm=axes)

    def cut(self, axis: int, start: int, stop: int) -> "Value":
        return self.graph.node("Slice", self, *np.array([[start], [stop], [axis]], np.int64))


class Graph:
    """Collects nodes. A layer is known by the name of its `weights` in the checkpoint.

    While it is `quantised`, new linear layers work in 8-bit integers, at about half the time.
    """

    def __init__(self, weights: Mapping[str, np.ndarray], quantised: bool = False) -> None:
        self.weights, self.quantised = weights, quantised
        self._inputs: list[Any] = []
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def input(self, name: str, shape: Sequence[int | str], integer: bool = False) -> Value:
        """Add an input. A word in its `shape` stands for a length that may vary."""
        kind = TensorProto.INT64 if integer else TensorProto.FLOAT
        self._inputs.append(helper.make_tensor_value_info(name, kind, shape))
        return Value(self, name)

    def node(self, operator: str, *inputs: Value | np.ndarray | None, **attributes: Any) -> Value:
        """Apply one of ONNX's operators. None skips an optional input."""
        name, names = f"node {len(self._nodes)}", [self._name_of(each) for each in inputs]
        self._nodes.append(helper.make_node(operator, names, [name], **attributes))
        return Value(self, name)

    def layer(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Read a linear layer, or a 1×1 convolution: its (inputs, outputs) matrix and its bias."""
        matrix = self.weights[f"{name}.weight"]
        return matrix.reshape(len(matrix), -1).T, self.weights[f"{name}.bias"]

    def linear(self, values: Value, name: str) -> Value:
        return self.affine(values, *self.layer(name))

    def affine(self, values: Value, matrix: np.ndarray, bias: np.ndarray) -> Value:
        if not self.quantised:
            return values @ matrix + bias
        steps = np.maximum(np.abs(matrix).max(axis=0), 1e-12) / _LARGEST_WEIGHT
        whole, no_zero_point = np.rint(matrix / steps).astype(np.int8), None
        inputs = values, whole, steps, no_zero_point, bias
        return self.node("DynamicQuantizeMatMul", *inputs, domain=_FUSED)

    def layer_norm(self, values: Value, name: str, epsilon: float = 1e-6) -> Value:
        gain, bias = self.weights[f"{name}.weight"], self.weights[f"{name}.bias"]
        return self.node("LayerNormalization", values, gain, bias, epsilon=epsilon)

    def gelu(self, values: Value) -> Value:
        return self.node("Gelu", values, domain=_FUSED)

    def attention(self, queries: Value, keys: Value, values: Value, heads: int) -> Value:
        """Apply multi-head attention to (batch, tokens, width) inputs."""
        inputs = queries, keys, values
        return self.node("MultiHeadAttention", *inputs, domain=_FUSED, num_heads=heads)

    def serialise(self, *outputs: Value) -> np.ndarray:
        """Return the bytes of the model that has these outputs."""
        ends = [helper.make_tensor_value_info(v.name, TensorProto.FLOAT, None) for v in outputs]
        graph = helper.make_graph(self._nodes, "ahnseg", self._inputs, ends, self._constants)
        operator_sets = [helper.make_opsetid("", 17), helper.make_opsetid(_FUSED, 1)]
        model = helper.make_model(graph, opset_imports=operator_sets, ir_version=8)
        return np.frombuffer(model.SerializeToString(), np.uint8)

    def _name_of(self, given: Value | np.ndarray | None) -> str:
        if not isinstance(given, np.ndarray):
            return given.name if given else ""
        name = f"constant {len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.ascontiguousarray(given), name))
        return name
